"""The small-sample corrections: the jackknife's variance, and with it the tails of a t."""

from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from pymc_lossbayes._messages import log
from pymc_lossbayes._parallel import run_tasks
from pymc_lossbayes.dirichlet import Units, make_jackknife
from pymc_lossbayes.dirichlet.batch import Batch
from pymc_lossbayes.dirichlet.jackknife import MIN_COUNT
from pymc_lossbayes.dirichlet.shares import WHOLE
from pymc_lossbayes.problem.fitted import FittedProblem
from pymc_lossbayes.robust.covariance import covariance_root, crossed, moved_least, root_of, t_tails
from pymc_lossbayes.sampling.chunks import chunk_size
from pymc_lossbayes.sampling.coverage import Factor, Information
from pymc_lossbayes.solvers.objective import Solution
from pymc_lossbayes.stages.stage import NoHessian

#: With fewer draws, their own sd is too noisy to rescale by.
MIN_DRAWS = 20
#: With fewer degrees of freedom, the draws' own shape is replaced by a normal one.
MIN_DEGREES = 2
#: So many units, those that move the fit most, are left out by a refit. The others take one step.
MAX_REFITS = 500
#: What a refit keeps of a unit that has a parameter of its own, so that this stays determined.
TRACE = 1e-5
#: The draws that give the covariance of each of several factors, where there is no jackknife.
FACTOR_DRAWS = 1000

#: Solves under the weights of some replicates, from a first to before a last one.
Weigh = Callable[[int, int], NDArray]


@dataclass(frozen=True)
class _Refits:
    fitted: FittedProblem
    weigh: Weigh

    def __call__(self, span: tuple[int, int]) -> Solution:
        batch = Batch.of_rows(self.weigh(*span))
        return self.fitted.solve(batch, np.random.default_rng(0)).solution

    def run(self, count: int, workers: Mapping[str, Any]) -> Solution:
        step = chunk_size(self.fitted.units.n_rows)
        spans = [(at, min(at + step, count)) for at in range(0, count, step)]
        with closing(run_tasks(self, spans, **workers)) as results:
            solutions = [solution for _, solution in sorted(results, key=lambda item: item[0])]
        return Solution.joined(solutions)


class Correction(NamedTuple):
    """What the draws are mapped to, on the unconstrained scale."""

    #: Of each coordinate of θ. None keeps the draws' own.
    sd: NDArray | None
    #: A factor on each sd.
    stretch: NDArray | float = 1.0
    #: A root of the whole covariance. None keeps the draws' correlations.
    root: NDArray | None = None
    #: Of the t tails. None gives none.
    degrees: NDArray | None = None
    #: How many leave-one-out fits had no minimum, and took their one-step value.
    one_step: int = 0

    def apply(self, fitted: FittedProblem, solution: Solution, rng: np.random.Generator) -> None:
        """Move the converged draws about the point estimate, in place."""
        centre = _unconstrained(fitted, fitted.point)
        deviations = _unconstrained(fitted, solution.point[solution.converged]) - centre
        if self.root is not None and deviations.any():
            deviations = moved_least(deviations, self.root)
            # The draws repeat the fit's own bias, which would then count twice.
            deviations -= np.median(deviations, axis=0)
            # Where one unit has nearly all the say, their shape is that of its weight: lopsided.
            lone = np.less(self.degrees, MIN_DEGREES) & deviations.any(axis=0)  # type: ignore[arg-type]
            ranks = deviations[:, lone].argsort(axis=0).argsort(axis=0)
            deviations[:, lone] = scipy.special.ndtri((ranks + 0.5) / len(ranks))
        if self.sd is not None:
            spread = deviations.std(axis=0, ddof=1)
            if self.root is not None:
                # A few far draws, as under a weak instrument, must not shrink all the others.
                low, high = np.quantile(deviations, [0.025, 0.975], axis=0, method="weibull")
                spread = np.where(high > low, np.minimum(spread, (high - low) / 3.6), spread)
            deviations *= np.divide(self.sd, spread, out=np.ones_like(spread), where=spread > 0)
        if self.degrees is not None:
            deviations *= t_tails(self.degrees, len(deviations), rng)
        moved = fitted.parameters.constrain(centre + self.stretch * deviations)
        solution.point[solution.converged] = moved


def jackknife(
    fitted: FittedProblem, rng: np.random.Generator, workers: Mapping[str, Any]
) -> Correction:
    """The jackknife's sd of each coordinate."""
    if fitted.units.needs_mapping:
        raise ValueError(
            "correction='jackknife' does not combine with time or crossed clusters, which imply "
            "correction='t'. Leave it out."
        )
    for stage in fitted.stages:
        if not stage.is_regular:
            raise ValueError(
                f"correction='jackknife' does not combine with the solver {stage.name!r}: the "
                "jackknife is inconsistent for losses with kinks, for the lasso and for fitted "
                "learners. Pass correction='t'."
            )
    replicates = make_jackknife(fitted.units, rng)
    solution = _Refits(fitted, replicates.weights).run(replicates.size, workers)
    if failed := (~solution.converged).sum():
        raise ValueError(
            f"correction='jackknife' failed: {failed} of its {replicates.size} leave-one-out fits "
            "have no minimum. A single row or cluster decides some parameter, as when a level "
            "has one row or the classes are all but separated. Pass correction='t'."
        )
    estimates = _unconstrained(fitted, np.vstack([fitted.point, solution.point]))
    variance = replicates.variance(estimates[1:])
    if fitted.problem.sample_priors:
        variance += ((fitted.influence.priors * _slopes(fitted)) ** 2).sum(axis=0)
    return Correction(np.sqrt(variance))


def t_correction(
    fitted: FittedProblem,
    information: Information,
    rng: np.random.Generator,
    workers: Mapping[str, Any],
) -> Correction:
    """The jackknife's whole covariance less its bias, and tails for its own uncertainty."""
    _unconstrained(fitted, fitted.point)
    for leverage in information.leverages:
        if leverage and leverage.levels and len(effects := leverage.levels.free):
            raise ValueError(
                f"correction='t', which time and crossed clusters imply, cannot correct "
                f"{len(effects):,} effects from {fitted.units.n_rows:,} rows: "
                f"{fitted.parameters.describe(effects[:2])} and so on. Leave them out of "
                "var_names, in a model of one stage without Expectations or sample_priors=True."
            )
    degrees = information.freedom.degrees
    try:
        influence = fitted.influence
    except NoHessian:
        return _without_jackknife(fitted, information, rng)
    roots, one_step = [], 0
    for factor in information.factors:
        root, failed = _left_out(fitted, information, factor, workers)
        roots.append(root / np.sqrt(factor.freedom.jackknife))
        one_step += failed
    if one_step:
        log.info("%s leave-one-out fits have no minimum, and take their first step.", one_step)
    root, variance = _combined(roots, information)
    priors = influence.priors * _slopes(fitted)
    total = variance + (priors**2).sum(axis=0)
    # The priors' part is known, so only the rest is uncertain.
    degrees = degrees * (total / np.where(variance > 0, variance, np.inf)).clip(1, 1e4) ** 2
    return Correction(np.sqrt(total), 1.0, np.vstack([root, priors]), degrees, one_step)


def _without_jackknife(
    fitted: FittedProblem, information: Information, rng: np.random.Generator
) -> Correction:
    """Across kinks the jackknife is inconsistent, so the draws' own covariance takes its place."""
    if len(information.factors) == 1:
        return Correction(
            None, information.freedom.plain**-0.5, degrees=information.freedom.degrees
        )
    roots = []
    step = chunk_size(fitted.units.n_rows)
    for factor in information.factors:
        found = []
        for _ in range(0, FACTOR_DRAWS, step):
            batch = fitted.tilted(Batch.of_rows(factor.units.draw(rng, step)), rng)
            solution = fitted.solve(batch, rng).solution
            found.append(_unconstrained(fitted, solution.point[solution.converged]))
        roots.append(covariance_root(np.concatenate(found)) / np.sqrt(factor.freedom.plain))
    root, variance = _combined(roots, information)
    return Correction(np.sqrt(variance), 1.0, root, information.freedom.degrees)


def _left_out(
    fitted: FittedProblem, information: Information, factor: Factor, workers: Mapping[str, Any]
) -> tuple[NDArray, int]:
    """A root of the jackknife's covariance about the fit, and how many refits failed."""
    units = factor.units
    moves = -units.unit_scores(fitted.influence.rows) * units.steps[:, None]
    largest = np.zeros(len(moves))
    for stage, leverage, shares in zip(
        fitted.stages, information.leverages, factor.shares, strict=True
    ):
        if leverage and shares:
            basis = leverage.basis[stage.free]
            own = np.linalg.solve(basis, moves[:, stage.free].T).T
            moves[:, stage.free] = shares.inflated(own) @ basis.T
            largest = np.maximum(largest, shares.largest)
    gains = 1.0 if units.strata is None else units.gains[:, None]
    moves *= gains * _slopes(fitted)

    sway = (moves**2 / ((moves**2).sum(axis=0) + 1e-300)).max(axis=1)
    chosen = np.argsort(-(largest + sway), kind="stable")
    chosen = np.sort(chosen[units.counts[chosen] > MIN_COUNT][:MAX_REFITS])
    kept = TRACE * (largest[chosen] > WHOLE)
    solution = _Refits(fitted, partial(_without, units, chosen, kept)).run(len(chosen), workers)
    exact = fitted.parameters.unconstrain(solution.point) - _unconstrained(fitted, fitted.point)
    solved = solution.converged & np.isfinite(exact).all(axis=1)
    moves[chosen[solved]] = exact[solved]
    repeats = units.counts / np.maximum(units.steps, MIN_COUNT) ** 2
    return moves * np.sqrt(repeats[:, None] / gains), int((~solved).sum())


def _without(units: Units, chosen: NDArray, kept: NDArray, start: int, stop: int) -> NDArray:
    return units.without(chosen[start:stop], kept[start:stop])


def _combined(roots: list[NDArray], information: Information) -> tuple[NDArray, NDArray]:
    """A root of V₁ + V₂ − V₁₂, raised to no less than V₁ or V₂, and its diagonal raised alike."""
    signs = np.array([factor.sign for factor in information.factors])
    variances = np.array([(root**2).sum(axis=0) for root in roots])
    if len(roots) == 1:
        return roots[0], variances[0]
    singles = len(information.single_factors)
    sd = np.sqrt(variances.sum(axis=0)) + 1e-300
    stacked = np.linalg.qr(np.vstack(roots) / sd, mode="r")
    _, lengths, axes = np.linalg.svd(stacked, full_matrices=False)
    lengths, axes = (x[lengths > 1e-11 * lengths[0]] for x in (lengths, axes))
    whitened = [root / sd @ (axes.T / lengths) for root in roots]
    total = crossed(list(signs), [root.T @ root for root in whitened])
    # In any one direction, the floor of the whole matrix is higher than it need be.
    variance = np.maximum(signs @ variances, variances[:singles].max(axis=0))
    return root_of(total) @ (lengths[:, None] * axes * sd), variance


def _slopes(fitted: FittedProblem) -> NDArray:
    """The derivative of each unconstrained coordinate at the fit."""
    parameters = fitted.parameters
    slopes = 1 / (fitted.point - parameters.lower) + 1 / (parameters.upper - fitted.point)
    return np.where(slopes > 0, slopes, 1.0)


def _unconstrained(fitted: FittedProblem, theta: NDArray) -> NDArray:
    unconstrained = fitted.parameters.unconstrain(theta)
    if (on_bound := np.isinf(np.atleast_2d(unconstrained)).any(axis=0)).any():
        raise ValueError(
            "The correction works on the unconstrained scale, but some fits put "
            f"{fitted.parameters.describe(np.flatnonzero(on_bound))} on the boundary of its "
            "support. Widen the support. Or leave out correction, and time or crossed clusters, "
            "which imply it."
        )
    return unconstrained
