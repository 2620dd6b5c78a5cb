"""What sample_dp tells the user: the opening line, and the reasons to doubt a result."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_lossbayes._messages import log, warn
from pymc_lossbayes.problem.fitted import FittedProblem
from pymc_lossbayes.solvers.objective import Solution
from pymc_lossbayes.stages.stage import StageDraws

#: The share of draws whose starts may disagree without a warning.
MAX_DISAGREEMENT = 0.1
#: From this many draws on, it is no accident if they are all the same.
ENOUGH_DRAWS = 50


def announce(settings: Mapping[str, Any], total: int) -> None:
    """Log what is about to be solved, and what the priors do."""
    weight = settings["prior_weight"]
    log.info(
        "Solving %s Dirichlet-process draws at alpha=%g (solver: %s). %s",
        f"{total:,}",
        settings["alpha"],
        settings["solver"],
        f"Priors count with prior_weight={weight:g}."
        if weight
        else "At prior_weight=0, priors give only shape, support and start.",
    )


def warn_of_doubts(fitted: FittedProblem, draws: StageDraws, total: int) -> None:
    """Give one warning for each kind of trouble, or raise if no draw converged."""
    solution = draws.solution
    if not solution.converged.any():
        raise ValueError(
            f"None of the {len(solution.point):,} draws converged. {_causes(fitted, solution)}"
        )
    for message in _doubts(fitted, draws, total):
        warn(message)


def _doubts(fitted: FittedProblem, draws: StageDraws, total: int) -> Iterator[str]:
    solution = draws.solution
    size = len(solution.point)
    disagreed = draws.stats.get("starts_disagree", np.zeros(1))
    failed = int((~solution.converged).sum())
    if size < total:
        yield f"Interrupted after {size:,} of {total:,} draws. The result holds those."
    if fitted.problem.hierarchy_advice:
        yield fitted.problem.hierarchy_advice
    if failed:
        yield (
            f"{failed:,} of {size:,} draws did not converge, and their values are not minimisers. "
            "sample_stats['converged'] marks them. They are often the tail of the posterior, so "
            f"leaving them out narrows it. {_causes(fitted, solution)}"
        )
    if any(stage.has_rival for stage in fitted.stages):
        yield (
            "The loss has rival minima of about the same depth. Each draw stays in the one at the "
            "fit, so the intervals are too narrow. Pass restarts=10 to let each find its deepest."
        )
    if disagreed.mean() > MAX_DISAGREEMENT:
        yield (
            f"In {disagreed.mean():.0%} of the draws the starts disagree: they reach minima of "
            "different depth. Each draw keeps its best, but a deeper one may have been missed. See "
            "whether more restarts change the result."
        )
    if size - failed >= ENOUGH_DRAWS and len(still := _unmoved(fitted, solution)):
        yield (
            f"All draws of {fitted.parameters.describe(still)} are the same, so there is no "
            "interval. The weights cannot move a parameter that a single row or cluster decides, "
            "as with a level of one row or an effect for each cluster, nor one that fits "
            "perfectly."
        )


def _causes(fitted: FittedProblem, solution: Solution) -> str:
    free = np.concatenate([stage.free for stage in fitted.stages])
    points = solution.point[:, free]
    fit = fitted.point[free]
    running = ""
    if solution.converged.any():
        with np.errstate(all="ignore"):
            usual, stray = (
                np.median(abs(points[x] - fit), axis=0)
                for x in (solution.converged, ~solution.converged)
            )
        if (far := stray > 30 * usual).any():
            running = f"In them, {fitted.parameters.describe(free[far])} runs off. "
    return (
        f"{running}Under some weights the loss has no minimum, or rows without weight leave a "
        "parameter undetermined. Bound the parameter, simplify the model, or pass prior_weight=1."
    )


def _unmoved(fitted: FittedProblem, solution: Solution) -> NDArray:
    """The coordinates of smooth stages that differ only by rounding, away from any bound."""
    smooth = [stage.free for stage in fitted.stages if stage.is_regular]
    free = np.concatenate([np.empty(0, int), *smooth])
    points = solution.point[solution.converged][:, free]
    parameters = fitted.parameters
    inside = (points[0] > parameters.lower[free]) & (points[0] < parameters.upper[free])
    return free[inside & (np.ptp(points, axis=0) <= 1e-11 * np.abs(points[0]))]
