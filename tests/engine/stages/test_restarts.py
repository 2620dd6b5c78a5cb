import numpy as np
import pymc as pm
import pytest
from sklearn.mixture import GaussianMixture
from statsmodels.robust.norms import TukeyBiweight

import pymc_lossbayes as lb
from tests.support import UNCOMPILED, data, regression, sample, saved, values

RNG = np.random.default_rng(0)


def test_each_draw_keeps_its_deepest_minimum():
    y = np.concatenate([RNG.normal(0, 0.3, 21), RNG.normal(8, 0.3, 19)])
    model, grid = regression(lb.losses.Tukey(2), np.ones((40, 1)), y), np.linspace(-1, 9, 20_001)
    with pytest.warns(UserWarning, match="starts disagree"):
        idata = sample(model, 60, restarts=3)
    best = grid[np.argmin(saved(idata) @ TukeyBiweight(2).rho(y[:, None] - grid), axis=1)]
    np.testing.assert_allclose(values(idata, "b")[:, 0], best, atol=grid[1] - grid[0])
    assert 0.2 < (best > 4).mean() < 0.6


def test_outliers_with_leverage_do_not_capture_the_fit():
    x = np.concatenate([RNG.uniform(0, 5, 70), RNG.normal(30, 0.1, 20)])
    y = np.where(x < 10, 100 + 2 * x, 60) + RNG.normal(0, 0.2, 90)
    model = regression(lb.losses.Tukey(1), np.vander(x, 2), y)
    clean = np.polyfit(x[:70], y[:70], 1)
    np.testing.assert_allclose(lb.find_minimum(model=model, restarts=2)["b"], clean, atol=0.03)


def test_a_single_minimum_brings_no_warning_and_no_change():
    design, outcomes = data()
    model = regression(lb.losses.logistic, design, outcomes["labels"])
    np.testing.assert_array_equal(
        values(sample(model, restarts=2), "b"), values(sample(model), "b")
    )


def test_a_mixture_leaves_its_symmetric_start():
    y = np.concatenate([RNG.normal(-2, 1, 60), RNG.normal(3, 1, 40)])
    with pm.Model():
        means = pm.Normal("mu", 0, 3, shape=2)
        pm.NormalMixture(
            "y", pm.Dirichlet("w", np.ones(2)), means, pm.HalfNormal("sigma"), observed=y
        )
        found = lb.find_minimum(**UNCOMPILED)
    peer = GaussianMixture(2, covariance_type="tied", tol=1e-14, reg_covar=0, random_state=0).fit(
        y[:, None]
    )
    np.testing.assert_allclose(np.sort(found["mu"]), np.sort(peer.means_[:, 0]), rtol=1e-6)
    np.testing.assert_allclose(np.sort(found["w"]), np.sort(peer.weights_), rtol=1e-6)
