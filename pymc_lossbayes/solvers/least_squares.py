"""A quadratic loss: one linear solve for each draw."""

import numpy as np

from pymc_lossbayes.solvers.objective import (
    GRADIENT,
    HESSIAN,
    VALUE,
    Objective,
    Solution,
    curved,
    norm,
)


def least_squares(objective: Objective) -> Solution:
    """Solve the normal equations. Draws that are singular or out of bounds are left unsolved."""
    frame = objective.frame
    value, gradient, hessian = objective.evaluate(frame.start[None], (VALUE, GRADIENT, HESSIAN))
    solved = curved(hessian) & np.isfinite(value)
    hessian[~solved], gradient[~solved] = np.eye(len(frame.start)), 0.0
    step = np.linalg.solve(hessian, -gradient[..., None])
    residual = gradient + (hessian @ step)[..., 0]
    z = frame.start + step[..., 0]
    solved &= ((z >= frame.lower) & (z <= frame.upper)).all(axis=1)
    value += (gradient * step[..., 0]).sum(axis=1) / 2
    return Solution(z, solved, value, np.ones(len(z), int), norm(residual))
