"""Quantile regression and the cross-validated lasso, against R."""

import itertools
from collections.abc import Iterator

import numpy as np

import pymc_lossbayes as lb
from benchmarks import r_peers
from benchmarks.harness import (
    Row,
    faster,
    in_turns,
    per_draw,
    regression,
    regression_data,
    sample,
    skipped,
    timer,
)
from pymc_lossbayes.engine.solvers.lasso import cross_validated_lasso, lambda_grid


def rows() -> Iterator[Row]:
    """The rows of this group."""
    yield from median()
    yield lasso()


def median() -> Iterator[Row]:
    """Median regression at n = 2,000 and p = 10."""
    job = "median regression, against R's"
    if reason := r_peers.missing("quantreg"):
        yield skipped(f"{job} quantreg", reason)
        return
    design, outcome, _ = regression_data(2000, 10)
    model = regression(lb.losses.Quantile(0.5), design, outcome)
    saved = sample(model, 300, save_weights=True)
    weights = saved.dp_draws["weights"].values[0]
    loop = r_peers.time_rq_fn(design, outcome, weights)
    mine, theirs = (
        (weights * abs(outcome - fits @ design.T)).sum(axis=1)
        for fits in (saved.posterior["b"].values[0], loop.coefficients)
    )
    if (mine > theirs * (1 + 1e-12)).any():
        raise SystemExit(f"{job} rq.wfit: some draw of ours has the larger loss.")
    ours, interior_point, pwxy = in_turns(
        per_draw(model),
        lambda: r_peers.time_rq_fn(design, outcome, weights).seconds,
        lambda: r_peers.time_boot_rq_pwxy(design, outcome, 1000).seconds,
        rounds=3,
    )
    yield faster(f'{job} `rq.wfit(method="fn")`', ours, interior_point, 10)
    yield faster(f"{job} `boot.rq` with `pwxy`", ours, pwxy, 3)


def lasso() -> Row:
    """20 covariates and their pairwise products at n = 100, with the same folds and λ grid."""
    job = "cross-validated logistic lasso, 210 columns, against R's `cv.glmnet`"
    if reason := r_peers.missing("glmnet"):
        return skipped(job, reason)
    rng, draws = np.random.default_rng(0), 40
    x = rng.standard_normal((100, 20))
    design = np.column_stack([x, *(a * b for a, b in itertools.combinations(x.T, 2))])
    labels = (rng.logistic(size=100) < x[:, :4] @ [1.0, -1.0, 0.5, 0.5]).astype(float)
    weights = rng.dirichlet(np.ones(100), draws)
    folds = rng.permuted(np.tile(np.arange(100) % 10, (draws, 1)), axis=1)
    grid = lambda_grid(design, labels, np.ones(100))
    times = in_turns(
        timer(lambda: cross_validated_lasso(design, labels, weights, folds, lambdas=grid), draws),
        lambda: r_peers.time_cv_glmnet(design, labels, weights, folds, grid).seconds,
        rounds=3,
    )
    return faster(job, *times, 5)
