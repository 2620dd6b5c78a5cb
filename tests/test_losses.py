import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special
from sklearn.metrics import hinge_loss, log_loss, mean_pinball_loss
from statsmodels.robust import norms

import pymc_lossbayes as lb
from pymc_lossbayes import losses
from tests.support import may_undercover

R = np.array([-7.0, -2.0, -0.3, 0.0, 0.4, 3.0, 9.0])
LABELS = np.array([0.0, 1, 1, 0, 0, 1, 0])


def evaluate(loss, observed, mu):
    return loss(pt.constant(observed), pt.constant(mu)).eval(mode="FAST_COMPILE")


@pytest.mark.parametrize(
    ("loss", "expected"),
    [
        (losses.squared, R**2),
        (losses.absolute, abs(R)),
        (losses.Expectile(0.8), np.where(R < 0, 0.2, 0.8) * R**2),
        (losses.Huber(1.5), special.huber(1.5, R)),
        (losses.Tukey(3.0), norms.TukeyBiweight(3.0).rho(R) - norms.TukeyBiweight(3.0).rho(0.0)),
    ],
)
def test_losses_of_a_residual(loss, expected):
    np.testing.assert_allclose(evaluate(loss, R + 1, np.ones(7)), expected, rtol=1e-12, atol=1e-15)


def test_losses_agree_with_scikit_learn():
    assert evaluate(losses.Quantile(0.9), R, 0 * R).mean() == pytest.approx(
        mean_pinball_loss(R, 0 * R, alpha=0.9)
    )
    assert evaluate(losses.logistic, LABELS, R).mean() == pytest.approx(
        log_loss(LABELS, special.expit(R))
    )
    assert evaluate(losses.hinge, LABELS, R).mean() == pytest.approx(hinge_loss(LABELS, R))
    np.testing.assert_allclose(evaluate(losses.poisson, 3 * LABELS, R), np.exp(R) - 3 * LABELS * R)


@pytest.mark.parametrize("kind", [losses.Quantile, losses.Expectile])
@pytest.mark.parametrize("q", [0, 1, 90, -0.1, np.nan, "0.5"])
def test_a_level_outside_the_unit_interval_is_refused(kind, q):
    with pytest.raises(ValueError, match="q must be one number strictly between 0 and 1"):
        kind(q)


@pytest.mark.parametrize("kind", [losses.Huber, losses.Tukey])
@pytest.mark.parametrize("scale", [0, -1, np.inf, None])
def test_a_scale_must_be_positive(kind, scale):
    with pytest.raises(ValueError, match="must be a finite number above 0"):
        kind(scale)


@may_undercover
def test_several_quantiles_are_the_single_ones_side_by_side():
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(101), rng.normal(size=101)])
    y = rng.normal(size=101)

    def fit(q, shape):
        with pm.Model():
            score = design @ pm.Flat("b", shape=shape)
            lb.LossLikelihood("y", lb.losses.Quantile(q), score, observed=y)
            return lb.sample_dp(5, chains=1, random_seed=0, progressbar=False).posterior["b"].values

    levels = np.array([0.1, 0.5, 0.8])
    singles = np.stack([fit(q, 2) for q in levels], axis=-1)
    np.testing.assert_allclose(fit(levels, (2, 3)), singles, atol=1e-8)
    assert lb.losses.Quantile(levels) == lb.losses.Quantile([0.1, 0.5, 0.8])
    for shape in (2, (2, 2)):
        with pytest.raises(ValueError, match="3 levels, so the predictor needs a last axis"):
            fit(levels, shape)
    for bad in ([], [0.5, 50], [[0.5]], ["0.5"]):
        with pytest.raises(ValueError, match="strictly between 0 and 1"):
            lb.losses.Quantile(bad)
