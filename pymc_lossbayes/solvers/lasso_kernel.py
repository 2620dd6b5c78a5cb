"""The compiled part of `lasso_problem`: a proximal Newton method that follows the path.

``columns`` is the transposed, standardised design, with the intercept first, and the weights add
up to one. ``pulls`` is minus the gradient of the loss. The Cholesky factor of the active columns'
Hessian is carried from step to step and from λ to λ, and is rebuilt when its curvatures have gone
stale. Every solution is checked against the true gradient of all columns.
"""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_lossbayes.solvers.active_set import descend, extend
from pymc_lossbayes.solvers.jit import kernel, subroutine

# The relative change in the rows' curvatures at which the factor is rebuilt.
_STALE = 0.25
_ROUNDING = 1e-13


@subroutine
def _correlate(
    columns: NDArray, chosen: NDArray, count: int, vector: NDArray, product: NDArray
) -> None:
    """Set ``product = columns[chosen[:count]] @ vector``."""
    # Four at a time share the loads of the vector and the overhead of a short loop.
    last = count - 1
    for k in range(0, count, 4):
        k1, k2 = k + (k < last), k + 2 if k + 2 < last else last
        k3 = k2 + (k2 < last)
        j0, j1, j2, j3 = chosen[k], chosen[k1], chosen[k2], chosen[k3]
        first = second = third = fourth = 0.0
        for i in range(len(vector)):
            first += columns[j0, i] * vector[i]
            second += columns[j1, i] * vector[i]
            third += columns[j2, i] * vector[i]
            fourth += columns[j3, i] * vector[i]
        product[k], product[k1], product[k2], product[k3] = first, second, third, fourth


@subroutine
def _violation(pulls: NDArray, point: NDArray, strength: float) -> float:
    """The largest error in the optimality conditions."""
    worst = abs(pulls[0])  # NaN in any row reaches the intercept, and so the result.
    for j in range(1, len(point)):
        pull = pulls[j]
        excess = abs(pull - math.copysign(strength, point[j]))
        excess = excess if point[j] != 0.0 else abs(pull) - strength
        worst = excess if excess > worst else worst
    return worst


@subroutine
def _line_search(
    weights: NDArray,
    predictor: NDArray,
    mean: NDArray,
    change: NDArray,
    descent: float,
    trial: NDArray,
) -> float:
    """Move the predictor and the mean by a share of ``change`` that lowers the objective.

    ``descent`` is minus the slope of the objective. Returns the share.
    """
    n, share = len(weights), 1.0
    for _ in range(60):
        for i in range(n):
            trial[i] = predictor[i] + share * change[i]
        for i in range(n):
            trial[i] = 1.0 / (1.0 + math.exp(-trial[i]))
        # A row's loss exceeds its tangent by at most (change in predictor) × (change in mean),
        # and by 0.6 of that if the predictor moves by under one. This needs no logarithms, and
        # keeps its accuracy where a difference of two losses would be all rounding.
        bend = 0.0
        for i in range(n):
            fraction = 1.0 if share * abs(change[i]) > 1.0 else 0.6
            bend += fraction * weights[i] * change[i] * (trial[i] - mean[i])
        if bend <= 0.95 * descent:
            break
        share *= 0.5
    for i in range(n):
        predictor[i] += share * change[i]
        mean[i] = trial[i]
    return share


@kernel
def follow_path(
    columns: NDArray,
    target: NDArray,
    weights: NDArray,
    start: NDArray,
    lambdas: NDArray,
    tolerance: float,
    path: NDArray,
    root: NDArray,
    indices: NDArray,
    by_row: NDArray,
    by_column: NDArray,
) -> int:
    """Fill ``path``, beginning at ``start``, and return how many λ were solved.

    The optimality conditions are met to ``tolerance`` times λ. The last four arrays are workspace,
    filled with zeros.
    """
    p, n = columns.shape
    predictor, mean, curvature = by_row[0], by_row[1], by_row[2]
    change, spare = by_row[3], by_row[4]
    point, previous, pulls, force = by_column[0], by_column[1], by_column[2], by_column[3]
    floor, ceiling, step = by_column[4], by_column[5], by_column[6]
    members, every, free = indices[0], indices[1], indices[2]
    count = int(np.int64(0))  # A literal zero would have each subroutine compiled twice.
    for j in range(p):
        every[j], point[j] = j, start[j]
        for i in range(n):
            predictor[i] += start[j] * columns[j, i]
    for i in range(n):
        mean[i] = 1.0 / (1.0 + math.exp(-predictor[i]))
        spare[i] = weights[i] * (target[i] - mean[i])
    _correlate(columns, every, p, spare, pulls)

    for position in range(len(lambdas)):
        strength = lambdas[position]
        allowed = tolerance * strength + _ROUNDING
        for iteration in range(1000):
            worst = _violation(pulls, point, strength)
            if worst <= allowed:
                break
            if not worst < np.inf:
                return position

            # Drop the factor if the rows' curvatures have drifted.
            drift = total = 0.0
            for i in range(n):
                spare[i] = weights[i] * (mean[i] * (1.0 - mean[i]) + 1e-14)
                drift += abs(spare[i] - curvature[i])
                total += spare[i]
            if drift > _STALE * total or iteration % 5 == 4:
                count = 0
                for i in range(n):
                    curvature[i] = spare[i]

            # Admit the columns that are in use or pull hard, each to one side of zero.
            for j in range(p):
                previous[j], free[j] = point[j], 0
            for slot in range(count):
                free[members[slot]] = 1
            # None enters at the first step: most pulls that exceed the new λ will shrink with it.
            margin = (0.3 if worst < 0.1 * strength else 0.7) * worst
            entry = strength + margin if iteration > 0 else np.inf
            for j in range(p):
                if (point[j] != 0.0 or abs(pulls[j]) > entry or j == 0) and not free[j]:
                    if count == len(root):
                        break
                    positive = point[j] > 0.0 or (point[j] == 0.0 and pulls[j] > 0.0)
                    floor[j] = 0.0 if positive and j > 0 else -np.inf
                    ceiling[j] = np.inf if positive or j == 0 else 0.0
                    members[count] = j
                    for i in range(n):
                        spare[i] = curvature[i] * columns[j, i]
                    _correlate(columns, members, count + 1, spare, step)
                    extend(root, count, step)
                    count += 1

            # Minimise the quadratic model, and go as far towards its minimum as pays.
            force[0] = pulls[0]
            for slot in range(1, count):
                j = members[slot]
                force[slot] = pulls[j] - (strength if ceiling[j] > 0.0 else -strength)
            count = descend(root, members, count, force, point, floor, ceiling, step)
            descent = 0.0
            for i in range(n):
                change[i] = 0.0
            for j in range(p):
                move = point[j] - previous[j]
                if move != 0.0:
                    rate = 0.0 if j == 0 else strength if ceiling[j] > 0.0 else -strength
                    descent += (pulls[j] - rate) * move
                    for i in range(n):
                        change[i] += move * columns[j, i]
            share = _line_search(weights, predictor, mean, change, descent, spare)
            if share < 1.0:
                for j in range(p):
                    point[j] = previous[j] + share * (point[j] - previous[j])
            for i in range(n):
                spare[i] = weights[i] * (target[i] - mean[i])
            _correlate(columns, every, p, spare, pulls)
        else:
            return position
        for j in range(p):
            path[position, j] = point[j]
    return len(lambdas)
