"""With many rows, one pass over them gives a draw as accurately as several do with few."""

import numpy as np
import pytest
from scipy import special

import pymc_lossbayes as lb
from tests.support import regression, sample, values

#: Each loss, with its mean function, that function's slope, and its value by row.
FAMILIES = {
    "logistic": (
        lb.losses.logistic,
        special.expit,
        lambda mean: mean * (1 - mean),
        lambda y, score: np.logaddexp(0, score) - y * score,
    ),
    "poisson": (lb.losses.poisson, np.exp, lambda mean: mean, lambda y, x: np.exp(x) - y * x),
}


def draws_and_exact_ones(family, design):
    loss, mean_of, slope_of, _ = FAMILIES[family]
    rng = np.random.default_rng(1)
    mean = mean_of(np.tanh(design) @ [0.3, -0.5, 0.4])
    y = rng.binomial(1, mean) if family == "logistic" else rng.poisson(mean)
    idata = sample(regression(loss, design, y), 32, save_weights=True)
    weights = idata.dp_draws["weights"].values.reshape(-1, len(y))
    exact = values(idata, "b").copy()
    for b, w in zip(exact, weights, strict=True):
        for _ in range(2):
            mean = mean_of(design @ b)
            hessian = (design.T * w * slope_of(mean)) @ design
            b -= np.linalg.solve(hessian, (w * (mean - y)) @ design)
    losses = (weights * FAMILIES[family][3](y, exact @ design.T)).sum(axis=1)
    return idata, exact, losses


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("column", ["normal", "rare"])
def test_draws_on_many_rows_are_exact(family, column):
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(30_000), rng.standard_normal((30_000, 2))])
    if column == "rare":  # The cubic model is poor along a column that few rows inform.
        design[:, 2] = np.arange(len(design)) < 60
    idata, exact, losses = draws_and_exact_ones(family, design)
    assert np.max(np.abs(values(idata, "b") - exact) / exact.std(axis=0)) < 1e-5
    # The reported loss may differ from the weighted mean by a factor, which all draws share.
    assert np.ptp(idata.sample_stats["loss"].values.ravel() / (len(design) * losses)) < 1e-12
    # The cubic model is the first iteration, and each pass over the rows is one more.
    passes = idata.sample_stats["n_iter"].values - 1
    assert np.median(passes) == 1 if column == "normal" else np.median(passes) > 1
