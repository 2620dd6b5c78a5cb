"""The result behaves like that of pm.sample."""

import logging

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_lossbayes as lb
from pymc_lossbayes._compat import groups_of
from pymc_lossbayes.sampling.chunks import Job
from tests.support import UNCOMPILED, data, may_undercover, sample, values

DESIGN, OUTCOMES = data(50)


@pytest.fixture
def model():
    with pm.Model(coords={"term": ["one", "é", "a b"], "row": np.arange(50) + 100}) as model:
        design = pm.Data("design", DESIGN, dims=("row", "term"))
        mu = pm.Deterministic("mu", design @ pm.Normal("b", dims="term"), dims="row")
        pm.Normal("y", mu, pm.HalfNormal("sigma"), observed=OUTCOMES["real"], dims="row")
    return model


@may_undercover
def test_the_default_result_and_its_summary(model, caplog, capsys):
    with model, caplog.at_level(logging.INFO, logger="pymc"):
        idata = lb.sample_dp(random_seed=0)
    assert "priors give only shape, support and start" in caplog.text
    assert "4000/4000" in capsys.readouterr().err
    assert set(groups_of(idata)) == {
        "posterior",
        "sample_stats",
        "point_estimate",
        "degrees_of_freedom",
        "observed_data",
        "constant_data",
    }
    assert dict(idata.posterior.sizes) == {"chain": 4, "draw": 1000, "term": 3, "row": 50}
    assert set(idata.sample_stats.data_vars) == {"converged", "loss", "n_iter", "grad_norm"}
    assert idata.attrs["solver"] == idata.posterior.attrs["solver"] == "newton"
    np.testing.assert_allclose(values(idata, "mu"), values(idata, "b") @ DESIGN.T, atol=1e-12)
    np.testing.assert_array_equal(idata.constant_data["design"].sel(row=101), DESIGN[1])
    summary = az.summary(idata, var_names=["b", "sigma"])
    assert list(summary.index) == ["b[one]", "b[é]", "b[a b]", "sigma"]
    assert not summary.isna().any(axis=None)


@may_undercover
def test_netcdf_prediction_and_plots(model, tmp_path):
    idata = sample(model, 100, chains=2, alpha=2, base={"y": pm.Normal.dist(0, 3)})
    idata.to_netcdf(tmp_path / "result.nc")
    loaded = groups_of(az.from_netcdf(tmp_path / "result.nc"))
    for name, group in groups_of(idata).items():
        xr.testing.assert_identical(loaded[name], group)
    predicted = pm.sample_posterior_predictive(
        idata, model=model, random_seed=0, progressbar=False, **UNCOMPILED
    )
    standard = (predicted.posterior_predictive["y"] - idata.posterior["mu"]) / idata.posterior[
        "sigma"
    ]
    assert abs(standard.std() - 1) < 4 / np.sqrt(2 * standard.size)
    plt.close("all")
    az.plot_forest(idata, var_names=["b"])
    assert plt.get_fignums()
    plt.close("all")


@may_undercover
def test_seeds(model):
    first, again, other = (values(sample(model, random_seed=seed), "b") for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.isin(first, other).any()
    rng = np.random.default_rng(0)
    assert not np.isin(*(values(sample(model, random_seed=rng), "b") for _ in range(2))).any()


@may_undercover
def test_var_names(model):
    assert list(sample(model, var_names=["sigma"]).posterior.data_vars) == ["sigma"]
    assert list(lb.find_minimum(model=model)) == ["b", "sigma", "mu", "sigma_log__"]


@may_undercover
def test_the_model_and_its_generators_are_left_alone(model):
    base = pm.Normal.dist(0, 1)
    generators = [rv.owner.inputs[0].get_value(borrow=True) for rv in (*model.basic_RVs, base)]
    before = [rng.bit_generator.state for rng in generators], dict(model.named_vars)
    idata = sample(model, alpha=1, base={"y": base}, restarts=1)
    idata.constant_data["design"].values[:] = idata.observed_data["y"].values[0] = 0
    assert before == ([rng.bit_generator.state for rng in generators], dict(model.named_vars))
    np.testing.assert_array_equal(model["design"].get_value(), DESIGN)
    np.testing.assert_array_equal(model.rvs_to_values[model["y"]].data, OUTCOMES["real"])


@may_undercover
def test_ctrl_c_returns_the_finished_draws(model, monkeypatch):
    whole, solve, calls = values(sample(model, 2000), "b"), Job.__call__, iter(range(2))

    def interrupted(job, task):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return solve(job, task)

    monkeypatch.setattr(Job, "__call__", interrupted)
    with pytest.warns(UserWarning, match="Interrupted after 1,024 of 2,000 draws"):
        np.testing.assert_array_equal(values(sample(model, 500, chains=4), "b"), whole[:1024])
    with pytest.raises(KeyboardInterrupt):
        sample(model)
