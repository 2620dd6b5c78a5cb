"""The fast way to a minimum near the unweighted fit: full steps, and no line search.

The first step takes the fit's Hessian. Where Hessians are cheap, each draw's own is then taken
once, close to its minimum. L-BFGS updates correct what is left. Draws that do not settle are left
unsolved, for the safeguarded method.
"""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from pymc_lossbayes.solvers.objective import (
    GRADIENT,
    HESSIAN,
    TOLERANCE,
    VALUE,
    Objective,
    Solution,
    curved,
    norm,
    rounding,
)

#: The number of past steps that the updates remember.
MEMORY = 10
#: A minimum further than this many posterior sds per coordinate may lie on a flat tail.
FAR = 30


def quasi_newton(
    objective: Objective, inverse: NDArray, *, own_hessians: bool, analytic: bool
) -> Solution:
    """Minimise each draw's loss from the frame's start.

    Parameters
    ----------
    inverse : ndarray of shape (p, p)
        The inverse Hessian at the unweighted fit.
    own_hessians : bool
        Whether to compute each draw's Hessian.
    analytic : bool
        Whether the loss has no joints. The rate of convergence then predicts the remaining error,
        which saves the last gradient.
    """
    frame, whole = objective.frame, objective
    initial, gradient = objective.evaluate(frame.start[None], (VALUE, GRADIENT))
    step = -gradient @ inverse
    z, length = frame.start + step, norm(step)
    solution = Solution.unsolved(z)
    active, history = np.arange(len(z)), deque[tuple[NDArray, ...]](maxlen=MEMORY)
    # Without its own Hessian, a draw may be much flatter in some direction than it seems.
    tolerance, limit = (TOLERANCE, 25) if own_hessians else (TOLERANCE / 30, 200)

    with np.errstate(all="ignore"):
        for iteration in range(2, limit):
            previous, sound = gradient, np.ones(len(z), bool)
            if own_hessians and iteration == 2:
                gradient, hessian = objective.evaluate(z, (GRADIENT, HESSIAN))
                sound = curved(hessian, 1e-4)
                hessian[~sound] = np.eye(z.shape[1])
                inverse = np.linalg.inv(hessian)
            else:
                gradient = objective.gradient(z)
                _remember(history, step, gradient - previous)
            step = -_apply(history, inverse, gradient)
            z = z + step
            last, length = length, np.maximum(norm(step), norm(gradient))
            rate = np.clip(4 * length / last, 2e-3, 1) if analytic and own_hessians else 1.0
            done = (length * rate <= tolerance) | (length == 0)
            sound &= length < 1e3 * (1 + last)
            finished = active[done & sound]
            solution.n_iter[active] = iteration
            solution.converged[finished] = True
            solution.point[finished] = z[done & sound]
            solution.grad_norm[finished] = norm(gradient[done & sound])
            keep = np.flatnonzero(sound & ~done)
            if len(keep) == 0:
                break
            if len(keep) < len(active):
                objective = objective.take(keep)
                active, z, step = active[keep], z[keep], step[keep]
                gradient, length = gradient[keep], length[keep]
                inverse = inverse[keep] if own_hessians else inverse
                history = deque((tuple(item[keep] for item in pair) for pair in history), MEMORY)

        z = solution.point
        solution.loss[:] = whole.value(z)
        solution.converged[:] &= (
            np.isfinite(solution.loss)
            & (solution.loss <= initial + rounding(initial, TOLERANCE))
            & ((z >= frame.lower) & (z <= frame.upper)).all(axis=1)
            & (norm(z - frame.start) < FAR * np.sqrt(z.shape[1]))
        )
    return solution


def _dot(left: NDArray, right: NDArray) -> NDArray:
    return np.einsum("ij,ij->i", left, right)[:, None]


def _remember(history: deque, step: NDArray, change: NDArray) -> None:
    """Keep a step and the change in the gradient, for the draws where they show a curvature."""
    curvature = _dot(step, change)
    history.append((step, change, np.where(curvature > 0, 1 / curvature, 0.0)))


def _apply(history: deque, inverse: NDArray, gradient: NDArray) -> NDArray:
    """The updated inverse Hessian times the gradient, by the two-loop recursion."""
    shares = []
    for step, change, weight in reversed(history):
        shares.append(weight * _dot(step, gradient))
        gradient = gradient - shares[-1] * change
    result = gradient @ inverse if inverse.ndim == 2 else (inverse @ gradient[..., None])[..., 0]
    for step, change, weight in history:
        result += (shares.pop() - weight * _dot(change, result)) * step
    return result
