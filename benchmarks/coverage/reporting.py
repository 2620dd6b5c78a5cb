"""Simultaneous bands, and the intervals of ``lb.compare``."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

import pymc_lossbayes as lb
from benchmarks.coverage.study import Cell, Interval
from benchmarks.harness import regression, sample


def band(idata: Any, truth: NDArray) -> dict[str, Interval]:
    """Count the true values outside each band. A band covers if that count is 0."""
    found = {}
    for name, simultaneous in (("simultaneous band", True), ("all pointwise intervals", False)):
        table = lb.summary(idata, simultaneous=simultaneous)
        inside = (table["lower"] <= truth) & (truth <= table["upper"])
        found[name] = Interval(0, 0, np.nan, int((~inside).sum()))
    return found


def coefficients(n: int, correction: str | None, seed: int) -> dict[str, Interval]:
    """Simulate ten coefficients of correlated columns, under heteroskedastic noise."""
    rng = np.random.default_rng(seed)
    design = rng.standard_normal((n, 10)) + 0.7 * rng.standard_normal((n, 1))
    design[:, 0] = 1
    truth = np.linspace(-1, 1, 10)
    y = design @ truth + rng.standard_normal(n) * (1 + np.abs(design[:, 1]) / 2)
    model = regression(lb.losses.squared, design, y)
    return band(sample(model, 4000, correction=correction, random_seed=seed), truth)


def survival(n: int, correction: str | None, seed: int) -> dict[str, Interval]:
    """Simulate a Kaplan–Meier curve at 20 times, where survival falls from 90% to 20%."""
    rng = np.random.default_rng(seed)
    lifetime, censoring = rng.weibull(1.5, n), rng.uniform(0, 3, n)
    truth = np.linspace(0.9, 0.2, 20)
    idata = lb.bootstrap(
        lb.statistics.Survival((-np.log(truth)) ** (1 / 1.5)),
        np.minimum(lifetime, censoring),
        lifetime <= censoring,
        correction=correction,
        cores=1,
        random_seed=seed,
        progressbar=False,
    )
    return band(idata, truth)


def comparison(
    n: int, slopes: list[float], columns: tuple[slice, slice], size: int, seed: int
) -> dict[str, Interval]:
    """Compare two least-squares fits to some of the columns, in clusters of `size` rows.

    The truth is the difference between the two fitted models' mean squared errors on new data.
    """
    rng = np.random.default_rng(seed)
    cluster = np.arange(n) // size
    # Half of the variance of each column, and of the noise, is shared within a cluster.
    parts = rng.standard_normal((2, n, len(slopes) + 1)) / np.sqrt(2)
    values = parts[0] + parts[1, cluster]
    design, y = values[:, 1:], values[:, 1:] @ slopes + values[:, 0]
    models, risks = {}, []
    for name, chosen in zip("ab", columns, strict=True):
        own = np.column_stack([np.ones(n), design[:, chosen]])
        models[name] = regression(lb.losses.squared, own, y)
        intercept, *fit = np.linalg.lstsq(own, y, rcond=None)[0]
        errors = np.array(slopes, float)
        errors[chosen] -= fit
        risks.append(1 + intercept**2 + errors @ errors)
    options = {"draws": 1000, "cores": 1, "random_seed": seed, "progressbar": False}
    table = lb.compare(models, cluster=cluster if size > 1 else None, **options)
    worse = table.iloc[1] * (1 if table.index[1] == "a" else -1)
    low, high = sorted([worse["lower"], worse["upper"]])
    return {"difference": Interval(low, high, worse["difference"], risks[0] - risks[1])}


RIVALS, NESTED = (slice(1), slice(1, 2)), (slice(1), slice(None))

CELLS = [
    Cell("band: 10 coefficients, 1,000 rows", partial(coefficients, 1000, None)),
    Cell("band: 10 coefficients, 100 rows, t", partial(coefficients, 100, "t")),
    Cell("band: survival, 200 rows", partial(survival, 200, None)),
    Cell("compare: equally good rivals", partial(comparison, 200, [0.5, 0.5], RIVALS, 1)),
    Cell("compare: rivals, 30 clusters", partial(comparison, 300, [0.5, 0.5], RIVALS, 10)),
    Cell("compare: nested, a strong column", partial(comparison, 200, [1, 0.5], NESTED, 1)),
    Cell("compare: nested, a weak column", partial(comparison, 200, [1, 0.1], NESTED, 1)),
    Cell("compare: nested, a useless column", partial(comparison, 200, [1, 0], NESTED, 1)),
    Cell("compare: nested, 20 useless", partial(comparison, 200, [1, *20 * [0]], NESTED, 1)),
]
