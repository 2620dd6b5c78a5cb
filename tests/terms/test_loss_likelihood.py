import arviz as az
import cloudpickle
import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest

import pymc_lossbayes as lb
from tests.support import UNCOMPILED, assert_sd, may_undercover, sample, saved, values

Y = np.array([1.0, 0, 0, 1, 1, 1, 0, 1])


def location(observed=Y, loss=lb.losses.squared, **options):
    with pm.Model(coords={"row": list("abcdefgh")}) as model:
        lb.LossLikelihood("y", loss, pm.Normal("mu", 2, 0.5), observed=observed, **options)
    return model


def potential(model, mu=0.25):
    return model.compile_logp(model.potentials, mode="FAST_COMPILE")({model.value_vars[0].name: mu})


def assert_conjugate(idata, eta):
    precision = 1 / 0.5**2 + 2 * eta * len(Y)
    mean, draws = (2 / 0.5**2 + 2 * eta * Y.sum()) / precision, idata.posterior["mu"]
    assert abs(draws.mean() - mean) < 4 * az.mcse(idata)["mu"].item()
    assert abs(draws.std() - precision**-0.5) < 4 * draws.std() / np.sqrt(
        2 * az.ess(idata, method="sd")["mu"].item()
    )


def test_pm_sample_gives_the_gibbs_posterior_at_each_eta():
    with location():
        step = pm.NUTS()  # Compiled once, before η changes.
        for eta in (0.05, 1, 20):
            lb.set_eta(eta)
            options = {
                "chains": 2,
                "cores": 1,
                "progressbar": False,
                "compute_convergence_checks": False,
            }
            assert_conjugate(pm.sample(700, tune=200, step=step, random_seed=0, **options), eta)


def test_nutpie_gives_it_too_and_eta_changes_without_compiling():
    import nutpie

    compiled = nutpie.compile_pymc_model(location(eta=0.3))
    for eta, model in ((0.3, compiled), (5.0, compiled.with_data(y_eta=np.array(5.0)))):
        assert_conjugate(nutpie.sample(model, chains=2, cores=1, seed=0, progress_bar=False), eta)


def test_the_potential_is_minus_eta_times_the_weighted_sum_over_all_axes():
    observed, weights = np.column_stack([Y, 2 * Y]), np.arange(8)
    expected = -3 * weights @ ((observed - 0.25) ** 2).sum(axis=1)
    assert potential(location(observed, eta=3, weights=weights)) == pytest.approx(expected)


@pytest.mark.parametrize(
    "observed",
    [
        Y.astype("int8"),
        Y.astype(bool),
        Y.astype("float32"),
        Y.astype(object),
        Y.tolist(),
        pd.Series(Y, index=[7, 7, 3, 2, 9, 1, 0, 4]),
        pd.Series(Y, dtype="Int64"),
        pd.Series(Y, dtype="boolean"),
        pd.Series(Y, dtype="category"),
        pl.Series(Y.astype("uint8")),
        np.ma.array(Y),
    ],
    ids=lambda item: f"{type(item).__name__}-{getattr(item, 'dtype', '')}",
)
@may_undercover
def test_any_numeric_column_gives_the_float64_result(observed):
    expected = values(sample(location(eta=2.0), prior_weight=1), "mu")
    np.testing.assert_array_equal(
        values(sample(location(observed, eta=2), prior_weight=1), "mu"), expected
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observed": [1, np.nan, 2, np.inf]}, "observed of 'y' is missing.* in rows 1, 3"),
        ({"observed": np.ma.array([1, 2], mask=[0, 1])}, "observed of 'y' is masked in row 1"),
        ({"observed": pd.Series([1, None], dtype="Int64")}, "is missing.* in row 1"),
        ({"observed": pl.Series([True, None])}, "is missing.* in row 1"),
        ({"observed": ["1,5", "2"]}, "must hold real numbers.*1,5"),
        ({"observed": pd.Series(["1", "2"])}, "must hold real numbers"),
        ({"observed": []}, "has no rows"),
        ({"observed": 3.0}, "has no rows"),
        ({"eta": 0}, "eta of 'y' must be a finite number above 0"),
        ({"eta": -1.0}, "eta of 'y'"),
        ({"weights": [1, 2]}, "one weight per row"),
        ({"weights": Y - 0.5}, "negative in rows 1, 2, 6"),
        ({"weights": 0 * Y}, "0 everywhere"),
        ({"dims": "other"}, "unknown dim 'other'"),
        ({"dims": "row", "observed": [1, 2]}, "'row' has length 8"),
        ({"loss": lambda y, mu: ((y - mu) ** 2).sum()}, "one value per row"),
        (
            {"loss": lb.losses.hinge, "observed": [1, -1]},
            "labels of 0 or 1, but observed is -1 in row 1",
        ),
        ({"loss": lb.losses.logistic, "observed": [1, 2]}, "labels of 0 or 1"),
        ({"loss": lb.losses.poisson, "observed": [1, -2]}, "counts"),
        ({"mu": np.ones(8), "observed": Y[:, None]}, "pair every row with every other"),
        ({"mu": np.ones((8, 1))}, "pair every row with every other"),
        ({"mu": np.ones(5)}, r"observed has shape \(8,\) and the other arguments \(5,\)"),
    ],
)
def test_bad_input_is_named_and_leaves_the_model_alone(options, message):
    options = {"loss": lb.losses.squared, "mu": 1.0, "observed": Y} | options
    with pm.Model(coords={"row": range(8)}) as model:
        mu = pm.Normal("mu") * options.pop("mu")
        with pytest.raises(ValueError, match=message):
            lb.LossLikelihood("y", options.pop("loss"), mu, **options)
    assert list(model.named_vars) == ["mu"]


def test_a_loss_class_without_its_argument_is_refused():
    with pytest.raises(TypeError, match=r"Quantile\(0.9\)"):
        location(loss=lb.losses.Quantile)


@pytest.mark.parametrize(
    "copy", [lambda x: cloudpickle.loads(cloudpickle.dumps(x)), lambda x: x.copy().copy()]
)
@may_undercover
def test_the_term_survives_a_copy_with_an_eta_of_its_own(copy):
    model = location(eta=2, dims="row")
    other = copy(model)
    lb.set_eta(6, model=other)
    assert potential(other) == pytest.approx(3 * potential(model))
    assert sample(other).observed_data["y"].dims == ("row",)
    np.testing.assert_allclose(values(sample(other), "mu"), values(sample(model), "mu"))


def test_nested_models_and_set_eta_by_name():
    with pm.Model() as model:
        for name in ("left", "right"):
            with pm.Model(name) as inner:
                lb.LossLikelihood("y", lb.losses.squared, pm.Flat("mu"), observed=Y)
        with pytest.raises(ValueError, match="several loss terms.*left::y, right::y"):
            lb.set_eta(2)
        with pytest.raises(ValueError, match="has no loss term with that name"):
            lb.set_eta(2, name="middle")
        lb.set_eta(2, name="left::y")
    lb.set_eta(3, name="y", model=inner)
    assert [model[f"{name}::y_eta"].get_value() for name in ("left", "right")] == [2, 3]
    assert lb.find_minimum(model=model)["right::mu"] == pytest.approx(Y.mean())


@may_undercover
def test_set_data_with_another_number_of_rows():
    with pm.Model() as model:
        x, y = pm.Data("x", [1.0, 2, 3]), pm.Data("outcome", [2, 4, 6])
        lb.LossLikelihood("y", lb.losses.squared, pm.Normal("b") * x, observed=y)
        assert lb.find_minimum()["b"] == pytest.approx(2)
        pm.set_data({"x": np.ones(8)})
        with pytest.raises(ValueError, match="same number of rows"):
            lb.find_minimum()
        pm.set_data({"outcome": Y.astype(int)})
    idata = sample(model)
    np.testing.assert_allclose(values(idata, "b")[:, 0], saved(idata) @ Y)
    assert potential(model) == pytest.approx(-((Y - 0.25) ** 2).sum())


def test_prior_predictive_sampling_gives_the_prior():
    with location(eta=100), pytest.warns(UserWarning, match="Potentials"):
        draws = pm.sample_prior_predictive(1000, random_seed=0, **UNCOMPILED).prior["mu"].values.T
    assert abs(draws.mean() - 2) < 4 * 0.5 / np.sqrt(1000)
    assert_sd(draws, 0.5)


@may_undercover
def test_the_pointwise_log_likelihood_lets_loo_run():
    with location(eta=0.7, dims="row") as model:
        idata = sample(model, 500, chains=2)
        with pytest.warns(UserWarning, match="not comparable"):
            assert lb.compute_log_likelihood(idata) is idata
    pointwise = idata.log_likelihood["y"]
    assert pointwise.dims == ("chain", "draw", "row")
    np.testing.assert_allclose(pointwise, -0.7 * (Y - idata.posterior["mu"].values[..., None]) ** 2)
    exact = -np.log(np.exp(-pointwise).mean(("chain", "draw"))).sum().item()
    loo = az.loo(idata)
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(exact, abs=0.01)
