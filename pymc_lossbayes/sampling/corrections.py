"""The small-sample corrections: the jackknife's covariance, and with it the tails of a t."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_lossbayes._messages import log
from pymc_lossbayes._parallel import run_tasks
from pymc_lossbayes.engine.problem.fitted import FittedProblem
from pymc_lossbayes.engine.solvers.objective import Solution
from pymc_lossbayes.engine.stages.stage import NoHessian
from pymc_lossbayes.inference.coordinates import Coordinates
from pymc_lossbayes.inference.joint_map import Goal, Margins, joint_map
from pymc_lossbayes.inference.linear import (
    PrincipalAxes,
    covariance_root,
    crossed_root,
    whitened_like,
)
from pymc_lossbayes.inference.shares import WHOLE, Freedom
from pymc_lossbayes.sampling.chunks import chunk_size
from pymc_lossbayes.sampling.coverage import Factor, Information
from pymc_lossbayes.weights import Units, make_jackknife
from pymc_lossbayes.weights.batch import Batch
from pymc_lossbayes.weights.jackknife import MIN_COUNT

#: With fewer draws, their own covariance is too noisy to map from.
MIN_DRAWS = 20
#: This many units, those that move the fit most, are left out by a refit. The others take one step.
MAX_REFITS = 500
#: What a refit keeps of a unit that has a parameter of its own, so that this stays determined.
TRACE = 1e-5
#: The draws that give the covariance of each of several factors, where there is no jackknife.
FACTOR_DRAWS = 1000

#: Gives the rows' weights in some replicates, from a first to before a last one.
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


class JackknifeCorrection:
    """Maps the draws linearly to the jackknife's covariance. Building it runs the refits.

    Attributes
    ----------
    refits : ndarray of shape (replicates, p)
    """

    def __init__(
        self, fitted: FittedProblem, rng: np.random.Generator, workers: Mapping[str, Any]
    ) -> None:
        if fitted.units.needs_mapping:
            raise ValueError(
                "correction='jackknife' does not combine with time or crossed clusters, which "
                "imply correction='t'. Leave it out."
            )
        for stage in fitted.stages:
            if not stage.is_regular:
                raise ValueError(
                    f"correction='jackknife' does not combine with the solver {stage.name!r}: the "
                    "jackknife is inconsistent for losses with kinks, for the lasso and for fitted "
                    "learners. Pass correction='t'."
                )
        self._replicates = make_jackknife(fitted.units, rng)
        solution = _Refits(fitted, self._replicates.weights).run(self._replicates.size, workers)
        if failed := (~solution.converged).sum():
            raise ValueError(
                f"correction='jackknife' failed: {failed} of its {self._replicates.size} "
                "leave-one-out fits have no minimum. Some parameter is estimated from a single row "
                "or cluster, as when a level has one row or the classes are almost separated. Pass "
                "correction='t'."
            )
        self.refits = solution.point
        self._fitted = fitted

    def apply(self, draws: NDArray, coordinates: Coordinates, rng: np.random.Generator) -> NDArray:
        """Return the corrected coordinates of some draws."""
        fitted = self._fitted
        deviations = coordinates.forward(draws)
        root = self._replicates.root(coordinates.forward(self.refits))
        held = fitted.on_bounds
        if held.any():
            root = _with_own_spread(root, deviations, held)
        if fitted.problem.sample_priors:
            root = np.vstack([root, fitted.prior_moves()])
        goal = PrincipalAxes.of(root)
        return whitened_like(deviations, goal, rng) @ goal.loadings if goal.rank else deviations


def _with_own_spread(root: NDArray, deviations: NDArray, held: NDArray) -> NDArray:
    """Add the draws' own variation in the parameters whose fit is on a bound.

    Leaving out one unit seldom moves such a parameter, so the jackknife cannot see its spread.
    """
    own = covariance_root(deviations)
    axes = PrincipalAxes.of(own[:, held])
    # The regression of all parameters on the held ones, and the part of the root that it leaves.
    loadings = (own[:, held] @ axes.contrasts.T).T @ own
    return np.vstack([root - root[:, held] @ axes.contrasts.T @ loadings, loadings])


class _Spread(NamedTuple):
    """The spread that one way of clustering shows, before any allowance for its bias."""

    #: (any, p): a root of the covariance.
    root: NDArray
    #: For each row of the root, its cube's factor in the estimate's third moment.
    cubes: NDArray


class _LeftOut(NamedTuple):
    """How the fit moves when each unit is left out."""

    units: Units
    #: (units, p): by one Newton step.
    steps: NDArray
    #: The units that were left out by a refit, and those refits.
    refitted: NDArray
    refits: NDArray
    #: The number of refits that had no minimum.
    failed: int

    def spread(self, coordinates: Coordinates) -> _Spread:
        """Return the jackknife's covariance about the fit."""
        units = self.units
        moves = self.steps.copy()
        moves[self.refitted] = coordinates.forward(self.refits)
        gains = 1.0 if units.strata is None else units.gains
        repeats = units.counts / np.maximum(units.steps, MIN_COUNT) ** 2 / gains
        # A unit that raises the estimate lowers it when it is left out.
        return _Spread(moves * np.sqrt(repeats)[:, None], -(np.maximum(units.counts, 1) ** -0.5))


class TCorrection:
    """Gives the draws the jackknife's covariance, less its bias, and the tails of a t.

    Across kinks and on a bound the jackknife is inconsistent, so the covariance of plain draws
    takes its place. Building the correction runs any refits.

    Attributes
    ----------
    refits : ndarray of shape (replicates, p)
    one_step : int
        The number of leave-one-out fits that had no minimum, and took one Newton step instead.
    degrees : ndarray
        The degrees of freedom of each parameter, once the correction has been applied.
    """

    def __init__(
        self,
        fitted: FittedProblem,
        information: Information,
        rng: np.random.Generator,
        workers: Mapping[str, Any],
    ) -> None:
        _refuse_absorbed_effects(fitted, information)
        self._information = information
        self._left_out: list[_LeftOut] = []
        self._factor_draws: list[NDArray] = []
        self._priors = np.empty((0, len(fitted.point)))
        factors = information.factors
        try:
            self._priors = fitted.influence.priors
        except NoHessian:
            if len(factors) > 1:
                self._factor_draws = [_plain_draws(fitted, x.units, rng) for x in factors]
        else:
            self._left_out = [_left_out(fitted, information, x, workers) for x in factors]
        refits = [item.refits for item in self._left_out]
        self.refits = np.vstack([self._priors[:0], *refits, *self._factor_draws])
        self.one_step = sum(item.failed for item in self._left_out)
        if self.one_step:
            log.info(
                "%s leave-one-out fits have no minimum, so one Newton step stands in for each.",
                self.one_step,
            )

    def apply(self, draws: NDArray, coordinates: Coordinates, rng: np.random.Generator) -> NDArray:
        """Return the corrected coordinates of some draws."""
        information = self._information
        factors = information.factors
        spreads = [item.spread(coordinates) for item in self._left_out]
        for points in [] if spreads else self._factor_draws or [draws]:
            root = covariance_root(coordinates.forward(points))
            spreads.append(_Spread(root, np.zeros(len(root))))

        def margins_of(contrasts: NDArray) -> Margins:
            pairs = zip(factors, spreads, strict=True)
            freedoms = [information.freedom_of(contrasts, x, y.root) for x, y in pairs]
            return self._margins(spreads, freedoms, lambda root: root @ contrasts.T)

        own = self._margins(spreads, [factor.freedom for factor in factors], lambda root: root)
        self.degrees = own.degrees
        # Each factor's typical bias comes out before the factors are combined.
        biases = [np.median(self._bias(factor.freedom)) for factor in factors]
        roots = [x.root / np.sqrt(bias) for x, bias in zip(spreads, biases, strict=True)]
        root = np.vstack([crossed_root([x.sign for x in factors], roots), self._priors])
        # The entries of a long vector, such as fixed effects, are seldom of interest one by one.
        order = np.lexsort([-own.degrees.round(2), information.fitted.parameters.variable_sizes()])
        chosen = order[~information.freedom.decided[order]]
        margins = Margins(*(values[chosen] for values in own))
        goal = Goal(root, margins_of, chosen, margins, keeps_shape=not len(self.refits))
        return joint_map(coordinates.forward(draws), goal, rng)

    def _bias(self, freedom: Freedom) -> NDArray:
        """Return the expected ratio of the measured variance to the true one."""
        return freedom.jackknife if self._left_out else freedom.plain

    def _margins(
        self,
        spreads: Sequence[_Spread],
        freedoms: Sequence[Freedom],
        project: Callable[[NDArray], NDArray],
    ) -> Margins:
        """Combine the factors, for the combinations onto which `project` takes a root."""
        signs = np.array([factor.sign for factor in self._information.factors])
        singles = len(self._information.single_factors)
        variances, thirds = [], []
        for spread, freedom in zip(spreads, freedoms, strict=True):
            moves = project(spread.root) / np.sqrt(self._bias(freedom))
            squares = moves * moves
            variances.append(squares.sum(axis=0))
            thirds.append(spread.cubes @ (squares * moves))
        variance = np.maximum(signs @ variances, np.max(variances[:singles], axis=0))
        total = variance + (project(self._priors) ** 2).sum(axis=0)
        degrees = np.min([freedom.degrees for freedom in freedoms[:singles]], axis=0)
        # The priors' part is known, so only the rest is uncertain.
        degrees *= (total / np.where(variance > 0, variance, np.inf)).clip(1, 1e4) ** 2
        skewness = signs @ thirds / np.where(total > 0, total, np.inf) ** 1.5
        return Margins(np.sqrt(total), degrees, skewness.clip(-1, 1))


def _refuse_absorbed_effects(fitted: FittedProblem, information: Information) -> None:
    for leverage in information.leverages:
        if leverage and leverage.levels and len(effects := leverage.levels.free):
            raise ValueError(
                f"correction='t', which time and crossed clusters imply, cannot correct "
                f"{len(effects):,} effects from {fitted.units.n_rows:,} rows: "
                f"{fitted.parameters.describe(effects[:2])} and so on. Leave them out of "
                "var_names, in a model of one stage without Expectations or sample_priors=True."
            )


def _plain_draws(fitted: FittedProblem, units: Units, rng: np.random.Generator) -> NDArray:
    """Return converged draws under the weights of one factor of crossed clusters."""
    found = []
    step = chunk_size(units.n_rows)
    for _ in range(0, FACTOR_DRAWS, step):
        batch = fitted.tilted(Batch.of_rows(units.draw(rng, step)), rng)
        solution = fitted.solve(batch, rng).solution
        found.append(solution.point[solution.converged])
    return np.concatenate(found)


def _left_out(
    fitted: FittedProblem, information: Information, factor: Factor, workers: Mapping[str, Any]
) -> _LeftOut:
    """Leave out each unit by one Newton step, and the most influential units by a refit."""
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
    if units.strata is not None:
        moves *= units.gains[:, None]

    influence = (moves**2 / ((moves**2).sum(axis=0) + 1e-300)).max(axis=1)
    chosen = np.argsort(-(largest + influence), kind="stable")
    chosen = np.sort(chosen[units.counts[chosen] > MIN_COUNT][:MAX_REFITS])
    kept = TRACE * (largest[chosen] > WHOLE)
    solution = _Refits(fitted, partial(_without, units, chosen, kept)).run(len(chosen), workers)
    solved = solution.converged & np.isfinite(solution.point).all(axis=1)
    return _LeftOut(units, moves, chosen[solved], solution.point[solved], int((~solved).sum()))


def _without(units: Units, chosen: NDArray, kept: NDArray, start: int, stop: int) -> NDArray:
    return units.without(chosen[start:stop], kept[start:stop])
