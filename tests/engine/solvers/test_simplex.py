import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from pymc_lossbayes.engine.solvers.simplex import minimise_check_loss

KINDS = ["continuous", "ties", "duplicates", "mostly zero", "exact fit", "hinge", "separable"]


def check_loss(residual, above, below, weights):
    return weights @ np.maximum(above * residual, -below * residual)


def highs_loss(design, response, above, below, weights):
    """The minimum, by the dual programme."""
    bounds = np.column_stack([-weights * below, weights * above])
    tolerances = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    zeros = np.zeros(design.shape[1])
    return -linprog(-response, A_eq=design.T, b_eq=zeros, bounds=bounds, options=tolerances).fun


def make_problem(kind, rng, n, p, q=0.5):
    discrete = kind in ("ties", "mostly zero", "hinge")
    design = rng.integers(0, 3, (n, p)).astype(float) if discrete else rng.normal(size=(n, p))
    design[:, 0] = 1.0
    signal = design @ rng.normal(size=p)
    response = signal + rng.standard_t(3, n)
    if kind in ("hinge", "separable"):
        score = response if kind == "hinge" else signal
        positive = (score > np.median(score)).astype(float)
        return design, 2 * positive - 1, positive, 1 - positive
    if kind == "ties":
        response = rng.integers(0, 4, n).astype(float)
    elif kind == "duplicates":
        rows = rng.integers(0, min(n // 4 + p, n), n)
        design, response = design[rows], response[rows]
    elif kind == "mostly zero":
        response = np.where(rng.random(n) < 0.7, 0.0, rng.poisson(3, n))
    elif kind == "exact fit":
        response = signal
    return design, response, np.full(n, q), np.full(n, 1 - q)


def make_weights(rng, n):
    return np.array(
        [np.ones(n), rng.exponential(size=n), rng.poisson(1.0, n), rng.gamma(0.3, size=n)]
    )


def warm_fit(design, response, above, below, weights):
    start = minimise_check_loss(design, response, above, below, np.ones((1, len(response))))
    return minimise_check_loss(design, response, above, below, weights, basis=start.basis[0])


def assert_optimal(coefficients, design, response, above, below, weights):
    for draw, weight in zip(coefficients, weights, strict=True):
        loss = check_loss(response - design @ draw, above, below, weight)
        expected = highs_loss(design, response, above, below, weight)
        assert loss == pytest.approx(expected, rel=1e-9, abs=1e-13 * weight @ np.abs(response))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("n", "p", "q"), [(30, 1, 0.5), (60, 3, 0.25), (600, 5, 0.5), (500, 4, 0.001), (300, 20, 0.9)]
)
def test_loss_equals_highs(kind, n, p, q):
    rng = np.random.default_rng([KINDS.index(kind), n])
    problem, weights = make_problem(kind, rng, n, p, q), make_weights(rng, n)
    for fit in (warm_fit(*problem, weights), minimise_check_loss(*problem, weights)):
        assert fit.converged.all()
        assert_optimal(fit.coefficients, *problem, weights)


@settings(derandomize=True, deadline=None, database=None, max_examples=100)
@given(
    seed=st.integers(0, 2**32),
    kind=st.sampled_from(["ties", "duplicates", "mostly zero", "hinge"]),
    n=st.integers(10, 300),
    p=st.integers(1, 8),
    q=st.sampled_from([0.001, 0.25, 0.5, 0.999]),
    scale=st.sampled_from([1e-8, 1.0, 1e8]),
)
def test_heavy_ties_at_any_scale(seed, kind, n, p, q, scale):
    rng = np.random.default_rng(seed)
    design, response, above, below = make_problem(kind, rng, n, p, q)
    weights = make_weights(rng, n)[:3]
    assume(np.linalg.matrix_rank(design[weights[2] > 0]) == p)
    fit = warm_fit(design, scale * response, above, below, weights)
    assert_optimal(fit.coefficients / scale, design, response, above, below, weights)


@pytest.mark.parametrize("kind", ["continuous", "ties"])
@pytest.mark.parametrize(("scale", "shift"), [(1e-8, 0.0), (1e8, 0.0), (1.0, 1e6)])
def test_units_of_the_target(kind, scale, shift):
    rng = np.random.default_rng(1)
    design, response, above, below = make_problem(kind, rng, 400, 4)
    weights = make_weights(rng, 400)
    fit = warm_fit(design, scale * response + shift, above, below, weights)
    restored = (fit.coefficients - [shift, 0, 0, 0]) / scale
    assert_optimal(restored, design, response, above, below, weights)


def test_a_huge_outlier_acts_like_a_small_one():
    rng = np.random.default_rng(2)
    design, response, above, below = make_problem("continuous", rng, 200, 3)
    weights = rng.exponential(size=(5, 200))
    fits = [
        warm_fit(design, np.r_[outlier, response[1:]], above, below, weights).coefficients
        for outlier in (1e3, 1e18)
    ]
    np.testing.assert_allclose(*fits, rtol=1e-10, equal_nan=False)


def test_year_and_its_square():
    rng = np.random.default_rng(3)
    year = rng.integers(1990, 2020, 300).astype(float)
    response, half, weights = rng.normal(size=300), np.full(300, 0.5), make_weights(rng, 300)
    design = np.vander(year, 3)
    fit = warm_fit(design, response, half, half, weights)
    for draw, weight in zip(fit.coefficients, weights, strict=True):
        expected = highs_loss(np.vander(year - 2005, 3), response, half, half, weight)
        assert check_loss(response - design @ draw, half, half, weight) == pytest.approx(
            expected, rel=1e-9
        )


def test_per_draw_arrays_and_a_singular_start():
    rng = np.random.default_rng(4)
    problems = [make_problem(kind, rng, 150, 4) for kind in KINDS]
    design, response, above, below = map(np.array, zip(*problems, strict=True))
    design[:, 1], design[:, 2] = design[:, 0], 0.0
    weights = rng.exponential(size=response.shape)
    fit = minimise_check_loss(design, response, above, below, weights, basis=np.arange(4))
    for draw, problem in enumerate(zip(design, response, above, below, strict=True)):
        assert_optimal(fit.coefficients[[draw]], *problem, weights[[draw]])
        rows = fit.basis[draw]
        fitted = design[draw, rows] @ fit.coefficients[draw]
        np.testing.assert_allclose(fitted, response[draw, rows], atol=1e-12)


def test_wide_design_with_penalty_rows():
    rng = np.random.default_rng(5)
    design, response, *_ = make_problem("continuous", rng, 60, 300)
    design, response = np.vstack([design, np.eye(300)]), np.r_[response, np.zeros(300)]
    problem, weights = (
        (design, response, np.ones(360), np.ones(360)),
        rng.exponential(size=(2, 360)),
    )
    assert_optimal(warm_fit(*problem, weights).coefficients, *problem, weights)


def test_square_design_interpolates():
    design, response, above, below = make_problem("continuous", np.random.default_rng(6), 6, 6)
    fit = warm_fit(design, response, above, below, np.ones((1, 6)))
    np.testing.assert_allclose(fit.coefficients[0], np.linalg.solve(design, response))


def test_a_draw_does_not_depend_on_its_batch():
    rng = np.random.default_rng(7)
    problem, weights = make_problem("ties", rng, 300, 4), make_weights(rng, 300)
    together, alone = warm_fit(*problem, weights), warm_fit(*problem, weights[2:3])
    np.testing.assert_array_equal(together.coefficients[2:3], alone.coefficients)


def test_rank_deficient_and_unbounded_draws_fail():
    rng = np.random.default_rng(8)
    design, response, above, below = make_problem("continuous", rng, 200, 3)
    design[:, 2] = np.arange(200) < 5
    weights = np.array([np.ones(200), 1 - design[:, 2], np.zeros(200)])
    fit = warm_fit(design, response, above, below, weights)
    assert fit.converged.tolist() == [True, False, False]
    assert np.isnan(fit.coefficients[1:]).all()
    assert not warm_fit(design[:, [0, 1, 1]], response, above, below, weights).converged.any()
    assert not warm_fit(design, response, above + 1, below - 1, weights).converged.any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"response": [0.0, np.nan]}, "response holds NaN"),
        ({"above": [1.0]}, "above must have shape"),
        ({"weights": [[1.0, -1.0]]}, "weights must not be negative"),
        ({"below": [-2.0, 1.0]}, "convex"),
        ({"basis": [2]}, "basis must hold"),
    ],
)
def test_bad_input(change, message):
    good = dict.fromkeys(["response", "above", "below"], np.ones(2))
    with pytest.raises(ValueError, match=message):
        minimise_check_loss(**good | {"design": np.ones((2, 1)), "weights": [[1, 1]]} | change)
