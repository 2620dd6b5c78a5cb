"""What sample_dp tells the user: the opening line, and the reasons to doubt a result."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pymc_lossbayes._checks import listing
from pymc_lossbayes._messages import log, warn
from pymc_lossbayes.engine.problem.fitted import FittedProblem
from pymc_lossbayes.engine.solvers.objective import Solution
from pymc_lossbayes.engine.stages.stage import StageDraws

#: The share of draws whose starts may disagree without a warning.
MAX_DISAGREEMENT = 0.1


def announce(fitted: FittedProblem, settings: Mapping[str, Any], total: int) -> None:
    """Log what is about to be solved, what the priors do, and how the rows are read."""
    problem = fitted.problem
    units = fitted.units
    notes = ["At prior_weight=0, priors give only shape, support and start."]
    if problem.prior_weight:
        spread = ", in the spread too" if problem.sample_priors else ""
        notes = [f"Priors count with prior_weight={problem.prior_weight:g}{spread}."]
    if units.samples:
        samples: dict[tuple[int, int], list[str]] = {}
        for name, span in units.samples.items():
            samples.setdefault((span.start, span.stop), []).append(repr(name))
        sizes = (
            f"{' with '.join(x)} ({stop - start:,} rows)" for (start, stop), x in samples.items()
        )
        notes.append(f"The terms are separate samples: {listing(sizes)}.")
    elif len(problem.terms) > 1:
        notes.append("The terms are paired row by row.")
    if units.n_blocks:
        notes.append(f"Time is cut into {units.n_blocks} blocks.")
    log.info(
        "Solving %s Dirichlet-process draws at alpha=%g (solver: %s). %s",
        f"{total:,}",
        settings["alpha"],
        settings["solver"],
        " ".join(notes),
    )


def warn_of_doubts(fitted: FittedProblem, draws: StageDraws, total: int, cure: str) -> None:
    """Give one warning for each kind of trouble, or raise if no draw converged."""
    solution = draws.solution
    if not solution.converged.any():
        raise ValueError(
            f"None of the {len(solution.point):,} draws converged. "
            f"{_causes(fitted, solution, cure)}"
        )
    for message in _doubts(fitted, draws, total, cure):
        warn(message)


def _doubts(fitted: FittedProblem, draws: StageDraws, total: int, cure: str) -> Iterator[str]:
    solution = draws.solution
    size = len(solution.point)
    disagreed = draws.stats.get("starts_disagree", np.zeros(1))
    failed = int((~solution.converged).sum())
    if size < total:
        yield f"Interrupted after {size:,} of {total:,} draws. The result holds those."
    if failed:
        yield (
            f"{failed:,} of {size:,} draws did not converge, and their values are not minimisers. "
            "sample_stats['converged'] marks them. They are often the tail of the posterior, so "
            f"leaving them out narrows it. {_causes(fitted, solution, cure)}"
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


def _causes(fitted: FittedProblem, solution: Solution, cure: str) -> str:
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
        f"parameter undetermined. {cure}"
    )
