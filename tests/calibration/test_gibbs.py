"""The runs under flat priors, against closed forms and quadrature."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_lossbayes as lb
from pymc_lossbayes.calibration.gibbs import FlatGibbs
from pymc_lossbayes.model.reading import Reading
from tests.support import fitted


def run(model, eta):
    problem = fitted(model)
    theta, ess = FlatGibbs(Reading(model), problem, np.random.default_rng(0)).run(eta)
    assert ess >= 4096
    return problem, theta, ess


def test_least_squares_with_25_parameters(regression):
    rng = np.random.default_rng(0)
    design, y = rng.standard_normal((60, 25)) + 1, rng.standard_normal(60)
    _, theta, ess = run(regression(design, y, prior_sd=0.01), 3.0)
    z = (theta - np.linalg.lstsq(design, y)[0]) @ np.linalg.cholesky(6 * design.T @ design)
    np.testing.assert_allclose(z.mean(axis=0), 0, atol=4 / np.sqrt(ess))
    np.testing.assert_allclose(np.cov(z.T), np.eye(25), atol=5 * np.sqrt(2 / ess))


@pytest.mark.parametrize(
    ("prior", "low", "high"),
    [
        (lambda: pm.HalfNormal("m", 0.01), 0, np.inf),
        (lambda: pm.Beta("m", 9, 2), 0, 1),
        (lambda: pm.Truncated("m", pm.Normal.dist(), upper=0.5), -np.inf, 0.5),
    ],
)
def test_a_prior_is_flat_on_its_support(prior, low, high):
    with pm.Model() as model:
        lb.LossLikelihood("y", lb.losses.squared, prior(), observed=[-1, 0.5, 0.3, 1])
    _, theta, ess = run(model, 0.5)
    exact = stats.truncnorm((low - 0.2) / 0.5, (high - 0.2) / 0.5, 0.2, 0.5)
    assert stats.kstest(theta[:, 0], exact.cdf).statistic < 2 / np.sqrt(ess)


def test_a_simplex_is_flat_on_itself_and_not_on_its_transform():
    counts = np.array([2, 3, 5])
    with pm.Model() as model:
        p = pm.Dirichlet("p", [9.0, 1, 1])
        labels = np.eye(3).repeat(counts, axis=0)
        lb.LossLikelihood("y", lambda y, p: -y * pm.math.log(p), p, observed=labels)
    problem, theta, _ = run(model, 0.5)
    shares = np.array([problem.problem.natural(point)[p] for point in theta[::16]])
    exact = stats.dirichlet(1 + counts / 2)
    np.testing.assert_allclose(shares.mean(axis=0), exact.mean(), atol=4 * 0.17 / 32)
    np.testing.assert_allclose(shares.var(axis=0), exact.var(), rtol=4 * np.sqrt(2 / 1024))


def test_a_quantile_of_seven_rows(regression):
    y = np.array([0.0, 0.1, 0.5, 0.5, 2, 3, 9])
    _, theta, ess = run(regression(np.ones((7, 1)), y, loss=lb.losses.Quantile(0.8)), 1.0)
    grid = np.linspace(-10, 30, 8001)
    r = y - grid[:, None]
    mass = np.exp(-(r * (0.8 - (r < 0))).sum(axis=1)).cumsum()
    distance = stats.kstest(theta[:, 0], lambda x: np.interp(x, grid, mass / mass[-1])).statistic
    assert distance < 2 / np.sqrt(ess)
