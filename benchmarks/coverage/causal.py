"""Treatment effects, on the paper's Examples 1 and 3 and on variants of the first."""

from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

import pymc_lossbayes as lb
from benchmarks.coverage.study import Cell, Interval
from examples.paper.generators import example1, example3

#: A wrong model has x1 in place of u1, its absolute value.
WRONG_OUTCOME = "y ~ x1 + x2 + x4", "d ~ u1 + x2 + x3"
WRONG_SCORE = "y ~ u1 + x2 + x4", "d ~ x1 + x2 + x3"
LINEAR = "y ~ x1 + x2 + x3 + x4", "d ~ x1 + x2 + x3 + x4"

FORESTS = {
    "propensity": RandomForestClassifier(40, min_samples_leaf=10),
    "regressor": RandomForestRegressor(40, min_samples_leaf=3),
}
SPLINES = {
    "propensity": make_pipeline(SplineTransformer(), LogisticRegression()),
    "regressor": make_pipeline(SplineTransformer(n_knots=7), RidgeCV(np.logspace(-3, 1, 9))),
}


def risk(data: pd.DataFrame, treatment: Any) -> pd.Series:
    """The probability of an event."""
    return expit(0.5 + treatment - data.u1 - data.x2 - data.x4)


def binary(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """Example 1 with a logistic outcome."""
    data = example1(rng, n)
    return data.assign(y=rng.random(n) < risk(data, data.d))


@cache
def risks() -> dict[str, float]:
    """The effects among two million rows."""
    data = example1(np.random.default_rng(0), 2_000_000)
    treated = risk(data, 1).mean()
    untreated = risk(data, 0).mean()
    return {"ate": treated - untreated, "ratio": treated / untreated}


def clustered(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """Example 1 in 12 unequal clusters, each with an effect and an intercept of its own."""
    data = example1(rng, n)
    shares = rng.lognormal(0, 0.5, 12)
    site = rng.choice(12, n, p=shares / shares.sum())
    intercepts, effects = rng.normal(0, 0.5, (2, 12))
    return data.assign(site=site, y=data.y + intercepts[site] + effects[site] * data.d)


def replicate(
    estimator: Callable[..., Any],
    generate: Callable[[np.random.Generator, int], pd.DataFrame],
    n: int,
    formulas: tuple[str, str],
    truth: Callable[[], Mapping[str, float]],
    seed: int,
    **options: Any,
) -> dict[str, Interval]:
    """The intervals of one data set."""
    rng = np.random.default_rng(seed)
    options |= {"draws": 1000, "chains": 1, "cores": 1, "random_seed": rng, "progressbar": False}
    posterior = estimator(generate(rng, n), *formulas, **options).posterior
    return {name: Interval.of(posterior[name].values, x) for name, x in truth().items()}


one = partial(dict, ate=1.0)
three = partial(dict, ate=3.0)
aipw = partial(replicate, lb.causal.aipw)
example_1a = partial(aipw, example1, 500, WRONG_OUTCOME, one)
two_stages = partial(replicate, lb.causal.ps_regression, correction="t")

CELLS = [
    Cell(
        "aipw, Example 3 without its modifier, n = 500", partial(aipw, example3, 500, LINEAR, three)
    ),
    Cell(
        "ps_regression, wrong outcome, n = 20",
        partial(two_stages, example1, 20, WRONG_OUTCOME, one),
    ),
    Cell("aipw, wrong outcome, n = 500", example_1a),
    Cell("aipw, wrong score, n = 500", partial(aipw, example1, 500, WRONG_SCORE, one)),
    Cell("aipw, forests, 2 splits, n = 500", partial(example_1a, splits=2, **FORESTS), 200),
    Cell("aipw, spline learners, n = 500", partial(example_1a, **SPLINES), 200),
    Cell("aipw, binary, wrong outcome, n = 500", partial(aipw, binary, 500, WRONG_OUTCOME, risks)),
    Cell("aipw, binary, wrong score, n = 500", partial(aipw, binary, 500, WRONG_SCORE, risks)),
    Cell(
        "ps_regression, wrong outcome, n = 100",
        partial(two_stages, example1, 100, WRONG_OUTCOME, one),
    ),
    Cell(
        "aipw, 12 clusters, n = 500",
        partial(aipw, clustered, 500, WRONG_OUTCOME, one, cluster="site"),
    ),
]
