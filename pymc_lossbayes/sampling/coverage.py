"""How well the intervals of a fit can cover, and a warning for each cause to think they do not."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from pymc_lossbayes._checks import listing
from pymc_lossbayes._messages import warn_of_coverage
from pymc_lossbayes.engine.problem.fitted import FittedProblem
from pymc_lossbayes.engine.solvers.objective import STEP, Solution, slopes
from pymc_lossbayes.engine.stages.stage import Leverage, Stage
from pymc_lossbayes.inference.shares import FEW_DEGREES, WHOLE, Freedom, Shares
from pymc_lossbayes.model.parameters import Parameter
from pymc_lossbayes.weights import Units
from pymc_lossbayes.weights.batch import Batch
from pymc_lossbayes.weights.units import autocorrelations, of_autocorrelation

#: Without the t correction, the rows' curvature is looked at if it takes no more numbers.
MAX_ENTRIES = 1e7
#: The coverage of 95% intervals, and the share of a fixed prior, that earn a warning.
MIN_COVERAGE, MAX_PRIOR = 0.9, 0.2
#: So does an estimate whose skewness exceeds this.
MAX_SKEWNESS = 0.3
#: So do fewer rows on one side of the fit than this for each parameter, and than this in all.
RARE_EACH, RARE_ROWS = 5, 30
#: From this many draws on, it is no accident if they are all the same. At most so many are read.
ENOUGH_DRAWS, READ_DRAWS = 50, 400


class Factor(NamedTuple):
    """One way of clustering, with the shares of each stage, and what they say of each θⱼ."""

    sign: int
    units: Units
    shares: list[Shares | None]
    freedom: Freedom


def _stage_freedom(stage: Stage, shares: Shares, units: Units, directions: NDArray) -> Freedom:
    freedom = shares.freedom(directions)
    if not stage.is_regular and units.cluster is None:
        # A row's leverage does not narrow the draws of a loss with kinks.
        freedom.plain[:] = Freedom.of_equal_units(units, 1).plain
    return freedom


class Information:
    """Where the information on each coordinate of θ comes from.

    Parameters
    ----------
    as_reported : callable, optional
        Turns small moves of θ, in columns, into those of the coordinates that the user is shown.
        The freedom is then theirs, and serves no correction.

    Attributes
    ----------
    leverages : list
        Each stage's, or None where it is unknown. The units then count as equal.
    factors, single_factors : list of Factor
        With and without the intersections of crossed clusters.
    freedom : Freedom
        The worst among the single factors.
    prior_share : ndarray
        How much of each coordinate's precision the priors and penalties supply.
    """

    def __init__(
        self,
        fitted: FittedProblem,
        max_entries: float,
        as_reported: Callable[[NDArray], NDArray] | None = None,
    ) -> None:
        self.fitted = fitted
        self._as_reported = as_reported
        self.leverages = fitted.leverages(max_entries)
        self._means = np.arange(fitted.parameters.free[-1].span.stop, len(fitted.point))
        self._mean_scores = fitted.mean_scores()
        self._directions = list(map(self._directions_of, self.leverages))
        self.factors = [self._factor(*item) for item in fitted.units.factors()]
        self.single_factors = self.factors[: 1 + len(fitted.units.crossed)]
        degrees, jackknife, plain, decided = np.swapaxes(
            [x.freedom for x in self.single_factors], 0, 1
        )
        self.freedom = Freedom(degrees.min(0), jackknife.min(0), plain.min(0), decided.any(0))
        self.prior_share = np.zeros(len(fitted.point))
        for _, leverage in self._known():
            own = leverage.basis[leverage.free]
            share = ((own @ leverage.prior.T) ** 2).sum(axis=1) / (own**2).sum(axis=1)
            self.prior_share[leverage.free] = share
            if levels := leverage.levels:
                self.prior_share[levels.free] = levels.prior_share(fitted.units)

    def freedom_of(self, contrasts: NDArray, factor: Factor, root: NDArray) -> Freedom:
        """Return the degrees of freedom of the linear combinations in the rows of `contrasts`.

        Each stage gives those of its own part of a combination. The parts are pooled by their
        variances, which come from `root`, a root of the covariance of θ.
        """
        variances, parts = [], []
        is_left = np.ones(len(self.fitted.point), bool)
        for stage, leverage, shares in zip(
            self.fitted.stages, self.leverages, factor.shares, strict=True
        ):
            if leverage and shares:
                own = contrasts[:, leverage.free]
                directions = shares.without_owned(own @ leverage.basis[leverage.free])
                parts.append(_stage_freedom(stage, shares, factor.units, directions))
                variances.append(((root[:, leverage.free] @ own.T) ** 2).sum(axis=0))
                is_left[leverage.free] = False
        for at in np.flatnonzero(is_left):
            parts.append(Freedom(*(np.full(len(contrasts), x[at]) for x in factor.freedom)))
            variances.append(contrasts[:, at] ** 2 * (root[:, at] @ root[:, at]))
        return Freedom.pooled(variances, parts)

    def warn(
        self,
        watched: Sequence[Parameter],
        solution: Solution | None,
        correction: str | None,
        cure: str,
        option: str = "var_names",
    ) -> None:
        """Give one warning for each cause that concerns some variables.

        `solution` holds the uncorrected draws, and `cure` is that for few degrees of freedom.
        `option` is the one that chose the variables.
        """
        mask = np.zeros(len(self.fitted.point), bool)
        mask[self.fitted.parameters.coordinates(watched)] = True
        # The cures of the other causes would not mend a hierarchy.
        advice = self.fitted.problem.hierarchy_advice
        for message in (
            [advice] if advice else self._doubts(mask, solution, correction, cure, option)
        ):
            warn_of_coverage(message)

    def _doubts(
        self,
        watched: NDArray,
        solution: Solution | None,
        correction: str | None,
        cure: str,
        option: str,
    ) -> Iterator[str]:
        describe = self.fitted.parameters.describe
        decided = watched & self.freedom.decided
        still = watched & ~decided & (solution is not None and self._unmoved(solution))
        if decided.any() or still.any():
            yield self._of_no_interval(np.flatnonzero(decided), np.flatnonzero(still), option)
        watched = watched & ~decided & ~still
        few = None if correction == "t" else self._of_few_degrees(watched, bool(correction))
        if few:
            yield f"{few} {cure}{self._of_trials()}"
        separated = np.flatnonzero(watched & self._separated())
        rare = None if len(separated) else self._of_rare_rows(watched)
        if rare:
            yield rare
        is_explained = correction == "t" or few or rare or len(separated)
        if not is_explained and (message := self._of_skewness(watched)):
            yield f"{message} {cure}"
        strong = watched & (self.prior_share >= MAX_PRIOR) & (not self.fitted.problem.sample_priors)
        strong[separated] = False
        parts = []
        if strong.any():
            parts.append(
                f"A fixed prior or penalty supplies up to {self.prior_share[strong].max():.0%} of "
                f"the precision of {describe(np.flatnonzero(strong))}. It is the same in every "
                "draw, so the intervals lack its part of the spread. Pass sample_priors=True."
            )
        if len(separated):
            parts.append(
                f"The classes are separated along {describe(separated)}, where only the prior "
                "keeps the fit finite. No weights show how far out those may lie, so their "
                "intervals are too narrow, also under sample_priors=True. Use pm.sample for them."
            )
        if parts:
            yield " ".join(parts)
        if self.fitted.units.has_long_memory and watched.any():
            yield (
                f"The intervals for {describe(np.flatnonzero(watched))} are probably too narrow. "
                "The scores persist over much of the series, so even its longest blocks are "
                "dependent. If the series is non-stationary, take its differences. If it is "
                "seasonal, add the seasonal lag as a covariate."
            )
        elif self.fitted.units.has_persistent_scales:
            if len(scales := np.flatnonzero(watched & self.fitted.noise_scales)):
                yield (
                    f"The intervals for {describe(scales)} are probably too narrow, because the "
                    "size of the noise persists for longer than the blocks of time. The other "
                    "parameters are not affected. If you need these intervals, pass time_blocks=6. "
                    f"Otherwise leave them out of {option}."
                )
        elif message := self._of_autocorrelation(watched):
            yield message

    def _known(self) -> list[tuple[Stage, Leverage]]:
        return [(x, y) for x, y in zip(self.fitted.stages, self.leverages, strict=True) if y]

    def _directions_of(self, leverage: Leverage | None) -> NDArray:
        """The direction of each of a stage's coordinates, and then of each Expectation."""
        if leverage is None:
            return np.empty((0, 0))
        own = leverage.basis[leverage.free]
        if not (len(self._means) or self._as_reported):
            return own
        # In these axes a unit is about a posterior sd.
        unit = self._noise(leverage) or 1.0
        if self._as_reported and not leverage.levels:
            own = self._as_reported(STEP * unit * leverage.basis)[leverage.free] / (STEP * unit)
        if not len(self._means):
            return own
        means = slopes(self.fitted.means_at, self.fitted.point, unit * leverage.basis) / unit
        return np.vstack([own, np.nan_to_num(means, posinf=0.0, neginf=0.0)])

    def _noise(self, leverage: Leverage) -> float:
        """The typical sd of the summed scores."""
        units = self.fitted.units
        return float(np.sqrt(units.total * (units.mean_weights @ leverage.scores**2).mean()))

    def _factor(self, sign: int, units: Units) -> Factor:
        freedom = Freedom.of_equal_units(units, len(self.fitted.point))
        every = [x and x.shares(units) for x in self.leverages]
        # An Expectation's variance has a part from its own rows, and one from each stage.
        parts = [self._of_means(units)] if len(self._means) else []
        for at, stage in enumerate(self.fitted.stages):
            if not ((leverage := self.leverages[at]) and (shares := every[at])):
                continue
            own = _stage_freedom(stage, shares, units, self._directions[at])
            size = len(leverage.free)
            if (shares.largest > WHOLE).any():
                # Also a coefficient whose column lies within one unit, however little it varies.
                columns = np.linalg.inv(self._directions[at][:size]).T
                own.decided[:size] |= shares.owned(columns) > 0.999
            for field, values in zip(freedom, own, strict=True):
                field[leverage.free] = values[:size]
            if (levels := leverage.levels) and len(levels.free):
                for field, values in zip(freedom, levels.freedom(units), strict=True):
                    field[levels.free] = values
            variance = (self._directions[at][size:] ** 2).sum(axis=1) * self._noise(leverage) ** 2
            parts.append((variance, Freedom(*(values[size:] for values in own))))
        if len(self._means):
            for field, values in zip(
                freedom, Freedom.pooled(*zip(*parts, strict=True)), strict=True
            ):
                field[self._means] = values
        return Factor(sign, units, every, freedom)

    def _of_means(self, units: Units) -> tuple[NDArray, Freedom]:
        """The Expectations at fixed parameters. A unit weighs by its rows' squared deviations."""
        rows = (self._mean_scores * np.reshape(units.row_scale, (-1, 1))) ** 2
        variance = units.frequencies @ rows
        rows /= np.where(variance > 0, variance, 1.0)
        fourth = units.frequencies @ rows**2
        pooled = fourth
        if units.cluster is not None:
            sums = np.array([np.bincount(units.cluster, units.frequencies * x) for x in rows.T])
            pooled = (sums**2).sum(axis=1)
        freedom = Freedom.of_equal_units(units, len(variance))
        # A normal deviation's fourth power is on average three times its squared variance.
        count = 1 / np.maximum(pooled - 2 * fourth / 3, np.maximum(pooled / 3, 1e-12))
        freedom.degrees[:] = (count - 1).clip(1, freedom.degrees)
        return variance, freedom

    def _unmoved(self, solution: Solution) -> NDArray:
        """The parameters whose intervals have no width but the solver's error."""
        points = solution.point[solution.converged][:READ_DRAWS]
        if len(points) < ENOUGH_DRAWS:
            return np.zeros(points.shape[1], bool)
        error = 1e-11 * np.abs(self.fitted.point)
        for _, leverage in self._known():
            error += 1e-5 * self._noise(leverage) * np.linalg.norm(leverage.basis, axis=1)
        error[self._means] = -1
        # These coordinates are gaps or other transforms, so the reported entries may still vary.
        for item in self.fitted.parameters.free:
            if item.natural is not item.variable and item.of(np.ptp(points, axis=0)).any():
                error[item.span] = -1
        low, high = np.quantile(points, [0.025, 0.975], axis=0)
        return high - low <= error

    def _of_no_interval(self, decided: NDArray, still: NDArray, option: str) -> str:
        describe = self.fitted.parameters.describe
        parts = []
        units = self.fitted.units
        if len(decided) and units.n_blocks and not units.crossed:
            parts.append(
                f"One of the {units.n_blocks} blocks of time decides {describe(decided)}, as with "
                "a dummy for a short period, so the draws lack that period's noise. If the "
                "dependence is much shorter than the period, leave out time, and pass shorter "
                "spans as cluster=, with correction='t'."
            )
        elif len(decided):
            unit = "row" if units.cluster is None else "cluster"
            unit += " or block of time" * bool(units.n_blocks)
            parts.append(
                f"A single {unit} decides {describe(decided)}, as with a level of one row, one "
                "treated cluster or an effect for each cluster. No method gives those an interval: "
                f"their draws lack that unit's noise. Leave them out of {option}, or pool such "
                f"levels.{self._of_trials()}"
            )
        if len(still):
            parts.append(
                f"All draws of {describe(still)} are the same, or all but a few, so there is no "
                "interval. The weights do not move a perfect fit, nor one that ties in the data, a "
                "bound or a lasso hold. For a quantile of counts, add uniform noise to them."
            )
        return " ".join(parts)

    def predicted_coverage(self, *, jackknife: bool) -> NDArray:
        """Of each coordinate's 95% interval, plain or with the jackknife's variance."""
        freedom = self.freedom
        share = self.prior_share * self.fitted.problem.sample_priors
        count = self.fitted.units.counts.sum()
        ratio = freedom.jackknife * (count - 1) / count if jackknife else self._plain_ratio()
        degrees = freedom.degrees / np.maximum(1 - share, 1e-3) ** 2
        return 2 * scipy.special.stdtr(degrees, 1.96 * np.sqrt(share + (1 - share) * ratio)) - 1

    def _plain_ratio(self) -> NDArray:
        """The plain variance over the true one: as under even noise, or less if the data say so."""
        ratio = self.freedom.plain.copy()
        factor = self.factors[0]
        for stage, leverage, shares, directions in zip(
            self.fitted.stages, self.leverages, factor.shares, self._directions, strict=True
        ):
            if not (leverage and shares and stage.is_regular):
                continue
            places = np.flatnonzero(factor.freedom.degrees[leverage.free] < FEW_DEGREES / 2)
            if len(few := leverage.free[places]):
                scores = factor.units.unit_scores(leverage.scores)
                observed = shares.observed_ratio(directions[places], scores)
                ratio[few] = np.minimum(ratio[few], observed * factor.freedom.jackknife[few])
        return ratio

    def _of_few_degrees(self, watched: NDArray, jackknife: bool) -> str | None:
        coverage = self.predicted_coverage(jackknife=jackknife)
        if not len(low := np.flatnonzero(watched & (coverage < MIN_COVERAGE))):
            return None
        low = low[np.argsort(coverage[low], kind="stable")]
        units = self.fitted.units
        kind = "rows" if units.cluster is None else "clusters"
        return (
            f"The 95% intervals of {self.fitted.parameters.describe(low)} are too narrow: expect "
            f"the first to cover about {coverage[low[0]]:.0%}. Of the {units.counts.sum():,.0f} "
            f"{kind}, too few carry the information, or the columns are too many for them: it has "
            f"{self.freedom.degrees[low[0]]:.1f} degrees of freedom."
        )

    def _of_skewness(self, watched: NDArray) -> str | None:
        units = self.fitted.units
        moves = np.zeros((units.n_rows, len(watched)))
        moves[:, self._means] = self._mean_scores
        for stage, leverage, directions in zip(
            self.fitted.stages, self.leverages, self._directions, strict=True
        ):
            # Across kinks the scores are bounded, and the draws show the skewness themselves.
            if leverage and stage.is_regular:
                moves[:, [*leverage.free, *self._means]] -= leverage.scores @ directions.T
        moves = units.unit_scores(moves)
        squares = moves * moves
        skewness = (
            np.abs(units.counts @ (squares * moves)) / (units.counts @ squares + 1e-200) ** 1.5
        )
        skewness *= (1 - self.prior_share * self.fitted.problem.sample_priors) ** 1.5
        is_skewed = watched & (skewness > np.maximum(MAX_SKEWNESS, 3 / self.freedom.degrees))
        if not is_skewed.any():
            return None
        return (
            f"The intervals for {self.fitted.parameters.describe(np.flatnonzero(is_skewed))} are "
            "probably too short on one side. A few extreme observations have most of the influence "
            f"(skewness of the estimate: {skewness[is_skewed].max():.2f}), and a sample from a "
            "skewed distribution usually lacks its largest values."
        )

    def _of_rare_rows(self, watched: NDArray) -> str | None:
        """The design cannot show that few rows pull a predictor one way, and the rest the other."""
        units = self.fitted.units
        counts = units.frequencies * (units.mean_weights > 0)
        for _, leverage in self._known():
            named = leverage.free[watched[leverage.free]]
            if leverage.roots.shape[1] > 1 or not len(named):
                continue
            pull = np.einsum("ij,ij->i", leverage.roots[:, 0], leverage.scores)
            fewer, more = sorted([counts @ (pull < 0), counts @ (pull > 0)])
            if 0 < fewer < min(RARE_EACH * len(leverage.free), RARE_ROWS, more / 10):
                return (
                    f"The intervals of {self.fitted.parameters.describe(named)} rest on the "
                    f"{fewer:,.0f} of {counts.sum():,.0f} rows that lie on one side of the fit, as "
                    "with a rare outcome or an extreme quantile. They may be far too narrow, under "
                    "any correction. Take a milder quantile, or a likelihood and pm.sample."
                )
        return None

    def _of_trials(self) -> str:
        if not self.fitted.problem.has_trials or self.fitted.units.cluster is not None:
            return ""
        return (
            " A binomial row counts once, however many trials it has. If the trials are "
            "independent, give each a row of its own, or each outcome a row with its count as "
            "weights= of lb.LossLikelihood."
        )

    def _separated(self) -> NDArray:
        """Where the data's curvature vanishes as they are let outweigh the priors."""
        found = np.zeros(len(self.fitted.point), bool)
        point = self.fitted.point
        for stage, leverage in self._known():
            if leverage.levels:
                continue
            target = stage.target
            terms = [form for form in target.forms if form.n_rows]
            # Under separation the prior's share is about 1/(1 + the logit).
            is_held = self.prior_share[stage.free].max() > 0.01
            if not (is_held and stage.is_regular) or all(form.is_quadratic for form in terms):
                continue
            heavy = Batch.of_rows(1e4 * target.unweighted.rows)
            far = target.placed(point, stage.solve(point[None], heavy, None).solution.point[0])
            basis = leverage.basis[stage.free]
            before, after = (target.hessian(terms, theta, basis) for theta in (point, far))
            if not np.isfinite([before, after]).all():
                continue
            values, axes = np.linalg.eigh(before)
            axes = axes[:, values > 1e-6] / np.sqrt(values[values > 1e-6])
            values, vectors = np.linalg.eigh(axes.T @ after @ axes)
            flat = np.linalg.qr(axes @ vectors[:, np.abs(values) < 0.02])[0]
            found[stage.free] = ((basis @ flat) ** 2).sum(axis=1) > 0.3 * (basis**2).sum(axis=1)
        return found

    def _of_autocorrelation(self, watched: NDArray) -> str | None:
        units = self.fitted.units
        rho = np.zeros(len(watched))
        for leverage, chosen in ((x, x.free[watched[x.free]]) for _, x in self._known()):
            rho[chosen] = autocorrelations(units, leverage.scores @ leverage.basis[chosen].T)
        if not len(high := np.flatnonzero(rho)):
            return None
        terms = self.fitted.problem.terms
        pairing = (
            f" The terms {listing(map(repr, terms))} are paired row by row: if they are separate "
            "samples, pass paired=False."
            if len(terms) > 1 and not units.samples and len(self.fitted.stages) == 1
            else ""
        )
        return of_autocorrelation(self.fitted.parameters.describe(high), rho.max()) + pairing
