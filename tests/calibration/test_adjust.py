import bambi
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import linalg, special

import pymc_lossbayes as lb
from pymc_lossbayes._compat import groups_of, inference_data, set_group
from tests.support import may_undercover


def result(groups=(), **variables):
    """InferenceData with two chains."""
    arrays = {
        name: (
            ("chain", "draw", *(f"{name}_dim_{k}" for k in range(values.ndim - 1))),
            values.reshape(2, -1, *values.shape[1:]),
        )
        for name, values in variables.items()
    }
    posterior = xr.Dataset(arrays)
    posterior = posterior.assign_coords({dim: range(n) for dim, n in posterior.sizes.items()})
    return inference_data({"posterior": posterior} | dict.fromkeys(groups, posterior))


def values(idata, name):
    return np.concatenate(idata.posterior[name].values)


def correlated(seed, size, draws=400):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((draws, size)) @ rng.standard_normal((size, size)) / 2


def scalars(names):
    with pm.Model() as model:
        for name in names:
            pm.Normal(name)
    return model


def test_constrained_variables_match_on_the_unconstrained_scale():
    with pm.Model() as model:
        top = pm.HalfNormal("top")
        below = pm.Uniform("below", 0, top)
        pm.Beta("share", 1, 1, default_transform=None)
        pm.Dirichlet("p", np.ones(3))
        pm.Deterministic("gap", top - below)

    def natural(z):
        top, p = np.exp(z[:, 0]), special.softmax(np.c_[z[:, 3:], np.zeros(len(z))], axis=1)
        below, share = special.expit(z[:, 1:3]).T
        return {"top": top, "below": top * below, "share": share, "p": p, "gap": top * (1 - below)}

    own, goal = correlated(0, 5) + 0.3, 2 * correlated(1, 5, draws=600)
    idata = result(["log_likelihood", "constant_data"], top_log__=own[:, 0], **natural(own))
    adjusted = lb.adjust_posterior(idata, result(**natural(goal)), model=model)

    top, below, share, p = (values(adjusted, name) for name in ("top", "below", "share", "p"))
    z = np.c_[np.log(top), special.logit([below / top, share]).T, np.log(p[:, :2] / p[:, 2:])]
    np.testing.assert_allclose(np.cov(z.T), np.cov(goal.T), atol=1e-9)
    root = linalg.sqrtm(np.cov(goal.T) @ np.linalg.inv(np.cov(own.T)))
    np.testing.assert_allclose(z, own.mean(0) + (own - own.mean(0)) @ root.T, atol=1e-7)
    np.testing.assert_allclose(p.sum(axis=1), 1)
    np.testing.assert_allclose(values(adjusted, "gap"), top - below)
    np.testing.assert_allclose(values(adjusted, "top_log__"), z[:, 0], atol=1e-12)
    assert type(adjusted) is type(idata)
    assert set(groups_of(adjusted)) == {"posterior", "constant_data"}
    np.testing.assert_array_equal(values(idata, "top"), np.exp(own[:, 0]))


def test_units_and_order_do_not_matter():
    def adjust(order, units):
        own, goal = (
            result(**{name: (correlated(seed, 3) * units)[:, "abc".index(name)] for name in order})
            for seed in (0, 1)
        )
        adjusted = lb.adjust_posterior(own, goal, model=scalars(order))
        return np.column_stack([values(adjusted, name) for name in "abc"]) / units

    np.testing.assert_allclose(adjust("cab", np.array([1e-8, 1, 1e8])), adjust("abc", 1), atol=1e-9)


def test_labels_are_aligned_and_failed_draws_left_out():
    with pm.Model() as model:
        pm.Normal("b", shape=3)
    goal = correlated(1, 3)
    posterior = groups_of(result(b=goal))["posterior"].isel(b_dim_0=[2, 0, 1]).copy(deep=True)
    posterior["b"][0, :5] = np.nan
    stats = posterior["b"].notnull().all("b_dim_0").to_dataset(name="converged")
    reference = inference_data({"posterior": posterior, "sample_stats": stats})
    with pytest.warns(UserWarning, match="5 of the 400 draws in reference did not converge"):
        adjusted = lb.adjust_posterior(result(b=correlated(0, 3)), reference, model=model)
    np.testing.assert_allclose(np.cov(values(adjusted, "b").T), np.cov(goal[5:].T))


def test_the_axes_of_a_square_matrix_are_aligned():
    with pm.Model() as model:
        pm.Normal("b", shape=(2, 2))
    own, goal = (result(b=correlated(seed, 4).reshape(-1, 2, 2)) for seed in (0, 1))
    turned = inference_data({"posterior": groups_of(goal)["posterior"].transpose()})
    adjusted = lb.adjust_posterior(own, turned, model=model)
    np.testing.assert_allclose(values(adjusted, "b").std(axis=0), values(goal, "b").std(axis=0))


@pytest.mark.parametrize("new", [[5.0, 6], [5.0, 6, 7]], ids=["same shape", "other shape"])
def test_deterministics_use_the_data_that_were_sampled_on(new):
    with pm.Model() as model:
        pm.Deterministic("mu", pm.Data("x", new) * pm.Data("scale", 9.0) * pm.Normal("a"))
    own, goal = correlated(0, 2).T
    idata, reference = result(a=own, mu=np.outer(own, [3, 6])), result(a=goal)
    if len(new) == 3:
        with pytest.raises(ValueError, match=r"'mu' has shape \(2,\) in idata, but \(3,\)"):
            lb.adjust_posterior(idata, reference, model=model)
    set_group(idata, "constant_data", xr.Dataset({"x": ("row", [1.0, 2]), "scale": 3.0}))
    adjusted = lb.adjust_posterior(idata, reference, model=model)
    np.testing.assert_allclose(values(adjusted, "mu"), np.outer(values(adjusted, "a"), [3, 6]))


@may_undercover
def test_an_ordinary_pm_sample_result(line):
    design, y = line(200, uneven=True)
    with pm.Model():
        mu = pm.Deterministic("mu", design @ pm.Normal("b", 0, 10, shape=2))
        pm.Normal("y", mu, pm.HalfNormal("sigma"), observed=y)
        options = {"chains": 1, "cores": 1, "random_seed": 0, "progressbar": False}
        idata = pm.sample(
            200, tune=200, nuts_sampler="pymc", compute_convergence_checks=False, **options
        )
        reference = lb.sample_dp(**options)
        adjusted = lb.adjust_posterior(idata, reference)
    first, second = (
        np.c_[values(x, "b"), np.log(values(x, "sigma"))] for x in (adjusted, reference)
    )
    np.testing.assert_allclose(np.cov(first.T), np.cov(second.T))
    np.testing.assert_allclose(values(adjusted, "mu"), values(adjusted, "b") @ design.T)
    assert adjusted.observed_data["y"].equals(idata.observed_data["y"])


def test_a_bambi_model(line):
    design, y = line(100)
    model = bambi.Model("y ~ x", pd.DataFrame({"x": design[:, 1] + 5, "y": y}))
    reference, own = lb.sample_dp(model=model, random_seed=0, progressbar=False), correlated(0, 3)
    idata = result(Intercept=own[:, 0], x=own[:, 1], sigma=np.exp(own[:, 2]))
    first, second = (
        np.cov([values(x, "Intercept"), values(x, "x"), np.log(values(x, "sigma"))])
        for x in (lb.adjust_posterior(idata, reference, model=model), reference)
    )
    np.testing.assert_allclose(first, second)


A, B = np.exp(correlated(0, 2).T)


@pytest.mark.parametrize(
    ("own", "goal", "message"),
    [
        ({"a": A}, {"a": A, "b": B}, "idata has no draws of the free variable 'b'"),
        ({"a": A, "b": B, "c": A}, {"a": A, "b": B}, "idata holds 'c'"),
        ({"a": A, "b": B}, {"a": A}, "reference has no draws of 'b'"),
        ({"a": A, "b": B}, {"a": A, "b": B, "c": A}, "reference holds 'c'"),
        ({"a": A[:4], "b": B[:4]}, {"a": A, "b": B}, "idata has 4 draws, too few"),
        ({"a": A, "b": B}, {"a": A[:2], "b": B[:2]}, "reference has 2 draws, too few"),
        ({"a": A, "b": B}, {"a": A, "b": B * (B > 1)}, "draws put 'b' on the boundary"),
        ({"a": A, "b": B}, {"a": A * np.nan, "b": B}, "NaN or infinite draws of 'a'"),
        ({"a": A, "b": B}, {"a": A * 0, "b": B}, "In reference, 'a' is constant"),
        ({"a": np.log(B), "b": B}, {"a": A, "b": B}, "In idata.*singular"),
    ],
)
def test_bad_input(own, goal, message):
    with scalars("a"):
        pm.HalfNormal("b")
        with pytest.raises(ValueError, match=message):
            lb.adjust_posterior(result(**own), result(**goal))
