"""The pointwise log-likelihood of a loss term, and ArviZ's leave-one-out estimates from it."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from pymc.model.transform.optimization import freeze_dims_and_data
from scipy.special import logsumexp

import pymc_lossbayes as lb
from pymc_lossbayes._compat import groups_of, inference_data, set_group
from tests.support import UNCOMPILED, data, regression, sample, values

DESIGN, OUTCOMES = data(60)
Y = OUTCOMES["real"]


def pointwise(idata, model, name="y", match="not comparable"):
    with pytest.warns(UserWarning, match=match):
        lb.compute_log_likelihood(idata, model=model)
    return idata.log_likelihood[name].values[0]


def loo(idata):
    """Each row's expected log predictive density, and its Pareto k."""
    result = az.loo(idata, pointwise=True)
    rows = result.elpd_i if hasattr(result, "elpd_i") else result.loo_i
    return rows.values, result.pareto_k.values


def squares(idata):
    return (Y - values(idata, "b") @ DESIGN.T) ** 2


def test_a_calibrated_result_is_scored_at_its_own_eta():
    model = regression(lb.losses.squared, DESIGN, Y)
    step = {"nuts_sampler": "pymc", "compute_convergence_checks": False, "progressbar": False}
    fit = lb.calibrate_eta(
        model=model, draws=10, tune=30, chains=1, random_seed=0, **step, **UNCOMPILED
    )
    found = pointwise(fit.idata, model, match=f"recorded eta={fit.eta:.4g}")
    np.testing.assert_allclose(found, -fit.eta * squares(fit.idata))


def test_the_models_eta_counts_only_without_a_record():
    model = regression(lb.losses.squared, DESIGN, Y, eta=0.3)
    idata = sample(model)
    lb.set_eta(5, model=model)
    for changed in (model, freeze_dims_and_data(model)):
        np.testing.assert_allclose(pointwise(idata, changed), -0.3 * squares(idata))
    bare = inference_data({"posterior": groups_of(idata)["posterior"]})
    np.testing.assert_allclose(pointwise(bare, model, match="current eta"), -5 * squares(idata))
    set_group(bare, "constant_data", xr.Dataset({"y_eta": ("run", [0.3, 0.4])}))
    with pytest.raises(ValueError, match="2 values of eta"):
        lb.compute_log_likelihood(bare, model=model)


def test_each_term_of_a_named_model_has_its_own_record():
    with pm.Model("m") as model:
        mean = pm.Normal("mean")
        lb.LossLikelihood("y", lb.losses.squared, mean, observed=Y, eta=0.3)
        lb.LossLikelihood("z", lb.losses.squared, mean, observed=2 * Y, eta=0.1)
        idata = sample(model)
        lb.set_eta(7, name="y")
        lb.set_eta(9, name="z")
    draws = values(idata, "m::mean")
    np.testing.assert_allclose(pointwise(idata, model, "m::y"), -0.3 * (Y - draws) ** 2)
    np.testing.assert_allclose(pointwise(idata, model, "m::z"), -0.1 * (2 * Y - draws) ** 2)


@pytest.mark.parametrize("case", ["hinge", "saturated", "weightless"])
def test_loo_runs_where_a_rows_loss_is_constant(case):
    x = np.array([0.1, 0.2, -0.3, 50.0])
    draws = np.random.default_rng(0).normal(1, 0.1, size=(1000, 1))
    loss, weights, expected = {
        "hinge": (lb.losses.hinge, None, np.maximum(0, 1 - draws * x)),
        "saturated": (
            lambda y, mu: pm.math.minimum((y - mu) ** 2, 9),
            None,
            np.minimum((1 - draws * x) ** 2, 9),
        ),
        "weightless": (lb.losses.squared, [1, 1, 1, 0], (1 - draws * x) ** 2 * [1, 1, 1, 0]),
    }[case]
    with pm.Model() as model:
        lb.LossLikelihood("y", loss, pm.Normal("b") * x, observed=np.ones(4), weights=weights)
    idata = inference_data({"posterior": xr.Dataset({"b": (("chain", "draw"), draws.T)})})
    np.testing.assert_allclose(pointwise(idata, model), -expected, atol=1e-9)
    rows, pareto_k = loo(idata)
    np.testing.assert_allclose(rows, np.log(1000) - logsumexp(expected, axis=0), atol=1e-3)
    assert rows[3] == pytest.approx(-expected[0, 3], abs=1e-9)
    assert pareto_k[3] < 0


def test_under_one_eta_loo_gives_each_model_its_exact_score():
    """Under a flat prior and squared loss, the posterior without a row is a known normal."""
    eta = 0.2
    rng = np.random.default_rng(0)
    for design in (DESIGN[:, :1], DESIGN):
        model = regression(lb.losses.squared, design, Y, prior=pm.Flat)
        lb.set_eta(eta, model=model)
        inverse = np.linalg.inv(design.T @ design)
        centre = inverse @ design.T @ Y
        draws = rng.multivariate_normal(centre, inverse / (2 * eta), size=(1, 8000))
        idata = inference_data({"posterior": xr.Dataset({"b": (("chain", "draw", "k"), draws)})})
        pointwise(idata, model)
        rest = 1 - np.diag(design @ inverse @ design.T)
        exact = np.log(rest) / 2 - eta * (Y - design @ centre) ** 2 / rest
        assert loo(idata)[0].sum() == pytest.approx(exact.sum(), abs=0.15)
