"""The small-sample correction: rescale the draws to the jackknife's variance."""

from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_lossbayes._parallel import run_tasks
from pymc_lossbayes.dirichlet import Jackknife, make_jackknife
from pymc_lossbayes.dirichlet.batch import Batch
from pymc_lossbayes.problem.fitted import FittedProblem
from pymc_lossbayes.sampling.chunks import chunk_size
from pymc_lossbayes.solvers.objective import Solution

#: With fewer draws, their own sd is too noisy to rescale by.
MIN_DRAWS = 20


@dataclass(frozen=True)
class _Refits:
    fitted: FittedProblem
    jackknife: Jackknife

    def __call__(self, span: tuple[int, int]) -> Solution:
        batch = Batch.of_rows(self.jackknife.weights(*span))
        return self.fitted.solve(batch, np.random.default_rng(0)).solution


def jackknife_sd(
    fitted: FittedProblem, seed: np.random.SeedSequence, *, cores: int | None, executor: Any
) -> NDArray:
    """The jackknife's sd of each coordinate of θ, on the unconstrained scale."""
    for stage in fitted.stages:
        if not stage.is_regular:
            raise ValueError(
                f"correction='jackknife' does not combine with the solver {stage.name!r}: the "
                "jackknife is inconsistent for losses with kinks, for the lasso and for fitted "
                "learners. Leave it out, or use a smooth loss such as Huber or Expectile."
            )
    jackknife = make_jackknife(fitted.units, np.random.default_rng(seed))
    step = chunk_size(fitted.units.n_rows)
    spans = [(at, min(at + step, jackknife.size)) for at in range(0, jackknife.size, step)]
    with closing(
        run_tasks(_Refits(fitted, jackknife), spans, cores=cores, executor=executor)
    ) as results:
        solutions = [solution for _, solution in sorted(results, key=lambda item: item[0])]
    if failed := sum((~solution.converged).sum() for solution in solutions):
        raise ValueError(
            f"correction='jackknife' failed: {failed} of its {jackknife.size} leave-one-out fits "
            "have no minimum. A single row or cluster decides some parameter, as when a level "
            "has one row or the classes are all but separated. Simplify the model, or leave the "
            "correction out. In place of an effect for each cluster, subtract the clusters' "
            "means from the data."
        )
    estimates = np.concatenate([fitted.point[None], *(x.point for x in solutions)])
    return np.sqrt(jackknife.variance(_unconstrained(fitted, estimates)[1:]))


def rescale(fitted: FittedProblem, solution: Solution, sd: NDArray) -> NDArray:
    """The draws, stretched about the point estimate until each coordinate has the given sd."""
    unconstrained = _unconstrained(fitted, solution.point)
    centre = _unconstrained(fitted, fitted.point)
    spread = unconstrained[solution.converged].std(axis=0, ddof=1)
    factor = np.divide(sd, spread, out=np.ones_like(sd), where=spread > 0)
    return fitted.parameters.constrain(centre + factor * (unconstrained - centre))


def _unconstrained(fitted: FittedProblem, theta: NDArray) -> NDArray:
    unconstrained = fitted.parameters.unconstrain(theta)
    if (on_bound := np.isinf(np.atleast_2d(unconstrained)).any(axis=0)).any():
        raise ValueError(
            "correction='jackknife' works on the unconstrained scale, but some fits put "
            f"{fitted.parameters.describe(np.flatnonzero(on_bound))} on the boundary of its "
            "support. Widen the support, or leave the correction out."
        )
    return unconstrained
