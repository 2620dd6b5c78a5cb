"""Each of PyMC's densities, taken apart and differentiated, against SciPy's."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

from pymc_lossbayes.engine.solvers.objective import GRADIENT, HESSIAN, VALUE, Frame
from tests.support import fitted

X = np.random.default_rng(0).uniform(-1, 1, 300)
exp, invlogit, expit = pm.math.exp, pm.math.invlogit, special.expit

#: For a predictor m and a positive s: PyMC's distribution and its parameters, then SciPy's.
FAMILIES = {
    "normal": (pm.Normal, lambda m, s: {"mu": m, "sigma": s}, lambda m, s: stats.norm(m, s)),
    "student": (pm.StudentT, lambda m, s: {"nu": s, "mu": m}, lambda m, s: stats.t(s, m)),
    "logistic": (pm.Logistic, lambda m, s: {"mu": m, "s": s}, lambda m, s: stats.logistic(m, s)),
    "cauchy": (pm.Cauchy, lambda m, s: {"alpha": m, "beta": s}, lambda m, s: stats.cauchy(m, s)),
    "gumbel": (pm.Gumbel, lambda m, s: {"mu": m, "beta": s}, lambda m, s: stats.gumbel_r(m, s)),
    "lognormal": (
        pm.LogNormal,
        lambda m, s: {"mu": m, "sigma": s},
        lambda m, s: stats.lognorm(s, scale=np.exp(m)),
    ),
    "gamma": (
        pm.Gamma,
        lambda m, s: {"alpha": s, "beta": exp(m)},
        lambda m, s: stats.gamma(s, scale=np.exp(-m)),
    ),
    "weibull": (
        pm.Weibull,
        lambda m, s: {"alpha": s, "beta": exp(m)},
        lambda m, s: stats.weibull_min(s, scale=np.exp(m)),
    ),
    "beta": (
        pm.Beta,
        lambda m, s: {"alpha": exp(m), "beta": s},
        lambda m, s: stats.beta(np.exp(m), s),
    ),
    "von mises": (
        pm.VonMises,
        lambda m, s: {"mu": m, "kappa": s},
        lambda m, s: stats.vonmises(s, m),
    ),
    "rice": (
        pm.Rice,
        lambda m, s: {"nu": 4 * exp(m), "sigma": s},
        lambda m, s: stats.rice(4 * np.exp(m) / s, scale=s),
    ),
    "poisson": (
        pm.Poisson,
        lambda m, s: {"mu": exp(m) + s * X**2},
        lambda m, s: stats.poisson(np.exp(m) + s * X**2),
    ),
    "binomial": (
        pm.Binomial,
        lambda m, s: {"n": 7, "p": invlogit(m + s)},
        lambda m, s: stats.binom(7, expit(m + s)),
    ),
    "bernoulli": (
        pm.Bernoulli,
        lambda m, s: {"logit_p": m - s},
        lambda m, s: stats.bernoulli(expit(m - s)),
    ),
    "probit": (
        pm.Bernoulli,
        lambda m, s: {"p": pm.math.invprobit(m + s / 4)},
        lambda m, s: stats.bernoulli(special.ndtr(m + s / 4)),
    ),
    "negative binomial": (
        pm.NegativeBinomial,
        lambda m, s: {"mu": exp(m + 1), "alpha": s},
        lambda m, s: stats.nbinom(s, s / (s + np.exp(m + 1))),
    ),
    "truncated": (
        pm.TruncatedNormal,
        lambda m, s: {"mu": m, "sigma": s, "lower": -1},
        lambda m, s: stats.truncnorm((-1 - m) / s, np.inf, m, s),
    ),
}


@pytest.mark.parametrize(("kind", "arguments", "peer"), FAMILIES.values(), ids=FAMILIES)
def test_value_gradient_and_hessian(kind, arguments, peer):
    y = peer(0.8 * X, 2.0).rvs(random_state=0)
    with pm.Model() as model:
        kind("y", **arguments(pm.Normal("b") * X, pm.HalfNormal("s", 2)), observed=y)
    (stage,) = fitted(model).stages
    assert stage.name == "newton"

    def loss(theta):
        dist = peer(theta[0] * X, theta[1])
        return -(dist.logpmf(y) if hasattr(dist.dist, "pmf") else dist.logpdf(y)).sum()

    def slope(function, theta, h=1e-4):
        return np.array([function(theta + e) - function(theta - e) for e in h * np.eye(2)]) / (
            2 * h
        )

    theta, target = np.array([0.5, 1.5]), stage.target
    objective = target.objective(
        theta[None], target.unweighted, Frame(theta, np.eye(2), target.box)
    )
    value, gradient, hessian = objective.evaluate(np.zeros((1, 2)), (VALUE, GRADIENT, HESSIAN))
    # PyMC 5 holds √2 in single precision.
    assert value[0] == pytest.approx(loss(theta), rel=2**-24)
    np.testing.assert_allclose(gradient[0], slope(loss, theta), atol=1e-4)
    np.testing.assert_allclose(
        hessian[0], slope(lambda x: slope(loss, x), theta), rtol=1e-5, atol=1e-4
    )
    np.testing.assert_allclose(slope(loss, stage.point), 0, atol=1e-4)
