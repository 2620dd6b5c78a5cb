"""Treatment effects from a data frame, against loops of statsmodels, cv.glmnet and DoubleML."""

import itertools
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import doubleml
import formulaic
import numpy as np
import pandas as pd
import statsmodels.api as sm
from numpy.typing import NDArray
from scipy.special import expit

import pymc_lossbayes as lb
from benchmarks import many_levels, r_peers
from benchmarks.coverage.causal import FORESTS, LINEAR
from benchmarks.harness import Row, Timer, check_agreement, faster, in_turns, skipped, timer, within
from benchmarks.smooth import statsmodels_logistic
from examples import nhefs
from examples.paper import generators
from pymc_lossbayes.engine.solvers.lasso import lambda_grid

#: A peer's time for each draw is measured on this many.
PEER_DRAWS = 100
QUIET = {"chains": 1, "cores": 1, "random_seed": 0, "progressbar": False}


def rows() -> Iterator[Row]:
    """The rows of this group."""
    study = nhefs.nhefs()
    formulas = f"wt82_71 ~ {study.confounders}", f"qsmk ~ {study.confounders}"
    ours = timer(lambda: regress(study.data, *formulas, 4000))
    yield faster("NHEFS, 4,000 draws", *in_turns(ours, two_fits(study.data, *formulas, 4000)), 20)

    rng, formulas = np.random.default_rng(0), ("y ~ x1 + x2 + x4", "d ~ u1 + x2 + x3")
    frames = [generators.example1(rng, 500) for _ in range(8)]
    peer = two_fits(frames.pop(), *formulas, 1000)
    times = in_turns(timer(lambda: regress(frames.pop(), *formulas, 1000)), peer)
    job = "a treatment effect on new data, n = 500, 1,000 draws, formulas included"
    yield faster(job, *times, 10)
    yield lasso()
    yield binary_outcome(study)
    yield learners()
    yield from many_levels.rows()


def regress(data: pd.DataFrame, outcome: str, treatment: str, draws: int, **options: Any) -> Any:
    """The whole public call, on one core."""
    options |= QUIET
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Poor overlap")
        return lb.causal.ps_regression(data, outcome, treatment, draws=draws, **options)


def two_fits(data: pd.DataFrame, outcome: str, treatment: str, draws: int) -> Timer:
    """The time of so many pairs of statsmodels fits, given designs, weights and a warm start."""
    saved = regress(data, outcome, treatment, PEER_DRAWS, save_weights=True)
    weights = saved.dp_draws["weights"].values[0]
    y, d = (saved.observed_data[name].values for name in ("outcome", "treatment"))
    confounders, predictors = (
        np.asarray(formulaic.model_matrix(text.partition("~")[2], data), float)
        for text in (outcome, treatment)
    )
    start = statsmodels_logistic(predictors, d, np.full(len(d), 1 / len(d)), None)

    def effect(w: NDArray) -> float:
        scores = expit(predictors @ statsmodels_logistic(predictors, d, w, start))
        return sm.WLS(y, np.column_stack([d, scores, confounders]), weights=w).fit().params[0]

    def loop() -> NDArray:
        return np.array([effect(w) for w in weights])

    check_agreement("statsmodels", saved.posterior["ate"].values[0], loop())
    one_draw = timer(loop, per=PEER_DRAWS)
    return lambda: draws * one_draw()


def lasso() -> Row:
    """Example 2. glmnet gets each draw's weights and default grid, and fits no outcome."""
    job = "Example 2, n = 100, 1,000 draws, against as many `cv.glmnet` calls"
    if reason := r_peers.missing("glmnet"):
        return skipped(job, reason)
    rng, names = np.random.default_rng(0), [f"x{j}" for j in range(1, 21)]
    data, treatment = generators.example2(rng, 100), f"d ~ ({' + '.join(names)})**2"
    ours = partial(regress, data, "y ~ 1", treatment, propensity="lasso")
    weights = ours(PEER_DRAWS, save_weights=True).dp_draws["weights"].values[0]
    x, labels = data[names].to_numpy(), data["d"].to_numpy(float)
    design = np.column_stack([x, *(a * b for a, b in itertools.combinations(x.T, 2))])
    folds = rng.permuted(np.tile(np.arange(100) % 10, (PEER_DRAWS, 1)), axis=1)
    grids = np.array([lambda_grid(design, labels, w) for w in weights])
    times = in_turns(
        timer(partial(ours, 1000)),
        lambda: 1000 * r_peers.time_cv_glmnet(design, labels, weights, folds, grids).seconds,
        rounds=2,
    )
    return faster(job, *times, 5)


def binary_outcome(study: nhefs.Analysis) -> Row:
    """The whole default call. The loop gets designs, weights and warm starts, and finds the ATE."""
    formulas = f"death ~ {study.confounders}", f"qsmk ~ {study.confounders}"
    ours = partial(lb.causal.aipw, study.data, *formulas, **QUIET)
    saved = ours(draws=PEER_DRAWS, correction=None, save_weights=True)
    weights = saved.dp_draws["weights"].values[0]
    y, d = (saved.observed_data[name].values for name in ("outcome", "treatment"))
    x = np.asarray(formulaic.model_matrix(study.confounders, study.data), float)
    fits = [(x, d), (np.column_stack([x, d]), y)]
    starts = [statsmodels_logistic(*fit, np.full(len(d), 1 / len(d)), None) for fit in fits]

    def effect(w: NDArray) -> float:
        gamma, beta = (statsmodels_logistic(*a, w, b) for a, b in zip(fits, starts, strict=True))
        scores = expit(x @ gamma)
        untreated = expit(x @ beta[:-1])
        treated = expit(x @ beta[:-1] + beta[-1])
        return (
            w @ (treated - untreated)
            + np.average(y - treated, weights=w * d / scores)
            - np.average(y - untreated, weights=w * (1 - d) / (1 - scores))
        )

    def loop() -> NDArray:
        return np.array([effect(w) for w in weights])

    check_agreement("statsmodels", saved.posterior["ate"].values[0], loop())
    whole, one_draw = in_turns(timer(partial(ours, draws=4000)), timer(loop, per=PEER_DRAWS))
    return faster("`aipw` on NHEFS, a binary outcome, 4,000 draws", whole, 4000 * one_draw, 20)


def learners() -> Row:
    """Both get the same forests and splits. DoubleML gives an estimate and its standard error."""
    data = generators.example1(np.random.default_rng(0), 500).drop(columns="u1")
    ours = partial(lb.causal.aipw, data, *LINEAR, draws=4000, **FORESTS, **QUIET)
    splits = [
        [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in np.unique(folds)]
        for folds in ours().constant_data["fold"].values
    ]

    def peer() -> None:
        model = doubleml.DoubleMLIRM(
            doubleml.DoubleMLData(data, "y", "d"),
            FORESTS["regressor"],
            FORESTS["propensity"],
            normalize_ipw=True,
            draw_sample_splitting=False,
        )
        model.set_sample_splitting(splits).fit()

    job = "`aipw` with forests of 40 trees, n = 500, 4,000 draws, against DoubleML's fit"
    return within(job, *in_turns(timer(ours), timer(peer), rounds=3), 1.2)
