"""Probe a loss along a line through its fit, for the kinks and jumps that derivatives miss."""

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
    ends = _across(objective.frame)
    path, chord = np.linspace(ends[0], ends[1], 65)[1::2], (ends[1] - ends[0]) / 32
    with np.errstate(all="ignore"):
        # Short differences see the curvature, and almost never a kink.
        slopes = (objective.gradient(path + 1e-4 * chord) - objective.gradient(path)) / 1e-4
        low, high = objective.gradient(ends)
    return bool(np.linalg.norm(high - low - slopes.sum(axis=0)) > 0.25 * np.linalg.norm(high - low))


def has_jumps(objective: Objective) -> bool:
    """Whether, within two posterior sds of the fit, the loss itself jumps by what matters.

    Over a short step, a continuous loss changes by no more than the slopes at its ends allow.
    """
    ends = _across(objective.frame)
    for _ in range(4):
        path = np.linspace(ends[0], ends[1], 17)
        values, gradients = objective.evaluate(path, (VALUE, GRADIENT))
        with np.errstate(all="ignore"):
            slopes = gradients @ (path[1] - path[0])
            excess = np.abs(np.diff(values) - (slopes[1:] + slopes[:-1]) / 2)
            excess -= np.abs(np.diff(slopes)) / 2 + rounding(values[1:], JUMP)
        worst = np.nan_to_num(excess, posinf=0.0).argmax()
        if not JUMP < excess[worst] < np.inf:
            return False
        # A sharp bend fades when the steps shrink, and a jump stays.
        ends = path[worst : worst + 2]
    return True


def _across(frame: Frame) -> NDArray:
    """The ends of a random line through the fit, two posterior sds to each side."""
    direction = np.random.default_rng(0).standard_normal(len(frame.start)) * (frame.penalty == 0)
    direction *= 2 / max(float(np.linalg.norm(direction)), 1e-300)
    return np.clip(frame.start + np.outer([-1, 1], direction), frame.lower / 2, frame.upper / 2)
