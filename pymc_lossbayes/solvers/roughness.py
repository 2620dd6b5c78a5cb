"""Probe a loss along a line through its fit, for what its derivatives miss or get wrong."""

import numpy as np
from numpy.typing import NDArray

from pymc_lossbayes.solvers.frame import Frame
from pymc_lossbayes.solvers.objective import GRADIENT, VALUE, Objective, rounding

#: A jump in the loss of this size can move a minimum by a tenth of a posterior sd.
JUMP = 0.005


def has_kinks(objective: Objective) -> bool:
    """Whether, within two posterior sds of the fit, the gradient jumps by what matters.

    Across a kink, the gradient changes by more than the Hessians on the way add up to.
    """
    ends = across(objective.frame, 2)
    path, chord = np.linspace(ends[0], ends[1], 65)[1::2], (ends[1] - ends[0]) / 32
    with np.errstate(all="ignore"):
        # Short differences see the curvature, and almost never a kink.
        slopes = (objective.gradient(path + 1e-4 * chord) - objective.gradient(path)) / 1e-4
        low, high = objective.gradient(ends)
    return bool(np.linalg.norm(high - low - slopes.sum(axis=0)) > 0.25 * np.linalg.norm(high - low))


def has_jumps(objective: Objective, ends: NDArray, least: float = JUMP, zooms: int = 4) -> bool:
    """Whether the loss itself jumps, by at least so much, between two points.

    Over a short step, a continuous loss changes by no more than the slopes at its ends allow.
    """
    for _ in range(zooms):
        path = np.linspace(ends[0], ends[1], 17)
        values, gradients = objective.evaluate(path, (VALUE, GRADIENT))
        with np.errstate(all="ignore"):
            slopes = gradients @ (path[1] - path[0])
            excess = np.abs(np.diff(values) - (slopes[1:] + slopes[:-1]) / 2)
            excess -= np.abs(np.diff(slopes)) / 2 + rounding(values[1:], least)
        worst = np.nan_to_num(excess, posinf=0.0).argmax()
        if not least < excess[worst] < np.inf:
            return False
        # A sharp bend fades when the steps shrink, and a jump stays.
        ends = path[worst : worst + 2]
    return True


def gradient_error(objective: Objective) -> float:
    """How far the slope is from the loss's own differences, a posterior sd to each side of the fit.

    A wrong slope is off by the same over a short and a longer step. Rounding, kinks and jumps are
    not, and count as 0.
    """
    frame, lengths = objective.frame, np.array([0, 1e-3, 1e-2])
    ends = across(frame, 1)
    strides = ends - frame.start
    path = (ends[:, None] + lengths[:, None] * strides[:, None]).reshape(-1, len(frame.start))
    values, gradients = objective.evaluate(path, (VALUE, GRADIENT))
    if (np.isfinite(values) & ~np.isfinite(gradients).all(axis=1)).any():
        return np.inf
    values = values.reshape(2, -1)
    with np.errstate(all="ignore"):
        slopes = np.einsum("ijk,ik->ij", gradients.reshape(*values.shape, -1), strides)
        differences = (values[:, 1:] - values[:, :1]) / lengths[1:]
        short, long = (differences - (slopes[:, 1:] + slopes[:, :1]) / 2).T
        return float(np.where(np.abs(short - long) < np.abs(long) / 5, np.abs(long), 0).max())


def across(frame: Frame, reach: float) -> NDArray:
    """The ends of a random line through the fit, so many posterior sds to each side."""
    direction = np.random.default_rng(0).standard_normal(len(frame.start)) * (frame.penalty == 0)
    direction *= reach / max(float(np.linalg.norm(direction)), 1e-300)
    return np.clip(frame.start + np.outer([-1, 1], direction), frame.lower / 2, frame.upper / 2)
