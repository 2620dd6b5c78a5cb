"""A quadratic loss: one linear solve for each draw, and more where that would lose its digits."""

import numpy as np

from pymc_lossbayes.solvers.newton import by_gradients
from pymc_lossbayes.solvers.objective import (
    CANCELLED,
    FLAT,
    GRADIENT,
    HESSIAN,
    TOLERANCE,
    VALUE,
    Objective,
    Solution,
    curved,
    norm,
)

#: A step's rounding is within the tolerance while its terms are below this many sds.
MAX_STEP = 1e5


def least_squares(objective: Objective) -> Solution:
    """Solve the normal equations. Draws that are singular or out of bounds are left unsolved."""
    frame = objective.frame
    orders = VALUE, GRADIENT, HESSIAN
    value, gradient, hessian, magnitudes = objective.with_magnitudes(frame.start[None], orders)
    finite = np.isfinite(value) & np.isfinite(hessian).all(axis=(1, 2))
    solved = finite & curved(hessian, FLAT + CANCELLED / TOLERANCE * magnitudes)
    hessian[~solved] = np.eye(len(frame.start))
    gradient[~solved] = 0.0
    step = np.linalg.solve(hessian, -gradient[..., None])
    residual = gradient + (hessian @ step)[..., 0]
    solved &= (np.sqrt(magnitudes) * np.abs(step[..., 0])).sum(axis=1) < MAX_STEP
    z = frame.start + step[..., 0]
    value += (gradient * step[..., 0]).sum(axis=1) / 2
    solution = Solution(z, solved, value, np.ones(len(z), int), norm(residual))
    if len(draws := np.flatnonzero(finite & ~solved)):
        solution.update(draws, by_gradients(objective.take(draws), z[draws], magnitudes[draws]))
    solution.converged[:] &= ((z >= frame.lower) & (z <= frame.upper)).all(axis=1)
    return solution
