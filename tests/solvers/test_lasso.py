import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from sklearn.linear_model import Lasso, LogisticRegression

from pymc_lossbayes.solvers.lasso import cross_validated_lasso, lambda_grid, lasso_path

LOSSES = ["squared", "logistic"]
KINDS = ["plain", "discrete", "collinear", "heavy tails", "separable"]


def make_problem(rng, n, p, loss, kind="plain"):
    design = rng.standard_cauchy((n, p)) if kind == "heavy tails" else rng.normal(size=(n, p))
    if kind == "discrete":
        design = rng.integers(0, 2, (n, p))[:, rng.integers(0, p, p)].astype(float)
    elif kind == "collinear":
        design = design[:, :1] + 1e-3 * design
    target = design[:, :3].sum(axis=1) + (0 if kind == "separable" else rng.logistic(size=n))
    if loss == "logistic":
        target = (target.argsort().argsort() >= n // 2).astype(float)
    return design, target


def spread(design, weights):
    centred = design - np.average(design, axis=0, weights=weights)
    return np.sqrt(np.average(centred**2, axis=0, weights=weights))


def predict(fits, design, loss):
    predictor = fits.intercept[:, None] + fits.coefficients @ design.T
    return expit(predictor) if loss == "logistic" else predictor


def check_random_path(seed, n, p, loss, kind, concentration, size):
    rng = np.random.default_rng(seed)
    design, target = make_problem(rng, n, p, loss, kind)
    weights = rng.dirichlet(np.full(n, concentration))
    fits = lasso_path(
        design, target, weights, lambda_grid(design, target, weights, size=size), loss=loss
    )
    assert fits.converged.all()
    assert not fits.coefficients[0].any()
    varies = np.ptp(design, axis=0) > 0
    assert not fits.coefficients[:, ~varies].any()
    residual = weights * (target - predict(fits, design, loss)) / fits.strength[:, None]
    np.testing.assert_allclose(residual.sum(axis=1), 0, atol=1e-7)
    centred = (design - weights @ design)[:, varies]
    pulls, signs = residual @ centred / spread(centred, weights), np.sign(fits.coefficients)
    assert (np.abs(pulls - signs[:, varies]) <= (signs[:, varies] == 0) + 1e-7).all()


@settings(derandomize=True, deadline=None, database=None, max_examples=150)
@given(
    st.integers(0, 2**32),
    st.integers(8, 60),
    st.integers(1, 80),
    st.sampled_from(LOSSES),
    st.sampled_from(KINDS),
    st.sampled_from([0.3, 1.0, 100.0]),
    st.sampled_from([2, 30]),
)
def test_optimality_conditions(seed, n, p, loss, kind, concentration, size):
    check_random_path(seed, n, p, loss, kind, concentration, size)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("n", "p"), [(80, 6), (30, 50)])
def test_agrees_with_scikit_learn(loss, n, p):
    rng = np.random.default_rng(p)
    design, target = make_problem(rng, n, p, loss)
    weights = rng.dirichlet(np.ones(n))
    peer = Lasso(0.05, tol=1e-13, max_iter=100_000)
    if loss == "logistic":
        peer = LogisticRegression(
            l1_ratio=1, solver="saga", tol=1e-11, max_iter=100_000, random_state=0
        )
    peer.fit(design / spread(design, weights), target, weights / 0.05)  # Stands for 1 / C.
    fit = lasso_path(design, target, weights, [0.05], loss=loss)
    expected = peer.coef_.ravel() / spread(design, weights)
    np.testing.assert_allclose(fit.coefficients[0], expected, atol=1e-6)
    np.testing.assert_allclose(fit.intercept, peer.intercept_, atol=1e-6)
    np.testing.assert_array_equal(fit.coefficients[0] == 0, expected == 0)


@pytest.mark.parametrize(
    ("loss", "expected", "size"),
    [
        ("squared", [1.27365285, 0.13656962, 0.09061605, 0.64558242, -1.62132568], 7),
        ("logistic", [0.37360497, 0.01140936, -1.17719946, 1.27759602, -4.73968011], 19),
    ],
)
def test_agrees_with_cv_glmnet(loss, expected, size):
    # From R: glmnet's first λ, then lambda.min and the first three coefficients of
    # cv.glmnet(x, y, weights, foldid, lambda = first * 0.01^(0:99 / 99), type.measure = "mse",
    # thresh = 1e-16), and the number of its slopes that are not zero.
    i, j = np.arange(1, 61), np.arange(1, 81)
    design = np.sin(np.outer(i * i, j) + j)
    target = design[:, 0] - 2 * design[:, 1] + np.cos(7 * i * i)
    target, weights = target > 0 if loss == "logistic" else target, 1 + i % 4
    fit = cross_validated_lasso(design, target, [weights], i % 5, loss=loss)
    first = lambda_grid(design, target, weights)[0]
    found = np.r_[first, fit.strength, fit.intercept, fit.coefficients[0, :2]]
    np.testing.assert_allclose(found, expected, atol=2e-6)
    assert np.count_nonzero(fit.coefficients) == size


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("n", "p"), [(50, 100), (120, 5)])
def test_chooses_as_the_full_cross_validation_does(loss, n, p):
    rng = np.random.default_rng(n)
    design, target = make_problem(rng, n, p, loss)
    weights, folds = rng.exponential(size=(12, n)), rng.integers(0, 5, (12, n))
    fits = cross_validated_lasso(design, target, weights, folds, loss=loss)
    for weight, fold, strength in zip(weights, folds, fits.strength, strict=True):
        grid, errors = lambda_grid(design, target, weight), 0
        for rows in fold == np.arange(5)[:, None]:
            path = lasso_path(design[~rows], target[~rows], weight[~rows], grid, loss=loss)
            errors += (predict(path, design[rows], loss) - target[rows]) ** 2 @ weight[rows]
        assert strength == pytest.approx(grid[errors.argmin()], rel=1e-12)


@pytest.mark.parametrize("loss", LOSSES)
def test_units_idle_rows_and_constant_columns_change_nothing(loss):
    rng = np.random.default_rng(0)
    design, target = make_problem(rng, 90, 4, loss)
    weights, folds = rng.exponential(size=(1, 90)), np.arange(90) % 5
    weights[:, 70:] = 0
    plain = cross_validated_lasso(design[:70], target[:70], weights[:, :70], folds[:70], loss=loss)
    units, scale = np.array([1e-8, 1e8, 1, 1]), 1e-8 if loss == "squared" else 1
    changed = np.column_stack([design * units + [0, 0, 1e6, 0], np.where(weights[0], 0.1, 7)])
    fit = cross_validated_lasso([changed], [scale * target], 1e5 * weights, folds, loss=loss)
    assert plain.coefficients.any()
    np.testing.assert_allclose(fit.strength, scale * plain.strength)
    np.testing.assert_allclose(fit.coefficients[:, :4] * units / scale, plain.coefficients, 1e-6)
    assert fit.coefficients[0, 4] == 0


def test_a_training_fold_of_one_class_is_scored_and_hopeless_draws_fail():
    design, folds = np.random.default_rng(1).normal(size=(30, 3)), np.arange(30) % 3
    target = np.isin(np.arange(30), [0, 3])  # Both are in the first fold.
    weights = [np.ones(30), ~target, folds == 0, np.zeros(30)]
    fits = cross_validated_lasso(design, target, weights, folds, loss="logistic", lambdas=[9, 8])
    assert fits.converged.tolist() == [True, False, False, False]
    assert expit(fits.intercept[0]) == pytest.approx(2 / 30)
    assert fits.strength[0] == 9
    assert np.isnan(fits.coefficients[1:]).all()


@pytest.mark.parametrize("p", [0, 2])
def test_a_constant_target_is_its_own_intercept(p):
    design, weights = np.eye(6, p), np.ones((1, 6))
    fit = cross_validated_lasso(design, np.full(6, 0.3), weights, np.arange(6), loss="squared")
    assert fit.intercept == 0.3
    assert not fit.coefficients.any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"loss": "hinge"}, "loss must be"),
        ({"target": [0, 2]}, "between 0 and 1"),
        ({"folds": [1, 1]}, "at least two folds"),
        ({"lambdas": [1, 2]}, "decreasing"),
        ({"lambdas": [1, 0]}, "positive"),
    ],
)
def test_bad_input(change, message):
    good = {"target": [0, 1], "weights": [[1, 1]], "folds": [0, 1], "loss": "logistic"}
    with pytest.raises(ValueError, match=message):
        cross_validated_lasso(np.eye(2), **good | change)
