"""Given its weights, each draw is the fit that another package finds."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
from scipy import optimize, special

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

DESIGN, OUTCOMES = data()
Y, N = OUTCOMES["real"], len(DESIGN)


def glm(family, outcome, weights, design=DESIGN):
    return sm.GLM(outcome, design, family, var_weights=N * weights).fit(tol=1e-13).params


def root(score, weights):
    """The coefficients at which a score of the residuals is orthogonal to the design."""
    start = least_squares(DESIGN, Y, weights)
    return optimize.root(lambda b: (weights * score(Y - DESIGN @ b)) @ DESIGN, start, tol=1e-13).x


CASES = {
    "squared": (
        lb.losses.squared,
        "real",
        "least_squares",
        lambda w: sm.WLS(Y, DESIGN, w).fit().params,
    ),
    "logistic": (
        lb.losses.logistic,
        "labels",
        "newton",
        lambda w: glm(sm.families.Binomial(), OUTCOMES["labels"], w),
    ),
    "poisson": (
        lb.losses.poisson,
        "counts",
        "newton",
        lambda w: glm(sm.families.Poisson(), OUTCOMES["counts"], w),
    ),
    "huber": (
        lb.losses.Huber(0.8),
        "real",
        "newton",
        lambda w: root(lambda r: r.clip(-0.8, 0.8), w),
    ),
    "expectile": (
        lb.losses.Expectile(0.9),
        "real",
        "newton",
        lambda w: root(lambda r: r * abs(0.9 - (r < 0)), w),
    ),
    "tukey": (
        lb.losses.Tukey(6),
        "real",
        "newton",
        lambda w: root(sm.robust.norms.TukeyBiweight(6).psi, w),
    ),
    "own": (lambda y, mu: pt.log(pt.cosh(y - mu)), "real", "newton", lambda w: root(np.tanh, w)),
}


@pytest.mark.parametrize(("loss", "outcome", "solver", "fit"), CASES.values(), ids=CASES)
@may_undercover
def test_the_fast_path_and_the_general_one_agree_with_the_peer(loss, outcome, solver, fit):
    fast = sample(regression(loss, DESIGN, OUTCOMES[outcome]), 60)
    general = sample(regression(loss, DESIGN, OUTCOMES[outcome], through=opaque), 60, **UNCOMPILED)
    assert (fast.posterior.attrs["solver"], general.posterior.attrs["solver"]) == (
        solver,
        "general",
    )
    expected = [fit(weights) for weights in saved(fast)]
    assert_same_draws(values(fast, "b"), expected)
    assert_same_draws(values(general, "b"), expected)
    np.testing.assert_allclose(fast.sample_stats["loss"], general.sample_stats["loss"], rtol=1e-10)


def test_the_loss_is_the_weighted_objective():
    idata = sample(regression(lb.losses.squared, DESIGN, Y, eta=0.5), prior_weight=2)
    b = values(idata, "b")
    expected = N * 0.5 * (saved(idata) * (Y - b @ DESIGN.T) ** 2).sum(1) + (
        b**2 + np.log(2 * np.pi)
    ).sum(1)
    np.testing.assert_allclose(idata.sample_stats["loss"][0], expected, rtol=1e-12)


@pytest.mark.parametrize("through", [lambda x: x, opaque], ids=["newton", "general"])
def test_a_curve_from_a_start_where_it_is_flat(through):
    t = np.linspace(0, 4, N)
    y = 300 * np.exp(-1.2 * t) + 50 + 10 * Y
    with pm.Model() as model:
        curve = pm.Normal("a") * pt.exp(-pm.HalfNormal("k") * t) + pm.Normal("c")
        lb.LossLikelihood("y", lb.losses.squared, through(curve), observed=y)
    idata, tight = sample(model, **UNCOMPILED), dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15)

    def fit(w):
        return optimize.least_squares(
            lambda v: w**0.5 * (v[0] * np.exp(-v[1] * t) + v[2] - y), [300, 1, 50], "cs", **tight
        ).x

    assert_same_draws(values(idata, "a", "k", "c"), [fit(w) for w in saved(idata)])


@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
@may_undercover
def test_an_ordinary_model_with_a_scale(scale):
    with pm.Model() as model:
        pm.Normal("y", DESIGN @ pm.Normal("b", shape=3), pm.HalfNormal("sigma"), observed=scale * Y)
    idata = sample(model)
    fits = np.array([least_squares(DESIGN, Y, w) for w in saved(idata)])
    sigma = np.sqrt((saved(idata) * (Y - fits @ DESIGN.T) ** 2).sum(axis=1))
    assert_same_draws(values(idata, "b", "sigma") / scale, np.column_stack([fits, sigma]))


def test_a_simplex_is_the_weighted_shares_and_one_compilation_serves_all_sizes(monkeypatch):
    compilations, compile_function = [], pm.compile
    monkeypatch.setattr(
        pm, "compile", lambda *a, **k: compilations.append(1) or compile_function(*a, **k)
    )
    for n in (90, 50):
        labels = np.random.default_rng(n).integers(3, size=n)
        with pm.Model(coords={"kind": ["x", "y", "z"]}) as model:
            shares = opaque(pm.Dirichlet("p", np.ones(3), dims="kind"))
            pm.Categorical("y", shares, observed=labels)
        idata = sample(model)
        assert_same_draws(values(idata, "p"), saved(idata) @ np.eye(3)[labels])
    assert len(compilations) == 1


def test_multinomial_regression_with_a_matrix_of_parameters():
    labels = np.minimum(OUTCOMES["counts"], 2).astype(int)
    with pm.Model() as model:
        scores = pt.concatenate([np.zeros((N, 1)), DESIGN @ pm.Normal("b", shape=(3, 2))], axis=1)
        pm.Categorical("y", logit_p=scores, observed=labels)
    idata = sample(model, 8, **UNCOMPILED)

    def gradient(b, w):
        shares = special.softmax(np.column_stack([np.zeros(N), DESIGN @ b.reshape(3, 2)]), axis=1)
        return ((DESIGN.T * w) @ (shares - np.eye(3)[labels])[:, 1:]).ravel()

    fits = [optimize.root(gradient, np.zeros(6), w, tol=1e-13).x for w in saved(idata)]
    assert_same_draws(values(idata, "b"), fits)


@pytest.mark.parametrize("through", [lambda x: x, opaque], ids=["fast", "general"])
def test_bounds_hold_exactly(through):
    lower, upper = np.array([0, -0.05, -0.45]), np.array([9, 0.05, 3])
    model = regression(
        lb.losses.squared,
        DESIGN,
        Y,
        prior=lambda *a, **k: pm.Uniform(*a, lower, upper, **k),
        through=through,
    )
    idata = sample(model, 40, **UNCOMPILED)
    fits = [
        optimize.lsq_linear(DESIGN * w[:, None], Y * w, (lower, upper), "bvls").x
        for w in saved(idata) ** 0.5
    ]
    assert_same_draws(values(idata, "b"), fits)
    assert {-0.05, 0.05} <= set(values(idata, "b")[:, 1])


def test_a_bound_that_another_parameter_sets():
    with pm.Model() as model:
        high = pm.HalfNormal("high")
        low = pm.Uniform("low", 0, high)
        lb.LossLikelihood("first", lb.losses.squared, low, observed=Y + 2)
        lb.LossLikelihood("second", lb.losses.squared, high, observed=Y + 5)
    idata = sample(model)
    assert_same_draws(values(idata, "low", "high"), (saved(idata) @ Y)[:, None] + [2, 5])


def test_several_terms_add_up_under_their_eta():
    labels = OUTCOMES["labels"]
    with regression(lb.losses.squared, DESIGN, Y, eta=0.2) as model:
        pm.Bernoulli("labels", logit_p=DESIGN @ model["b"], observed=labels)
    idata = sample(model)

    def gradient(b, w):
        return (w * (0.4 * (DESIGN @ b - Y) + special.expit(DESIGN @ b) - labels)) @ DESIGN

    assert_same_draws(
        values(idata, "b"),
        [optimize.root(gradient, np.zeros(3), w, tol=1e-13).x for w in saved(idata)],
    )


def test_priors_and_penalties_are_a_ridge_that_is_not_reweighted():
    with regression(
        lb.losses.squared, DESIGN, Y, prior=lambda *a, **k: pm.Normal(*a, 1, 0.5, **k)
    ) as model:
        pm.Potential("ridge", -7 * (model["b"] ** 2).sum())
    idata = sample(model, prior_weight=3, penalties=["ridge"])
    systems = [
        (N * (DESIGN.T * w) @ DESIGN + (6 + 7) * np.eye(3), N * (w * Y) @ DESIGN + 6)
        for w in saved(idata)
    ]
    assert_same_draws(values(idata, "b"), [np.linalg.solve(*system) for system in systems], 1e-9)


@may_undercover
def test_tiny_samples_need_the_safeguards_and_still_agree():
    design, outcomes = data(14, 2, seed=3)
    idata = sample(regression(lb.losses.logistic, design, outcomes["labels"]), 300)
    scores = special.expit(values(idata, "b") @ design.T) - outcomes["labels"]
    assert idata.sample_stats["converged"].all()
    assert np.abs((saved(idata) * scores) @ design).max() < 1e-6


def test_the_fast_paths_compile_nothing(monkeypatch):
    import pytensor.link.basic

    monkeypatch.setattr(pytensor.link.basic.LocalLinker, "make_thunk", None)
    with pm.Model() as model:
        mu = pm.Deterministic("mu", DESIGN @ pm.Normal("b", shape=3))
        pm.StudentT("y", nu=4, mu=mu, sigma=pm.HalfNormal("sigma"), observed=Y)
        with pytest.raises(TypeError):
            model.compile_logp(mode="FAST_COMPILE")
    idata = sample(model, alpha=1, base={"y": pm.Normal.dist(mu, 1)})
    np.testing.assert_allclose(values(idata, "mu"), values(idata, "b") @ DESIGN.T)
