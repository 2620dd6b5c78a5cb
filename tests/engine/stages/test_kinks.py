"""Losses and penalties with kinks, through the public sampler."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import optimize, special
from sklearn.linear_model import Lasso
from sklearn.svm import SVC

import pymc_lossbayes as lb
from tests.support import (
    UNCOMPILED,
    assert_same_draws,
    check_loss,
    data,
    highs,
    may_undercover,
    opaque,
    regression,
    sample,
    saved,
    values,
    with_atoms,
)

DESIGN, OUTCOMES = data(60)
Y, LABELS, N = OUTCOMES["real"], OUTCOMES["labels"], 60


def laplace(scale, mu=0):
    return lambda *args, **options: pm.Laplace(*args, mu, scale, **options)


def assert_optimal(idata, q, design=DESIGN, y=Y, scale=1, **options):
    assert idata.posterior.attrs["solver"] == "simplex"
    for w, b in zip(saved(idata), values(idata, "b") / scale, strict=True):
        best = highs(design, y, q * w, (1 - q) * w, **options)
        assert check_loss(y - design @ b, w, q) == pytest.approx(best, rel=1e-9, abs=1e-14)


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 10**6),
    n=st.integers(8, 60),
    p=st.integers(1, 4),
    q=st.sampled_from([0.001, 0.25, 0.5, 0.99]),
    scale=st.sampled_from([1e-8, 1, 1e8]),
)
@may_undercover
def test_heavy_ties_in_any_units(seed, n, p, q, scale):
    rng = np.random.default_rng(seed)
    design = np.column_stack([np.ones(n), rng.integers(3, size=(n, p - 1))])
    y, counts = rng.integers(4, size=n).astype(float), rng.integers(3, size=n)
    assume(counts.any() and np.linalg.matrix_rank(design[counts > 0]) == p)
    assert_optimal(
        sample(regression(lb.losses.Quantile(q), design, scale * y, weights=counts), 3),
        q,
        design,
        y,
        scale,
    )


@pytest.mark.parametrize(
    ("loss", "q"),
    [
        (lb.losses.absolute, 0.5),
        (lambda y, mu: abs(mu - y) / 3, 0.5),
        (lambda y, mu: (y - mu) * (0.2 - (y < mu)), 0.2),
        (lambda y, mu: pt.where(y > mu, 0.7, 0.3) * abs(mu - y), 0.7),
        (lambda y, mu: 0.9 * pt.maximum(y - mu, 0) - 0.1 * pt.minimum(y - mu, 0), 0.9),
        (lambda y, mu: pt.sign(y - mu) * (y - mu), 0.5),
    ],
)
def test_a_users_own_spelling_is_recognised(loss, q):
    assert_optimal(sample(regression(loss, DESIGN, Y), 4), q)


@pytest.mark.parametrize("q", [0.5, 0.8])
@may_undercover
def test_laplace_likelihoods_with_a_free_scale(q):
    with pm.Model() as model:
        mu, scale = DESIGN @ pm.Normal("b", shape=3), pm.HalfNormal("scale")
        if q == 0.5:
            pm.Laplace("y", mu, scale, observed=Y)
        else:
            pm.AsymmetricLaplace("y", mu=mu, b=np.sqrt(q * (1 - q)) * 2 / scale, q=q, observed=Y)
    idata = sample(model, 6)
    assert_optimal(idata, q)
    scales = [
        2 * check_loss(Y - DESIGN @ b, w, q)
        for w, b in zip(saved(idata), values(idata, "b"), strict=True)
    ]
    assert_same_draws(values(idata, "scale"), scales)


def test_hinge():
    idata, sign = sample(regression(lb.losses.hinge, DESIGN, LABELS), 5), 2 * LABELS - 1
    best = [N * highs(sign[:, None] * DESIGN, np.ones(N), w, 0 * w) for w in saved(idata)]
    np.testing.assert_allclose(idata.sample_stats["loss"][0], best, rtol=1e-9)


def test_bounds_atoms_and_laplace_priors_stay_exact():
    bounded = sample(regression(lb.losses.Quantile(0.3), DESIGN, Y, prior=pm.HalfNormal), 8)
    assert_optimal(bounded, 0.3, bounds=[(0, None)] * 3)

    model = regression(lb.losses.Quantile(0.3), DESIGN, Y, prior=laplace(0.5))
    idata = sample(model, 5, prior_weight=1, alpha=9, base={"y": pm.Normal.dist(5, 1)})
    for (w, x, y), loss in zip(
        with_atoms(idata, x=DESIGN, y=Y), idata.sample_stats["loss"][0], strict=True
    ):
        slopes = (np.append(N * share * w, [2, 2, 2]) for share in (0.3, 0.7))
        assert loss == pytest.approx(
            highs(np.vstack([x, np.eye(3)]), np.append(y, [0, 0, 0]), *slopes), rel=1e-9
        )


@pytest.mark.parametrize("through", [None, opaque])
def test_hinge_with_a_normal_prior_is_a_support_vector_machine(through):
    x = DESIGN[:, 1:]
    with pm.Model() as model:
        score = pm.Flat("a") + x @ pm.Normal("b", shape=2)
        lb.LossLikelihood(
            "y", lb.losses.hinge, through(score) if through else score, observed=LABELS
        )
    idata = sample(model, 4, prior_weight=1, **UNCOMPILED)
    assert idata.posterior.attrs["solver"] == "smoothing"
    fits = [SVC(kernel="linear", tol=1e-6).fit(x, LABELS, N * w) for w in saved(idata)]
    # libsvm keeps its kernel in single precision.
    assert_same_draws(
        values(idata, "a", "b"), [[*fit.intercept_, *fit.coef_[0]] for fit in fits], 1e-3
    )


@may_undercover
def test_a_quantile_of_a_curve():
    t = np.linspace(0, 4, N)
    y = 3 * np.exp(-t) + 0.1 * Y
    with pm.Model() as model:
        lb.LossLikelihood(
            "y",
            lb.losses.Quantile(0.7),
            pm.Normal("a") * pt.exp(-pm.HalfNormal("k") * t),
            observed=y,
        )
    idata = sample(model, 3)
    for w, (a, k) in zip(saved(idata), values(idata, "a", "k"), strict=True):
        # At any rate, the best amplitude puts the curve through one of the points.
        def profile(rate, w=w):
            decay = np.exp(-rate * t)
            return min(check_loss(y - amplitude * decay, w, 0.7) for amplitude in y / decay)

        best = optimize.minimize_scalar(profile, bounds=(0.5, 1.5), options={"xatol": 1e-10})
        assert check_loss(y - a * np.exp(-k * t), w, 0.7) == pytest.approx(best.fun, rel=1e-7)


def test_a_loss_that_jumps_is_refused():
    with pytest.raises(ValueError, match=r"'b\[0\]'"):
        sample(regression(lambda y, s: 1.0 * ((2 * y - 1) * s < 0), DESIGN, LABELS))


@pytest.mark.parametrize(("n", "p"), [(60, 5), (25, 80)])
@pytest.mark.parametrize("as_penalty", [False, True])
def test_laplace_priors_are_a_lasso_with_exact_zeros(n, p, as_penalty):
    design, outcomes = data(n, p + 1)
    x, y = design[:, 1:], outcomes["real"]
    with pm.Model() as model:
        b = pm.Flat("b", shape=p) if as_penalty else pm.Laplace("b", 0, 0.1, shape=p)
        lb.LossLikelihood("y", lb.losses.squared, pm.Flat("a") + x @ b, observed=y)
        if as_penalty:
            pm.Potential("l1", -20 * pt.abs(b).sum())
    idata = sample(model, 8, **{"penalties": ["l1"]} if as_penalty else {"prior_weight": 2})
    fits = [Lasso(10 / n, tol=1e-14, max_iter=10**6).fit(x, y, n * w) for w in saved(idata)]
    expected = np.array([[fit.intercept_, *fit.coef_] for fit in fits])
    assert idata.posterior.attrs["solver"] == "proximal_newton"
    np.testing.assert_allclose(values(idata, "a", "b"), expected, atol=1e-8)
    np.testing.assert_array_equal(values(idata, "a", "b") == 0, expected == 0)
    assert (expected == 0).any()


@pytest.mark.parametrize("through", [None, opaque])
def test_a_logistic_lasso_around_another_centre_meets_the_kkt_conditions(through):
    model = regression(lb.losses.logistic, DESIGN, LABELS, prior=laplace(0.3, 0.1), through=through)
    idata = sample(model, prior_weight=1, **UNCOMPILED)
    b = values(idata, "b")
    pull = 0.3 * N * (saved(idata) * (LABELS - special.expit(b @ DESIGN.T))) @ DESIGN
    np.testing.assert_allclose(pull[b != 0.1], np.sign(b - 0.1)[b != 0.1], atol=1e-7)
    assert 0 < (b == 0.1).mean() < 1
    assert np.abs(pull[b == 0.1]).max() <= 1


@may_undercover
def test_rounding_off_does_not_settle_a_level_without_weight():
    design = np.column_stack([np.ones(24), np.arange(24) == 0])
    model = regression(lb.losses.absolute, design, data(24)[1]["real"], through=pt.sinh)
    with pytest.warns(UserWarning, match="too short|did not converge"):
        idata = sample(model, 12, scheme="polya_urn", truncation=24)
    np.testing.assert_array_equal(idata.sample_stats["converged"][0], saved(idata)[:, 0] > 0)


def test_a_loss_that_is_flat_all_around_is_refused():
    model = regression(lambda y, s: pt.maximum(0, abs(y - s) - 50), DESIGN[:, :1], LABELS)
    with pytest.raises(ValueError, match=r"flat around its minimum.*'b\[0\]'"):
        sample(model)
