"""Find a minimum on a kink: round the kinks off, ever less, and follow it with Newton's method.

Rounding over a width moves the loss by at most that width times the change in slope. So the
minima of the rounded losses tend to a minimum of the loss itself.
"""

import numpy as np
from numpy.typing import NDArray

from pymc_lossbayes.problem.batch import Batch
from pymc_lossbayes.problem.target import Target
from pymc_lossbayes.solvers.frame import Frame
from pymc_lossbayes.solvers.newton import newton
from pymc_lossbayes.solvers.objective import Solution

#: The widths in turn, as shares of the typical distance to a kink.
SHARES = 0.1 ** np.arange(9)


def typical_widths(target: Target, theta: NDArray) -> list[NDArray]:
    """For each form and joint, a third of the mean distance to it at θ."""
    return [
        np.array([0.3 * np.abs(gap).mean() or 1.0 for gap in form.gaps(theta)])
        for form in target.smooth_forms
    ]


def follow(
    target: Target,
    theta: NDArray,
    batch: Batch,
    frame: Frame,
    widths: list[NDArray],
    z: NDArray,
    shares: NDArray = SHARES,
) -> Solution:
    """Minimise each draw's loss from `z`. The solution is in the model's own coordinates."""
    solution, resolution = Solution.unsolved(z), frame.resolution()
    determined, settled = np.zeros((2, batch.size), bool)
    for level, share in enumerate(shares[100 * resolution <= shares]):
        objective = target.objective(theta, batch, frame, [share * x for x in widths])
        objective.difference = min(objective.difference, share / 100)
        found = newton(objective, z, tolerance=max(1e-3 * share, 10 * resolution))
        # Between kinks the loss may be flat, and then any point there is a minimum.
        success = found.converged | (found.grad_norm < 1e-8)
        # At the last width, finite differences can drown in rounding. The one before then serves.
        taken = np.flatnonzero(success | ~settled | (share > SHARES[-1]))
        previous = solution.point.copy()
        solution.update(taken, found.take(taken))
        settled[taken] = success[taken]
        if level == 0:
            # Rounded this widely, the loss curves along every parameter that it determines.
            determined, previous = found.converged, solution.point
        # Near the end, the minimum moves in proportion to the width.
        z = (solution.point + 0.1 * (solution.point - previous)).clip(frame.lower, frame.upper)
    point = frame.parameters(solution.point)
    loss = target.loss(target.placed(theta, point), batch)
    # A loss that jumps is no limit of its rounded versions.
    continuous = np.abs((loss - target.constant) * frame.gain - solution.loss) < 0.1
    return solution._replace(point=point, loss=loss, converged=determined & settled & continuous)
