"""The compiled part of `l1_quadratic`."""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_lossbayes.solvers.active_set import descend, extend
from pymc_lossbayes.solvers.jit import kernel

_TOLERANCE = 1e-12
_ROUNDING = 1e-15
# The most rounding that a long step may excuse. Beyond it, the problem counts as unbounded.
_WORST_TOLERANCE = 1e-7


@kernel
def solve_quadratic(
    hessian: NDArray,
    gradient: NDArray,
    start: NDArray,
    penalty: NDArray,
    lower: NDArray,
    upper: NDArray,
    point: NDArray,
    root: NDArray,
    members: NDArray,
    vectors: NDArray,
) -> bool:
    """Move a feasible ``point`` to the minimum, and return whether it got there.

    The last three arrays are workspace.
    """
    p = len(point)
    floor = vectors[0]
    ceiling = vectors[1]
    units = vectors[2]
    slopes = vectors[3]
    downhill = vectors[4]
    excess = vectors[5]
    force = vectors[6]
    step = vectors[7]
    # Gradients are divided by units, and points multiplied, so that the columns' scales cancel.
    steepest = start_size = 0.0
    for j in range(p):
        units[j] = math.sqrt(hessian[j, j]) if hessian[j, j] > 0.0 else 0.0
        start_size += units[j] * (abs(start[j]) + abs(point[j]))
        if units[j] > 0.0 and abs(gradient[j]) > steepest * units[j]:
            steepest = abs(gradient[j]) / units[j]

    count = np.int64(0)  # A literal zero would have each subroutine compiled twice.
    for _ in range(100 + 10 * p):
        size = 0.0
        for j in range(p):
            step[j] = point[j] - start[j]
            size += units[j] * abs(point[j])
        noise = _ROUNDING * size
        cap = _WORST_TOLERANCE * steepest
        noise = _ROUNDING * start_size + (noise if noise < cap else cap)

        worst = 0.0
        optimal = True
        for j in range(p):
            slope = gradient[j]
            for k in range(p):
                slope += hessian[j, k] * step[k]
            slopes[j] = slope
            rising = -slope - (penalty[j] if point[j] >= 0.0 else -penalty[j])
            falling = slope + (penalty[j] if point[j] > 0.0 else -penalty[j])
            rising = rising if point[j] < upper[j] else 0.0
            falling = falling if point[j] > lower[j] else 0.0
            descent = rising if rising > falling else falling
            excess[j] = 0.0
            downhill[j] = rising - falling
            if not descent <= _TOLERANCE * (abs(gradient[j]) + penalty[j]) + noise * units[j]:
                excess[j] = descent / units[j]
                optimal = False
                worst = excess[j] if excess[j] > worst else worst
        if optimal:
            return size < np.inf

        for slot in range(count):
            excess[members[slot]] = -1.0
        for j in range(p):
            smooth = lower[j] < point[j] < upper[j] and (point[j] != 0.0 or penalty[j] == 0.0)
            if excess[j] >= 0.5 * worst or (smooth and excess[j] >= 0.0):
                positive = point[j] > 0.0 or (point[j] == 0.0 and downhill[j] > 0.0)
                kinked = penalty[j] > 0.0
                floor[j] = 0.0 if kinked and positive and lower[j] < 0.0 else lower[j]
                ceiling[j] = 0.0 if kinked and not positive and upper[j] > 0.0 else upper[j]
                members[count] = j
                for slot in range(count + 1):
                    step[slot] = hessian[j, members[slot]]
                extend(root, count, step)
                count += 1
        for slot in range(count):
            j = members[slot]
            force[slot] = -slopes[j] - (penalty[j] if ceiling[j] > 0.0 else -penalty[j])
        count = descend(root, members, count, force, point, floor, ceiling, step)
    return False
