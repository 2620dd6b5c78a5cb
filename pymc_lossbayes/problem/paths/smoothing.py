"""Losses with kinks that are not piecewise linear, solved with the kinks rounded off."""

import numpy as np
from numpy.typing import NDArray

from pymc_lossbayes.problem.audit import refuse_jumps_near
from pymc_lossbayes.problem.batch import Batch
from pymc_lossbayes.problem.paths.path import FitFailed
from pymc_lossbayes.problem.paths.rounding import follow, typical_widths
from pymc_lossbayes.problem.paths.smooth import sound_fit
from pymc_lossbayes.problem.target import Target
from pymc_lossbayes.solvers.frame import Frame
from pymc_lossbayes.solvers.objective import Solution


class Smoothing:
    """Follows each draw's minimum with Newton's method while the widths shrink."""

    name, is_regular, is_slow = "smoothing", False, True

    def __init__(self, target: Target, theta: NDArray, frame: Frame) -> None:
        self.target = target
        # The distances at the start may be far larger than those at the fit.
        for _ in range(3):
            self.widths = typical_widths(target, theta)
            self.frame = sound_fit(target, theta, frame, self.widths).frame
            theta = target.placed(theta, self.frame.point)
        if target.has_steps:
            refuse_jumps_near(target, theta, self.frame)
        solution = self.solve(theta[None], target.unweighted)
        if not solution.converged[0]:
            raise FitFailed(
                f"The loss of {target.name} has kinks, and the fit of "
                f"{target.parameters.describe(target.free)} did not converge. Pass initvals= or "
                "restarts=, or use a smooth loss such as Huber.",
                solution.loss[0],
            )
        self.point = target.placed(theta, solution.point[0])
        self._check_not_flat(solution.loss[0])

    def solve(self, theta: NDArray, batch: Batch, start: NDArray | None = None) -> Solution:
        """Minimise each draw's loss."""
        first = self.frame.starts(start, batch.size)
        return follow(self.target, theta, batch, self.frame, self.widths, first)

    def _check_not_flat(self, least: float) -> None:
        """Rounding gives a minimum even to a loss that is level for a posterior sd to each side."""
        target, axes = self.target, self.frame.basis.T
        steps = target.placed(self.point, self.point[target.free] + np.vstack([axes, -axes]))
        flat = (target.loss(steps, target.unweighted) == least).reshape(2, -1).all(axis=0)
        if flat.any():
            names = target.parameters.describe(target.free[axes[flat].any(axis=0)])
            raise FitFailed(
                f"The loss of {target.name} is flat around its minimum, and does not determine "
                f"{names}. Narrow its flat part, or let the priors count with prior_weight=1.",
                least,
            )
