import tracemalloc

import numpy as np
import pymc as pm
import pytest

import pymc_lossbayes as lb
from tests.support import assert_same_draws, data, least_squares, regression, sample, saved, values


def peak_bytes(function):
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_factor_with_500_levels_builds_no_dense_design():
    n, rng = 40_000, np.random.default_rng(0)
    level, x, y = rng.integers(500, size=n), rng.normal(2000, 5, n), rng.standard_normal(n)
    with pm.Model() as model:
        lb.LossLikelihood(
            "y",
            lb.losses.squared,
            pm.Normal("u", shape=500)[level] + pm.Normal("b") * x,
            observed=y,
        )
    idata, peak = peak_bytes(lambda: sample(model, 8))
    assert peak < 8 * n * 500 / 2

    def within(w):
        x_mean, y_mean = (np.bincount(level, w * item) / np.bincount(level, w) for item in (x, y))
        (slope,) = least_squares((x - x_mean[level])[:, None], y - y_mean[level], w)
        return [slope, *(y_mean - slope * x_mean)]

    assert_same_draws(values(idata, "b", "u"), [within(w) for w in saved(idata)])


def test_a_wide_dense_design_builds_no_table_of_pairs():
    design, outcomes = data(1000, 150)
    idata, peak = peak_bytes(
        lambda: sample(regression(lb.losses.squared, design, outcomes["real"]), 10)
    )
    assert peak < 8 * 1000 * 150**2 / 4
    assert_same_draws(
        values(idata, "b"), [least_squares(design, outcomes["real"], w) for w in saved(idata)]
    )


def test_memory_does_not_grow_with_draws_times_rows():
    design, outcomes = data(5000)
    model = regression(lb.losses.logistic, design, outcomes["labels"])
    _, peak = peak_bytes(lambda: sample(model, 4000, save_weights=False))
    assert peak < 8 * 4000 * 5000 / 4


def test_the_limits_are_refused_with_an_estimate():
    level = np.arange(200_000) % 6000
    for levels, loss, message in (
        (6000, lb.losses.absolute, "6,000 parameters.*0.3 GB.*has kinks"),
        (600, lb.losses.absolute, "120,000,000 entries.*Huber"),
    ):
        with pm.Model() as model:
            lb.LossLikelihood("y", loss, pm.Flat("u", shape=levels)[level % levels], observed=level)
        with pytest.raises(ValueError, match=message):
            sample(model)
