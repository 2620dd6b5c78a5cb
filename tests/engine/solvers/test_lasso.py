import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from pymc_lossbayes.engine.solvers.lasso import LassoProblem, cross_validated_lasso, lambda_grid

KINDS = ["plain", "discrete", "collinear", "heavy tails", "separable"]


def make_problem(rng, n, p, kind="plain"):
    design = rng.standard_cauchy((n, p)) if kind == "heavy tails" else rng.normal(size=(n, p))
    if kind == "discrete":
        design = rng.integers(0, 2, (n, p))[:, rng.integers(0, p, p)].astype(float)
    elif kind == "collinear":
        design = design[:, :1] + 1e-3 * design
    latent = design[:, :3].sum(axis=1) + (0 if kind == "separable" else rng.logistic(size=n))
    return design, (latent.argsort().argsort() >= n // 2).astype(float)


def spread(design, weights):
    centred = design - np.average(design, axis=0, weights=weights)
    return np.sqrt(np.average(centred**2, axis=0, weights=weights))


def lasso_path(design, response, weights, lambdas):
    problem = LassoProblem(design, response, weights)
    return problem.restore(problem.solve(np.array(lambdas), 1e-9))


def predict(path, design):
    return expit(path[:, :1] + path[:, 1:] @ design.T)


@settings(derandomize=True, deadline=None, database=None, max_examples=150)
@given(
    st.integers(0, 2**32),
    st.integers(8, 60),
    st.integers(1, 80),
    st.sampled_from(KINDS),
    st.sampled_from([0.3, 1.0, 100.0]),
    st.sampled_from([2, 30]),
)
def test_optimality_conditions(seed, n, p, kind, concentration, size):
    rng = np.random.default_rng(seed)
    design, response = make_problem(rng, n, p, kind)
    weights = rng.dirichlet(np.full(n, concentration))
    grid = LassoProblem(design, response, weights).grid(size)
    path = lasso_path(design, response, weights, grid)
    slopes, varies = path[:, 1:], np.ptp(design, axis=0) > 0
    assert np.isfinite(path).all()
    assert not slopes[0].any()
    assert not slopes[:, ~varies].any()
    residual = weights * (response - predict(path, design)) / grid[:, None]
    np.testing.assert_allclose(residual.sum(axis=1), 0, atol=1e-7)
    centred = (design - weights @ design)[:, varies]
    pulls, signs = residual @ centred / spread(centred, weights), np.sign(slopes[:, varies])
    assert (np.abs(pulls - signs) <= (signs == 0) + 1e-7).all()


@pytest.mark.parametrize(("n", "p"), [(80, 6), (30, 50)])
def test_agrees_with_scikit_learn(n, p):
    rng = np.random.default_rng(p)
    design, response = make_problem(rng, n, p)
    weights = rng.dirichlet(np.ones(n))
    peer = LogisticRegression(
        l1_ratio=1, solver="saga", tol=1e-11, max_iter=100_000, random_state=0
    )
    peer.fit(design / spread(design, weights), response, weights / 0.05)  # Stands for 1 / C.
    (fit,) = lasso_path(design, response, weights, [0.05])
    expected = np.r_[peer.intercept_, peer.coef_.ravel() / spread(design, weights)]
    np.testing.assert_allclose(fit, expected, atol=1e-6)
    np.testing.assert_array_equal(fit == 0, expected == 0)


def test_agrees_with_cv_glmnet():
    # From R: glmnet's first λ, then lambda.min and the first three coefficients of
    # cv.glmnet(x, y, weights, foldid, lambda = first * 0.01^(0:99 / 99), type.measure = "mse",
    # thresh = 1e-16), and the number of its slopes that are not zero.
    expected, size = [0.37360497, 0.01140936, -1.17719946, 1.27759602, -4.73968011], 19
    i, j = np.arange(1, 61), np.arange(1, 81)
    design = np.sin(np.outer(i * i, j) + j)
    response, weights = design[:, 0] - 2 * design[:, 1] + np.cos(7 * i * i) > 0, 1 + i % 4
    fit = cross_validated_lasso(design, response, [weights], i % 5)
    found = np.r_[lambda_grid(design, response, weights)[0], fit.strength, fit.coefficients[0, :3]]
    np.testing.assert_allclose(found, expected, atol=2e-6)
    assert np.count_nonzero(fit.coefficients[0, 1:]) == size


@pytest.mark.parametrize(("n", "p"), [(50, 100), (120, 5)])
def test_chooses_as_the_full_cross_validation_does(n, p):
    rng = np.random.default_rng(n)
    design, response = make_problem(rng, n, p)
    weights, folds = rng.exponential(size=(12, n)), rng.integers(0, 5, (12, n))
    fits = cross_validated_lasso(design, response, weights, folds)
    for weight, fold, strength in zip(weights, folds, fits.strength, strict=True):
        grid, errors = lambda_grid(design, response, weight), 0
        for rows in fold == np.arange(5)[:, None]:
            path = lasso_path(design[~rows], response[~rows], weight[~rows], grid)
            errors += (predict(path, design[rows]) - response[rows]) ** 2 @ weight[rows]
        assert strength == pytest.approx(grid[errors.argmin()], rel=1e-12)


def test_units_idle_rows_and_constant_columns_change_nothing():
    rng = np.random.default_rng(0)
    design, response = make_problem(rng, 90, 4)
    weights, folds = rng.exponential(size=(1, 90)), np.arange(90) % 5
    weights[:, 70:] = 0
    plain = cross_validated_lasso(design[:70], response[:70], weights[:, :70], folds[:70])
    units = np.array([1e-8, 1e8, 1, 1])
    changed = np.column_stack([design * units + [0, 0, 1e6, 0], np.where(weights[0], 0.1, 7)])
    fit = cross_validated_lasso([changed], [response], 1e5 * weights, folds)
    assert plain.coefficients[:, 1:].any()
    np.testing.assert_allclose(fit.strength, plain.strength)
    np.testing.assert_allclose(fit.coefficients[:, 1:5] * units, plain.coefficients[:, 1:], 1e-6)
    assert fit.coefficients[0, 5] == 0


def test_a_training_fold_of_one_class_is_scored_and_hopeless_draws_fail():
    design, folds = np.random.default_rng(1).normal(size=(30, 3)), np.arange(30) % 3
    response = np.isin(np.arange(30), [0, 3])  # Both are in the first fold.
    weights = [np.ones(30), ~response, folds == 0, np.zeros(30)]
    fits = cross_validated_lasso(design, response, weights, folds, lambdas=[9, 8])
    assert expit(fits.coefficients[0, 0]) == pytest.approx(2 / 30)
    assert fits.strength[0] == 9
    assert np.isnan(fits.coefficients[1:]).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"response": [0, 2]}, "between 0 and 1"),
        ({"lambdas": [1, 2]}, "decreasing"),
        ({"lambdas": [1, 0]}, "positive"),
    ],
)
def test_bad_input(change, message):
    good = {"response": [0, 1], "weights": [[1, 1]], "folds": [0, 1]}
    with pytest.raises(ValueError, match=message):
        cross_validated_lasso(np.eye(2), **good | change)
