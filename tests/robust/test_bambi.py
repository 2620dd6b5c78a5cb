"""Draws of Bambi's models, in Bambi's form and in PyMC's, and with stored predictions."""

import bambi as bmb
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_lossbayes as lb
from pymc_lossbayes._compat import groups_of, inference_data, report_as_bambi
from tests.robust.exact import robustify
from tests.support import sample

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({"x": RNG.normal(5, 1, 600), "f": RNG.choice(list("abc"), 600)})
FRAME["y"] = FRAME["x"] + RNG.normal(size=600)
FRAME["k"] = RNG.choice(list("uvw"), 600)
FRAME["rating"] = pd.Categorical(
    np.digitize(FRAME["x"] + RNG.logistic(size=600), [4, 6]), ordered=True
)


def posterior(idata):
    return groups_of(idata)["posterior"]


def from_pymc(model, seed=0):
    """Draws as from pm.sample. For a right model, the bootstrap is the posterior in large data."""
    model.build()
    inner = model.backend.model
    draws = posterior(
        sample(inner, 400, var_names=[rv.name for rv in inner.free_RVs], random_seed=seed)
    )
    return inference_data({"posterior": draws.drop_attrs().assign_attrs(inference_library="pymc")})


def from_bambi(model, idata):
    return inference_data({"posterior": report_as_bambi(model, posterior(idata))})


@pytest.fixture(scope="module")
def line():
    model = bmb.Model("y ~ x", FRAME)
    return model, from_pymc(model)


def test_either_form_of_the_draws_gives_one_result(line):
    model, raw = line
    expected = robustify(raw, model.backend.model)
    xr.testing.assert_allclose(posterior(robustify(raw, model)), posterior(expected))
    fit = from_bambi(model, raw)
    xr.testing.assert_allclose(
        *map(posterior, (robustify(fit, model), from_bambi(model, expected)))
    )
    with (
        pytest.warns(UserWarning, match="Pass the Bambi model itself"),
        pytest.raises(ValueError, match="not from this model's posterior"),
    ):
        robustify(fit, model.backend.model)


def test_a_reference_may_be_in_the_other_form(line):
    model, raw = line
    reference = from_pymc(model, seed=1)
    fit, reported = from_bambi(model, raw), from_bambi(model, reference)
    for idata, same, other in (raw, reference, reported), (fit, reported, reference):
        xr.testing.assert_allclose(
            *(posterior(lb.adjust_posterior(idata, x, model=model)) for x in (same, other))
        )
    with pytest.warns(UserWarning, match="reference comes from a Bambi model"):
        lb.adjust_posterior(raw, reported, model=model.backend.model)


def test_predictions_for_other_data_are_refused(line):
    model, raw = line
    idata, other = from_bambi(model, raw), FRAME.assign(x=8.0)
    for data in (other, other[:7]):
        model.predict(idata, data=data)
        with pytest.raises(ValueError, match=r"predictions of 'mu'.*del idata.posterior\['mu'\]"):
            robustify(idata, model)
    del idata.posterior["mu"]
    robust = robustify(idata, model)
    model.predict(robust, data=other)
    expected = np.polyval(np.polyfit(FRAME["x"], FRAME["y"], 1), 8)
    mu = robust.posterior["mu"]
    assert float(mu.mean()) == pytest.approx(expected, abs=4 * float(mu.std()) / np.sqrt(400))


@pytest.mark.parametrize(
    ("formula", "family"), [("k ~ f", "categorical"), ("rating ~ 0 + I(x - 5)", "cumulative")]
)
def test_families_with_classes_and_their_predictions(formula, family):
    model = bmb.Model(formula, FRAME, family=family)
    raw = from_pymc(model)
    expected = from_bambi(model, robustify(raw, model.backend.model))
    idata = from_bambi(model, raw)
    for item in (idata, expected):
        model.predict(item)
    xr.testing.assert_allclose(posterior(robustify(idata, model)), posterior(expected))


@pytest.mark.parametrize("column", ["tz_offset", "mu_offset"])
def test_a_column_may_be_named_like_an_offset(column):
    model = bmb.Model(f"y ~ {column}", FRAME.rename(columns={"x": column}))
    found = lb.find_minimum(model=model)
    expected = np.polyfit(FRAME["x"], FRAME["y"], 1)
    np.testing.assert_allclose([found[column], found["Intercept"]], expected, atol=1e-5)
