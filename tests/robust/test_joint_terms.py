"""``robustify`` for Cox terms and estimating equations, against their corrected bootstrap."""

import numpy as np
import pymc as pm
import pytest
from scipy import optimize, stats

import pymc_lossbayes as lb
from tests.robust.exact import as_idata, resampled, robustify, t_corrected, width

pytestmark = pytest.mark.filterwarnings("ignore::pymc_lossbayes.CoverageWarning")


def survival(groups, treated, size=12):
    """Groups that differ in their hazard and in a slope. The rows are sorted by falling time."""
    rng = np.random.default_rng(0)
    group = np.arange(groups).repeat(size)
    design = np.c_[group < treated, rng.normal(size=len(group))]
    effects = rng.normal(size=(2, groups))[:, group]
    duration = rng.exponential(np.exp(-0.5 * effects[0] - (0.3 + 0.5 * effects[1]) * design[:, 1]))
    order = np.argsort(-duration)
    return design[order], group[order], duration[order], rng.random(len(group)) < 0.85


def partial_likelihood(log_hazard, event):
    return (log_hazard - np.log(np.exp(log_hazard).cumsum(axis=-1))) @ event


def exact_draws(log_density):
    mode = optimize.minimize(lambda b: -log_density(b[None])[0], np.zeros(2))
    return as_idata(b=resampled(log_density, mode.x, mode.hess_inv, 800))


def test_a_cox_model_with_three_treated_clusters():
    design, group, duration, event = survival(20, 3)
    with pm.Model() as model:
        log_hazard = design @ pm.Normal("b", 0, 100, shape=2)
        lb.CoxLikelihood("death", log_hazard, duration=duration, event=event)
    idata = exact_draws(lambda b: partial_likelihood(b @ design.T, event))
    robust = robustify(idata, model, cluster=group, narrow=True)
    # One Newton step stands in for each refit, and the quantiles have an error of about 5%.
    expected = width(t_corrected(model, cluster=group), "b")
    np.testing.assert_allclose(width(robust, "b"), expected, rtol=0.2)
    assert width(robust, "b")[1] > 1.5 * width(idata, "b")[1]

    with pytest.raises(ValueError, match=r"weight_model needs a separate loss .*lb\.sample_dp"):
        lb.weight_model(1 + group, model=model)
    with pytest.raises(ValueError, match="compute_log_likelihood needs a separate loss"):
        lb.compute_log_likelihood(idata, model=model)
    with pytest.raises(ValueError, match="'death' is not a sum of per-row losses"):
        lb.compare({"first": model, "second": model})


def test_a_frailty_model_takes_its_groups_as_clusters():
    design, group, duration, event = survival(30, 15)
    with pm.Model() as model:
        frailty = pm.Normal("frailty", 0, pm.Gamma("tau", mu=0.5, sigma=0.01), shape=30)
        log_hazard = design @ pm.Normal("b", 0, 100, shape=2) + frailty[group]
        lb.CoxLikelihood("death", log_hazard, duration=duration, event=event)
    # The prior all but fixes the scale, so the rest is a penalised fit with a normal posterior.
    whole = np.c_[design, np.eye(30)[group]]
    precision = np.r_[0, 0, np.full(30, 4.0)]

    def fit(weights):
        def gradient(x):
            w = weights[group]
            hazard = w * np.exp(whole @ x)
            expected = hazard * (w * event / hazard.cumsum())[::-1].cumsum()[::-1]
            return (w * event - expected) @ whole - np.r_[0, 0, weights] * precision * x

        mode = optimize.root(gradient, np.zeros(32), tol=1e-10).x
        return mode, -optimize.approx_fprime(mode, gradient)

    mode, hessian = fit(np.ones(30))
    rng = np.random.default_rng(1)
    draws = rng.multivariate_normal(mode, np.linalg.inv((hessian + hessian.T) / 2), 2000)
    idata = as_idata(b=draws[:, :2], frailty=draws[:, 2:], tau=rng.normal(0.5, 0.01, 2000))
    robust = robustify(idata, model, narrow=True)
    assert "the 30 groups of 'frailty'" in robust.posterior.attrs["robust_to"]
    moves = [fit(1 - 0.999 * x)[0][:2] - mode[:2] for x in np.eye(30)]
    expected = 2 * stats.t.ppf(0.975, 27) * np.linalg.norm(moves, axis=0) * np.sqrt(29 / 30)
    np.testing.assert_allclose(width(robust, "b"), expected, rtol=0.15)


def test_moments_with_clusters():
    rng = np.random.default_rng(0)
    group = np.arange(80).repeat(5)
    z, noise = np.c_[np.ones(400), rng.normal(size=(80, 2))[group]], rng.normal(size=80)[group]
    x = np.c_[z[:, 0], z[:, 1] + z[:, 2] + noise / 2 + rng.normal(size=400) / 2]
    y = x[:, 1] + noise + rng.normal(size=400) / 2
    with pm.Model() as model:
        lb.EstimatingEquation("iv", z * (y - x @ pm.Normal("b", 0, 100, shape=2))[:, None])

    def log_density(b):
        moments = z * (y - b @ x.T)[..., None]
        sums, centred = moments.sum(axis=1), moments - moments.mean(axis=1, keepdims=True)
        squares = centred.swapaxes(1, 2) @ centred
        distance = (sums * np.linalg.solve(squares, sums[..., None])[..., 0]).sum(axis=1)
        return -(distance + np.linalg.slogdet(squares)[1]) / 2

    idata = exact_draws(log_density)
    robust = robustify(idata, model, cluster=group)
    expected = width(t_corrected(model, cluster=group), "b")
    np.testing.assert_allclose(width(robust, "b"), expected, rtol=0.15)
    assert (width(robust, "b") > 1.7 * width(idata, "b")).all()
