"""Statistics without a design matrix, under ``lb.bootstrap``."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

import pymc_lossbayes as lb
from benchmarks.coverage.study import Cell, Interval

#: A statistic, its data, the options that describe the sampling, and the true value.
Design = tuple[Callable[..., Any], list[NDArray], dict[str, Any], float]


def difference(y: NDArray, treated: NDArray, weights: NDArray) -> NDArray:
    """Compute the difference of two weighted means, for many draws."""
    return weights @ (y * treated) / (weights @ treated) - weights @ (y * ~treated) / (
        weights @ ~treated
    )


def trial(clusters: int, noise: float, rng: np.random.Generator) -> Design:
    """Three treated clusters, whose effects are `noise` times as variable as the others'."""
    cluster = np.repeat(np.arange(clusters), 10)
    treated = cluster < 3
    y = rng.normal(size=clusters)[cluster] * np.where(treated, noise, 1) + rng.normal(
        size=len(cluster)
    )
    return difference, [y, treated], {"cluster": cluster, "vectorized": True}, 0.0


def gini(rng: np.random.Generator) -> Design:
    """Lognormal incomes."""
    truth = 2 * stats.norm.cdf(0.8 / np.sqrt(2)) - 1
    return lb.statistics.gini, [rng.lognormal(0, 0.8, 100)], {}, truth


def auc(rng: np.random.Generator) -> Design:
    """Normal scores, which are one sd higher in the cases."""
    label = np.arange(150) < 15
    return lb.statistics.auc, [label, rng.normal(label)], {}, stats.norm.cdf(0.5**0.5)


def median(rng: np.random.Generator) -> Design:
    """A skewed sample."""
    return lb.statistics.Quantile(0.5), [rng.lognormal(0, 1, 50)], {}, 1.0


def serial_median(rng: np.random.Generator) -> Design:
    """An AR(1) series, whose blocks of time must be chosen for a step function."""
    y = np.convolve(rng.normal(size=439), 0.7 ** np.arange(40), "valid")
    return lb.statistics.Quantile(0.5), [y], {"time": np.arange(400)}, 0.0


def survival(rng: np.random.Generator) -> Design:
    """Exponential lifetimes, of which a third are censored."""
    lifetime, censoring = rng.exponential([[1], [2]], (2, 60))
    data = [np.minimum(lifetime, censoring), lifetime < censoring]
    return lb.statistics.Survival(1.0), data, {}, np.exp(-1)


def stratified(rng: np.random.Generator) -> Design:
    """A Gini coefficient from 12 strata of 3 clusters, with normal effects of both on the log."""
    cluster = np.repeat(np.arange(36), 8)
    centres = np.linspace(-1, 1, 12)
    y = np.exp(centres[cluster // 3] + rng.normal(0, 0.3, 36)[cluster] + rng.normal(0, 0.4, 288))
    # E|a − b| for two independent lognormals, whose logs each have an sd of 0.5.
    gap = centres[:, None] - centres
    excess = np.exp(centres[:, None]) * (2 * stats.norm.cdf((gap + 0.25) / 0.5**0.5) - 1)
    truth = excess.mean() / np.exp(centres).mean()
    return lb.statistics.gini, [y], {"cluster": cluster, "strata": cluster // 3}, truth


def run(design: Callable[[np.random.Generator], Design], seed: int) -> dict[str, Interval]:
    """Return the corrected interval of one replicate."""
    statistic, data, options, truth = design(np.random.default_rng(seed))
    settings = {"chains": 1, "cores": 1, "random_seed": seed, "progressbar": False}
    idata = lb.bootstrap(statistic, *data, correction="t", **options, **settings)
    return {'`correction="t"`': Interval.of(idata.posterior["statistic"].values, truth)}


CELLS = [
    Cell(name, partial(run, design), 4000 if design is gini else 1000)
    for name, design in {
        "difference of means, 6 clusters": partial(trial, 6, 1),
        "difference of means, 3 noisier treated clusters of 20": partial(trial, 20, 2),
        "Gini of a lognormal, σ = 0.8, n = 100": gini,
        "AUC, 15 cases in 150": auc,
        "median of a lognormal, n = 50": median,
        "Kaplan–Meier survival, n = 60": survival,
        "Gini, 12 strata of 3 clusters": stratified,
        "median of an AR(1), ρ = 0.7, T = 400": serial_median,
    }.items()
]
