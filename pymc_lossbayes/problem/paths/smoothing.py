"""Losses with kinks that are not piecewise linear: round the kinks off, ever less.

Rounding over a width moves the loss by at most that width times the change in slope. So the
minima of the rounded losses tend to a minimum of the loss itself.
"""

import numpy as np
from numpy.typing import NDArray

from pymc_lossbayes.problem.batch import Batch
from pymc_lossbayes.problem.paths.path import FitFailed
from pymc_lossbayes.problem.paths.smooth import sound_fit
from pymc_lossbayes.problem.target import Target
from pymc_lossbayes.solvers.frame import Frame
from pymc_lossbayes.solvers.newton import newton
from pymc_lossbayes.solvers.objective import Solution

#: The widths, as shares of the typical distance to a kink.
SHARES = 0.1 ** np.arange(9)


class Smoothing:
    """Follows each draw's minimum with Newton's method while the widths shrink."""

    name, is_regular, is_slow = "smoothing", False, True

    def __init__(self, target: Target, theta: NDArray, frame: Frame) -> None:
        self.target = target
        # The distances at the start may be far larger than those at the fit.
        for _ in range(3):
            self.widths = [
                np.array([0.3 * np.abs(gap).mean() or 1.0 for gap in form.gaps(theta)])
                for form in target.smooth_forms
            ]
            self.frame = sound_fit(target, theta, frame, self.widths).frame
            theta = target.placed(theta, self.frame.point)
        self._resolution = self.frame.resolution()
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
        target, frame = self.target, self.frame
        z = np.tile(frame.start, (batch.size, 1)) if start is None else frame.coordinates(start)
        solution, previous, determined = Solution.unsolved(z), None, np.zeros(batch.size, bool)
        for share in SHARES[100 * self._resolution <= SHARES]:
            objective = target.objective(theta, batch, frame, [share * x for x in self.widths])
            objective.difference = min(objective.difference, share / 100)
            tolerance = max(1e-3 * share, 10 * self._resolution)
            solution.update(np.arange(batch.size), newton(objective, z, tolerance=tolerance))
            if previous is None:
                # Rounded this widely, the loss curves along every parameter that it determines.
                determined = solution.converged.copy()
            # Near the end, the minimum moves in proportion to the width.
            z = solution.point if previous is None else 1.1 * solution.point - 0.1 * previous
            z, previous = z.clip(frame.lower, frame.upper), solution.point.copy()
        point = frame.parameters(solution.point)
        loss = target.loss(target.placed(theta, point), batch)
        # Between kinks the loss may be flat, and then any point there is a minimum.
        converged = determined & (solution.converged | (solution.grad_norm < 1e-8))
        # A loss that jumps is no limit of its rounded versions.
        gap = np.abs((loss - target.constant) * frame.gain - solution.loss)
        return solution._replace(point=point, loss=loss, converged=converged & (gap < 0.1))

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
