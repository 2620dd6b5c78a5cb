"""Find the coordinates that a loss does not determine."""

import numpy as np
from numpy.typing import NDArray

from pymc_lossbayes.solvers.objective import GRADIENT, HESSIAN, Objective, norm

#: A parameter whose sd the others inflate by more than this is collinear with them.
MAX_INFLATION = 1e10
#: How far from the fit, in posterior sds, the loss must still look like its quadratic model.
PROBE = 0.01


def undetermined(objective: Objective) -> NDArray:
    """Which coordinates the loss does not determine, at the point of a whitened frame.

    Along a parameter that is collinear, separated or on a curved valley, the Hessian is only
    rounding or a vanishing tail. A posterior sd is then so long that the quadratic model fails.
    """
    frame = objective.frame
    (gradient,), (hessian,) = objective.evaluate(frame.start[None], (GRADIENT, HESSIAN))
    broken = ~np.isfinite(gradient) | ~np.isfinite(np.diag(hessian))
    if broken.any():
        return _behind(objective, broken)
    free = ~frame.held(frame.start) | ((gradient == 0) & (frame.penalty == 0))
    if not free.any():
        return free
    basis = frame.basis[np.ix_(free, free)]
    inflation = norm(basis) * norm(np.linalg.inv(basis).T)
    values, vectors = np.linalg.eigh(hessian[np.ix_(free, free)])
    # The direction in which each parameter moves when all the others follow it at best.
    profiles = np.zeros((len(basis), len(free)))
    profiles[:, free] = basis @ (vectors / np.maximum(np.abs(values), 1e-30)) @ vectors.T
    profiles /= norm(profiles)[:, None]

    def slopes(directions: NDArray, step: float) -> tuple[NDArray, NDArray]:
        z = frame.start + step * directions
        inside = ((z > frame.lower) | ~free).all(axis=1) & ((z < frame.upper) | ~free).all(axis=1)
        return (objective.gradient(z) - gradient) / step, inside

    suspects = np.zeros(len(free), bool)
    suspects[free] = inflation > MAX_INFLATION
    with np.errstate(all="ignore"):
        # One random direction usually shows that all is well, at a fraction of the cost.
        mixed = np.random.default_rng(0).standard_normal(len(free)) * free * [[1], [-1]]
        change, _ = slopes(mixed, PROBE / np.sqrt(len(basis)))
        if values[0] > 1e-6 and np.abs(change - mixed @ hessian)[:, free].max() < values[0] / 100:
            return suspects
        expected = np.einsum("ij,ij->i", profiles @ hessian, profiles)
        for step in (PROBE, -PROBE):
            change, inside = slopes(profiles, step)
            ratio = np.einsum("ij,ij->i", change, profiles) / expected
            suspects[free] |= ~(expected > 1e-6) | (inside & ~((ratio > 0.05) & (ratio < 20)))
    # A sound parameter's profile can pick up a trace of a direction that is free to run.
    suspects[free] &= inflation >= inflation[suspects[free]].max(initial=0) / 1e3
    return suspects


def _behind(objective: Objective, broken: NDArray) -> NDArray:
    """The coordinates by which a derivative is not finite, before the frame mixes them."""
    found = np.zeros(len(broken), bool)
    with np.errstate(all="ignore"):
        for part in objective.parts:
            (gradient,) = part.evaluate(objective.frame.point[None], (GRADIENT,))
            found |= part.link[~np.isfinite(gradient[0])].any(axis=0)
    basis = objective.frame.basis
    return found if found.any() else norm(basis[:, broken]) > norm(basis) / 10


def unseen(objective: Objective, points: NDArray) -> NDArray:
    """Which coordinates lie along a line on which no draw's loss changes, at any of some points.

    This finds collinearity where there is no design to look at. The frame must not mix coordinates.
    """
    open_ = objective.frame.penalty == 0
    gradients = objective.gradient(objective.frame.coordinates(points))[:, open_]
    gradients = gradients[np.isfinite(gradients).all(axis=1)]
    suspects = np.zeros(len(open_), bool)
    if len(gradients) > open_.sum() > 0:
        for axis in (1, 0):
            scale = np.abs(gradients).max(axis=axis, keepdims=True)
            gradients = gradients / np.where(scale > 0, scale, 1.0)
        _, singular, directions = np.linalg.svd(gradients, full_matrices=False)
        suspects[open_] = (np.abs(directions[singular <= 1e-12 * singular[0]]) > 1e-4).any(axis=0)
    return suspects
