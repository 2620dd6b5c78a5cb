import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import Lasso

from pymc_lossbayes.engine.solvers.l1_quadratic import minimise_l1_quadratic


def least_squares(design, target, weights, start):
    """The Hessian and gradient of half the weighted squared error."""
    weighted = design.T * weights[:, None, :]
    return weighted @ design, np.einsum("bjn,bn->bj", weighted, start @ design.T - target)


def unbounded(p):
    return np.full(p, -np.inf), np.full(p, np.inf)


def check_random_problem(seed, n, p, kind, bounded):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(n, p))
    if kind == "discrete":
        design = rng.integers(0, 2, (n, p))[:, rng.integers(0, p, p)].astype(float)
    elif kind == "collinear":
        design = design[:, :1] + 10 ** rng.uniform(-5, -1) * design
    units = 10 ** rng.uniform(-6, 6, p) if kind == "scaled" else np.ones(p)
    start = rng.normal(size=(3, p)) * (rng.random((3, p)) < [[0.0], [0.3], [1.0]]) / units
    weights = rng.dirichlet(np.ones(n), 3)
    hessian, gradient = least_squares(design * units, rng.normal(size=n), weights, start)
    penalty = 10 ** rng.uniform(-4, 0) * units * (rng.random(p) < 0.85)
    lower, upper = unbounded(p)
    if bounded:
        lower = rng.choice([-np.inf, -0.5, 0.0, 0.1], p) / units
        upper = np.maximum(lower, rng.choice([np.inf, 0.5, 0.0, -0.1], p) / units)

    x, solved = minimise_l1_quadratic(hessian, gradient, start, penalty, lower, upper)

    assert solved.all()
    assert ((lower <= x) & (x <= upper)).all()
    # A zero or a bound that is not exact fails these conditions by a whole penalty or multiplier.
    slope = gradient + np.einsum("bjk,bk->bj", hessian, x - start)
    rising = np.where(x < upper, slope + np.where(x >= 0, penalty, -penalty), 0)
    falling = np.where(x > lower, -slope - np.where(x > 0, penalty, -penalty), 0)
    rounding = 1e-14 * np.abs(x * units).sum(axis=1, keepdims=True)
    assert (np.minimum(rising, falling) / units > -1e-10 - rounding).all()


@settings(derandomize=True, deadline=None, database=None, max_examples=200)
@given(
    st.integers(0, 2**32),
    st.integers(1, 40),
    st.integers(1, 60),
    st.sampled_from(["plain", "discrete", "collinear", "scaled"]),
    st.booleans(),
)
def test_optimality_conditions(seed, n, p, kind, bounded):
    check_random_problem(seed, n, p, kind, bounded)


@pytest.mark.parametrize(("n", "p"), [(80, 10), (30, 90)])
@pytest.mark.parametrize("positive", [False, True])
def test_agrees_with_scikit_learn(n, p, positive):
    rng = np.random.default_rng(p)
    design, weights, start = rng.normal(size=(n, p)), rng.dirichlet(np.ones(n), 2), np.ones((2, p))
    target = design[:, :3] @ [2, -1, 1] + rng.normal(size=n)
    lower, upper = np.full(p, 0.0 if positive else -np.inf), np.full(p, np.inf)
    quadratic = least_squares(design, target, weights, start)
    x, _ = minimise_l1_quadratic(*quadratic, start, np.full(p, 0.1), lower, upper)
    peer = Lasso(0.1, fit_intercept=False, positive=positive, tol=1e-14, max_iter=100_000)
    expected = np.array([peer.fit(design, target, weight).coef_ for weight in weights])
    np.testing.assert_allclose(x, expected, atol=1e-9)
    np.testing.assert_array_equal(x == 0, expected == 0)


def test_unbounded_and_non_finite_draws_fail_alone():
    hessian = [np.eye(2), np.ones((2, 2)), np.zeros((2, 2)), np.eye(2), np.zeros((2, 2))]
    gradient = [[-3, 0.5], [2, -2], [2, 0], [np.nan, 0], [0.5, 0]]
    x, solved = minimise_l1_quadratic(hessian, gradient, np.ones((5, 2)), [1, 1], *unbounded(2))
    assert solved.tolist() == [True, False, False, False, True]
    np.testing.assert_allclose(x, [[3, 0], *np.full((3, 2), np.nan), [0, 0]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"hessian": [[1.0]]}, "must have shape"),
        ({"penalty": [-1.0]}, "penalty must be"),
        ({"lower": [2.0]}, "between lower and upper"),
    ],
)
def test_bad_input(change, message):
    good = {"hessian": [[[1]]], "gradient": [[1]], "start": [[0]], "penalty": [1]}
    with pytest.raises(ValueError, match=message):
        minimise_l1_quadratic(**good | {"lower": [0], "upper": [1]} | change)
