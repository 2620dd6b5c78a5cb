"""The Gibbs posterior of a squared loss is normal, which gives closed forms."""

from concurrent.futures import ThreadPoolExecutor

import arviz as az
import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm

import pymc_lossbayes as lb


def normal_posterior(data, idata, eta, prior_precision=0.0):
    """The mean and sd of the effect, under a prior on it of mean 0."""
    columns = [data.d, np.ones(len(data)), idata.constant_data["score"], data[["x1", "x2", "x4"]]]
    design = np.column_stack(columns)
    covariance = np.linalg.inv(2 * eta * design.T @ design + np.diag([prior_precision] + [0] * 5))
    return 2 * eta * covariance[0] @ design.T @ data.y, np.sqrt(covariance[0, 0])


def check_draws(idata, mean, sd):
    ate = idata.posterior["ate"].to_numpy()
    error = sd / np.sqrt(min(az.ess(ate), az.ess((ate - mean) ** 2)))
    assert ate.mean() == pytest.approx(mean, abs=4 * error)
    assert ate.std() == pytest.approx(sd, abs=4 * error / np.sqrt(2))


def test_eta_makes_the_effect_as_wide_as_in_the_two_stages(regress, data):
    # The outcome's model leaves out much that the score explains, so refitting the score matters.
    data = data.assign(y=1e3 * (data.y + 8 * data.x3) + 1e6)
    with ThreadPoolExecutor(1) as executor:
        idata = regress(data, method="gibbs", draws=1000, tune=300, executor=executor, cores=1)
    mean, sd = normal_posterior(data, idata, idata.posterior.attrs["eta"])
    check_draws(idata, mean, sd)
    # Three samples of some thousand draws decide this ratio.
    two_stages = regress(data, draws=4000).posterior["ate"].std()
    assert sd / two_stages == pytest.approx(1, abs=4 * np.sqrt(3 / 2 / 4000))
    assert len(lb.causal.balance(idata)) == 5


def test_a_given_eta_and_a_prior(regress, data):
    priors = {"d": pm.Normal.dist(0, 0.1)}
    idata = regress(data, method="gibbs", eta=2, priors=priors, draws=1000, tune=300)
    check_draws(idata, *normal_posterior(data, idata, 2, prior_precision=100))
    assert set(idata.posterior.data_vars) == {"ate", "att", "percent_change", "beta", "psi", "phi"}


def test_sampling_weights_enter_the_loss_and_the_mean_of_the_modifiers(regress, data):
    data = data.assign(w=np.exp(data.x1), y=data.y + data.d * data.x1**2)
    options = {"method": "gibbs", "eta": 2, "draws": 500, "tune": 200}
    idata = regress(data, "y ~ x2", "d ~ 1", modifiers="x1", sampling_weights="w", **options)
    design = np.column_stack([np.ones(200), data.x2, data.x1, data.d, data.d * data.x1])
    fit = sm.WLS(data.y, design, data.w / data.w.mean()).fit()
    average = np.array([0, 0, 0, 1, np.average(data.x1, weights=data.w)])
    variance = average @ fit.normalized_cov_params @ average / (2 * 2)
    check_draws(idata, average @ fit.params, np.sqrt(variance))
