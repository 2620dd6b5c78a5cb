"""The η at which credible sets cover under the bootstrap (Syring and Martin 2019)."""

from collections.abc import Iterator

import numpy as np
import scipy
from numpy.typing import NDArray

from pymc_lossbayes._checks import count, listing, number
from pymc_lossbayes._messages import warn
from pymc_lossbayes.calibration import walkers
from pymc_lossbayes.calibration.search import Choice, Setting, iterate
from pymc_lossbayes.dirichlet import Units
from pymc_lossbayes.problem.batch import Batch

#: The most entries of draws, or of weights, to hold at once.
BLOCK_ENTRIES = 2**22
#: The share of resamples that may have no posterior.
MAX_FAILURES = 0.1


def coverage(setting: Setting, *, prob: float = 0.95, resamples: int = 200) -> Choice:
    """Stochastic approximation on one set of resamples, each refitted through all stages."""
    if not 0 < (prob := number("prob", prob)) < 1:
        raise ValueError(f"prob must lie between 0 and 1; got {prob!r}.")
    needed = int(np.ceil(1 / min(prob, 1 - prob) - 1e-9))
    resamples = count(f"For prob={prob:g}, resamples", resamples, minimum=needed)
    gibbs, matched, problem = setting.gibbs, setting.matched, setting.gibbs.problem
    truth = matched.coordinates(matched.at(problem.point[None]))[0]
    if not np.isfinite(truth).all():
        raise ValueError(
            f"The minimum puts some of {listing(map(repr, matched.names))} on the boundary of its "
            "support, which no credible set covers. Leave that variable out by match=."
        )
    chains = max(64, 4 * len(gibbs.free))
    seed, failures = setting.rng.integers(2**63), []

    def ratios(eta: float) -> Iterator[NDArray]:
        # The same resamples on every call, made again so that they need not all be in memory.
        rng, entries = np.random.default_rng(seed), chains * walkers.KEPT * len(problem.point)
        block = max(1, BLOCK_ENTRIES // max(entries, problem.units.n_rows))
        for first in range(0, resamples, block):
            weights = resample(problem.units, rng, min(block, resamples - first))
            fits = problem.solve(Batch.of_rows(weights), rng).solution
            if not fits.converged.any():
                continue
            weights = weights[fits.converged]
            theta, ess = gibbs.sample(eta, fits.point[fits.converged], weights, chains)
            if not ess.any():
                continue
            each = zip(theta[ess > 0], weights[ess > 0], strict=True)
            filled = [matched.with_means(x.reshape(-1, x.shape[-1]), own) for x, own in each]
            draws = matched.coordinates(matched.at(np.concatenate(filled)))
            yield distance_ratios(draws.reshape(len(filled), -1, matched.size), truth, prob)

    # The error of the log of a χ² quantile that is estimated from the resamples.
    radius = scipy.stats.chi2.ppf(prob, matched.size)
    error = np.sqrt(prob * (1 - prob) / resamples) / (
        radius * scipy.stats.chi2.pdf(radius, matched.size)
    )

    def measure(eta: float) -> dict[str, float]:
        setting.spread(eta)  # It shows in the plot, and the resamples' chains start from its draws.
        found = np.concatenate([np.empty(0), *ratios(eta)])
        failures.append(resamples - len(found))
        if failures[-1] > MAX_FAILURES * resamples:
            raise ValueError(f"{_failed(failures[-1], resamples)} Use method='dp'.")
        # A ratio grows in proportion to η, so their quantile tells how far η is off.
        return {
            "step": -np.log(np.quantile(found, prob, method="weibull")),
            "error": error,
            "coverage": (found <= 1).mean(),
            "resamples": len(found),
        }

    choice = iterate(measure, gibbs.natural_eta, within=0.5)
    if failures[-1]:
        message = f"{_failed(failures[-1], resamples)} They are left out, so eta may be too large."
        warn(message)
    return choice


def resample(units: Units, rng: np.random.Generator, size: int) -> NDArray:
    """The rows' weights in bootstrap resamples of the units, within each stratum."""
    masses = np.zeros((size, len(units.counts)))
    for stratum in np.unique(units.unit_strata[units.counts > 0]):
        members = np.flatnonzero(units.unit_strata == stratum)
        total = units.counts[members].sum()
        masses[:, members] = rng.multinomial(round(total), units.counts[members] / total, size)
    return units.spread(masses)


def distance_ratios(draws: NDArray, point: NDArray, prob: float) -> NDArray:
    """For draws (sets, draws, p), a point's squared distance over that of the credible ellipsoid.

    One half of the draws gives the shape and the other the radius, and then they swap: draws lie
    too deep inside an ellipsoid that was fitted to themselves.
    """
    ratios, halves = [], np.split(draws, 2, axis=1)
    for own, other in (halves, halves[::-1]):
        shape = walkers.Proposal.fitted(own, np.ones(len(draws)))
        radius = np.quantile((shape.whiten(other) ** 2).sum(axis=2), prob, axis=1, method="weibull")
        ratios.append((shape.whiten(np.tile(point, (len(draws), 1))) ** 2).sum(axis=1) / radius)
    return np.mean(ratios, axis=0)


def _failed(failures: int, resamples: int) -> str:
    return (
        f"{failures} of {resamples} resamples have no minimum, or a posterior that could not be "
        "sampled. A resample may lack a rare level, or have separated classes."
    )
