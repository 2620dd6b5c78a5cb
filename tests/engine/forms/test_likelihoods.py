"""Models that strain the reading of a graph: each draw is SciPy's weighted maximum likelihood."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.sparse import structured_dot
from scipy import optimize, sparse, stats

import pymc_lossbayes as lb
from tests.support import (
    UNCOMPILED,
    assert_same_draws,
    data,
    least_squares,
    may_undercover,
    opaque,
    regression,
    sample,
    saved,
    values,
)

DESIGN, OUTCOMES = data(60, 2)
X, Y = DESIGN[:, 1], OUTCOMES["real"]
DOSE, LOWER = X.clip(0), np.where(Y > -1, -1, -np.inf)
RESPONSE = 8 * DOSE**0.7 / (1 + DOSE**0.7) + Y / 10
SPARSE = sparse.csr_matrix(DESIGN)
COUNTS = OUTCOMES["counts"] * (DOSE > 0)


def hill(b):
    return b[0] * (1 - 1 / (1 + (DOSE * np.exp(b[1])) ** 0.7))


#: The observed variable, and its log-density in SciPy.
LIKELIHOODS = {
    "a branch that is NaN where it is not chosen": (
        lambda b: pm.Normal("y", pt.switch(X > 0, b[0] * pt.log(X), b[1]), observed=Y),
        lambda b: stats.norm.logpdf(Y, np.where(X > 0, b[0] * np.log(abs(X)), b[1])),
    ),
    "a power of a dose of 0": (
        lambda b: pm.Normal("y", hill(b), observed=RESPONSE),
        lambda b: stats.norm.logpdf(RESPONSE, hill(b)),
    ),
    "an exposure of 0": (
        lambda b: pm.Poisson("y", DOSE * pt.exp(DESIGN @ b), observed=COUNTS),
        lambda b: stats.poisson.logpmf(COUNTS, DOSE * np.exp(DESIGN @ b)),
    ),
    "a bound that is open in some rows": (
        lambda b: pm.TruncatedNormal("y", b[0], pt.exp(b[1]), lower=LOWER, observed=Y),
        lambda b: stats.truncnorm.logpdf(Y, (LOWER - b[0]) / np.exp(b[1]), 99, b[0], np.exp(b[1])),
    ),
    "a function without a second derivative": (
        lambda b: pm.VonMises("y", b[0], pt.exp(b[1]), observed=np.arctan(Y)),
        lambda b: stats.vonmises.logpdf(np.arctan(Y), np.exp(b[1]), b[0]),
    ),
    "a sparse design on the general path": (
        lambda b: pm.Normal("y", opaque(structured_dot(SPARSE, b[:, None])[:, 0]), observed=Y),
        lambda b: stats.norm.logpdf(Y, DESIGN @ b),
    ),
}


@pytest.mark.parametrize(("observe", "logpdf"), LIKELIHOODS.values(), ids=LIKELIHOODS)
@may_undercover
def test_each_draw_is_the_weighted_maximum(observe, logpdf):
    with pm.Model() as model:
        observe(pm.Normal("b", 0.5, shape=2))
    idata = sample(model, 3, **UNCOMPILED)
    expected = [
        optimize.minimize(lambda b, w=w: -w @ logpdf(b), [0.5, 0.5], jac="3-point", tol=1e-9).x
        for w in saved(idata)
    ]
    np.testing.assert_allclose(values(idata, "b"), expected, atol=1e-6)


def test_a_covariance_matrix_is_that_of_the_data():
    rows = np.column_stack([X, Y])[:6]
    with pm.Model():
        root, _, _ = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
        pm.MvNormal("y", chol=root, observed=rows)
        found = lb.find_minimum(**UNCOMPILED)["root"]
    expected = np.linalg.cholesky(rows.T @ rows / len(rows))
    np.testing.assert_allclose(found, expected[np.tril_indices(2)], atol=1e-6)


def test_an_ordered_vector_leaves_a_start_with_ties():
    with pm.Model():
        means = pm.Normal("means", shape=2, transform=pm.distributions.transforms.ordered)
        pm.Normal("y", means[(Y > 0).astype(int)], observed=Y)
        found = lb.find_minimum(**UNCOMPILED)["means"]
    np.testing.assert_allclose(found, [Y[Y <= 0].mean(), Y[Y > 0].mean()], atol=1e-6)


@pytest.mark.parametrize("through", [pt.as_tensor, opaque])
def test_a_model_in_single_precision_is_solved_in_double(through):
    design, y = DESIGN.astype("float32"), Y.astype("float32")
    with pytensor.config.change_flags(floatX="float32"), pm.Model() as model:
        pm.Normal("y", through(design @ pm.Normal("b", shape=2)), observed=y)
        idata = sample(model, **UNCOMPILED)
    assert_same_draws(values(idata, "b"), [least_squares(design, y, w) for w in saved(idata)])


def test_a_row_of_frequency_0_may_be_impossible():
    y, present = np.append(0, np.exp(Y[1:])), np.arange(len(Y)) > 0
    model = regression(lambda y, mu: (pt.log(y) - mu) ** 2, DESIGN, y, weights=present)
    idata = sample(model)
    assert_same_draws(values(idata, "b"), [least_squares(DESIGN, Y, w) for w in saved(idata)])


@pytest.mark.parametrize(
    "step",
    [lambda b: b[0] < X, lambda b: opaque(1.0 * (b[0] < X)), lambda b: pt.floor(b[1] * X) / 4],
    ids=["threshold", "general", "floor"],
)
def test_a_smooth_loss_with_jumps_is_refused(step):
    with pm.Model() as model:
        b = pm.Normal("b", shape=2)
        pm.Normal("y", DESIGN @ b + step(b) / 5, observed=Y)
    with pytest.raises(ValueError, match=r"jumps as 'b\[0\]'"):
        sample(model, **UNCOMPILED)
