"""The group ``point_estimate`` holds the estimate under the data's own weights."""

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from sklearn.linear_model import LinearRegression

import pymc_lossbayes as lb
from pymc_lossbayes._compat import groups_of
from tests.support import data, least_squares, sample

pytestmark = pytest.mark.filterwarnings("ignore::pymc_lossbayes.CoverageWarning")

DESIGN, OUTCOMES = data(80)
Y = OUTCOMES["real"]
FRAME = pd.DataFrame({"x": DESIGN[:, 1] + 5, "d": OUTCOMES["labels"], "y": Y + 4})
QUIET = {"draws": 8, "chains": 1, "cores": 1, "random_seed": 0, "progressbar": False}


def test_it_is_weighted_least_squares_whatever_the_correction():
    weights = 1 + np.arange(80) % 3
    with pm.Model(coords={"term": list("abc")}) as model:
        b = pm.Normal("b", dims="term")
        pm.Deterministic("ratio", b[0] / b[2])
        pm.Deterministic("noisy", b[0] + pm.Normal.dist())
        pm.Normal("y", DESIGN @ b, pm.HalfNormal("sigma"), observed=Y)
    point = sample(model, 200, sampling_weights=weights, correction="t").point_estimate
    expected = least_squares(DESIGN, Y, weights)
    assert list(point.data_vars) == ["b", "sigma", "ratio"]
    assert point["b"].dims == ("term",)
    np.testing.assert_allclose(point["b"], expected, rtol=1e-6)
    np.testing.assert_allclose(point["ratio"], expected[0] / expected[2], rtol=1e-6)
    variance = np.average((Y - DESIGN @ expected) ** 2, weights=weights)
    np.testing.assert_allclose(point["sigma"], np.sqrt(variance), rtol=1e-6)


def test_bambi_has_the_intercept_of_the_uncentred_data():
    point = sample(bmb.Model("y ~ x", FRAME), var_names=["Intercept"]).point_estimate
    assert list(point.data_vars) == ["Intercept"]
    np.testing.assert_allclose(point["Intercept"], np.polyfit(FRAME.x, FRAME.y, 1)[1], rtol=1e-6)


def test_weighting_without_confounders_gives_the_difference_of_means():
    idata = lb.causal.ipw(FRAME, "y", "d ~ 1", var_names=["percent_change", "ate"], **QUIET)
    untreated, treated = FRAME.groupby("d").y.mean()
    point = idata.point_estimate
    assert list(point.data_vars) == ["percent_change", "ate"]
    np.testing.assert_allclose(point["ate"], treated - untreated, rtol=1e-6)
    np.testing.assert_allclose(point["percent_change"], 100 * (treated / untreated - 1), rtol=1e-6)


def test_splits_are_averaged():
    options = QUIET | {"draws": 600, "correction": None, "splits": 3}
    idata = lb.causal.aipw(FRAME, "y ~ x", "d ~ x", regressor=LinearRegression(), **options)
    point, posterior = (groups_of(idata)[name] for name in ("point_estimate", "posterior"))
    assert list(point.data_vars) == list(posterior.data_vars)
    assert "split" not in point.coords
    np.testing.assert_allclose(point["mean_treated"] - point["mean_untreated"], point["ate"])
    assert abs(point["ate"] - posterior["ate"].mean()) < 4 * posterior["ate"].std() / np.sqrt(600)
