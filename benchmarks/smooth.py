"""Smooth losses at α = 0, against warm-started loops and a batched JAX solver."""

from collections.abc import Iterator

import numpy as np
import pymc as pm
import statsmodels.api as sm
from numpy.typing import NDArray
from scipy import optimize

import pymc_lossbayes as lb
from benchmarks.harness import (
    Row,
    Timer,
    check_agreement,
    faster,
    in_turns,
    per_draw,
    regression,
    regression_data,
    sample,
    timer,
    within,
)

N, P = 2000, 10


def rows() -> Iterator[Row]:
    """The rows of this group."""
    yield from logistic()
    yield least_squares()
    yield curve()
    yield from many_rows()


def statsmodels_logistic(
    design: NDArray, labels: NDArray, weights: NDArray, start: NDArray | None
) -> NDArray:
    """One weighted logistic fit, no more exact than it must be."""
    model = sm.GLM(labels, design, family=sm.families.Binomial(), var_weights=len(labels) * weights)
    return model.fit(start_params=start, tol=1e-4).params


def logistic() -> Iterator[Row]:
    """Logistic regression. The peers solve for our weights, and are charged for drawing them."""
    design, _, labels = regression_data(N, P)
    model = regression(lb.losses.logistic, design, labels)
    saved = sample(model, 1024, save_weights=True)
    weights, draws = saved.dp_draws["weights"].values[0], saved.posterior["b"].values[0]
    start = lb.find_minimum(model=model)["b"]

    def loop() -> NDArray:
        return np.array([statsmodels_logistic(design, labels, w, start) for w in weights[:100]])

    check_agreement("statsmodels", draws[:100], loop())
    solvers = [jax_newton(design, labels, weights, start, draws, tuned=x) for x in (False, True)]
    ours, drawing, looped, textbook, tuned = in_turns(
        per_draw(model), weights_alone(), timer(loop, per=100), *solvers
    )
    yield faster("logistic, against a statsmodels loop", ours, looped + drawing, 30)
    yield faster("logistic, against JAX vmap Newton", ours, textbook + drawing, 2)
    yield faster("logistic, against the same with our Hessian table", ours, tuned + drawing, 2.2)


def jax_newton(
    design: NDArray,
    labels: NDArray,
    weights: NDArray,
    start: NDArray,
    draws: NDArray,
    *,
    tuned: bool,
) -> Timer:
    """The time of a draw, with the fewest steps that are accurate and the best batch size.

    The Hessian is XᵀWX as in a textbook or, if `tuned`, the weights times a table of the products
    of columns.
    """
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    x, y = jnp.asarray(design), jnp.asarray(labels)
    pairs = (x[:, :, None] * x[:, None, :]).reshape(len(x), -1)

    def solve(w: jax.Array, steps: int) -> jax.Array:
        b = jnp.asarray(start)
        for _ in range(steps):
            p = jax.nn.sigmoid(x @ b)
            curvature = w * p * (1 - p)
            hessian = (curvature @ pairs).reshape(P, P) if tuned else (x.T * curvature) @ x
            b = b - jnp.linalg.solve(hessian, (w * (p - y)) @ x)
        return b

    batched, tolerance = (
        jax.jit(jax.vmap(solve, in_axes=(0, None)), static_argnums=1),
        1e-5 * draws.std(axis=0),
    )
    steps = next(k for k in range(1, 9) if np.all(abs(batched(weights, k) - draws) < tolerance))

    def in_batches(size: int) -> Timer:
        chunks = [jnp.asarray(chunk) for chunk in weights.reshape(-1, size, len(x))]
        return timer(
            lambda: [batched(chunk, steps).block_until_ready() for chunk in chunks], len(weights)
        )

    timers = [in_batches(size) for size in (8, 32, 128, 1024)]
    return timers[np.argmin(in_turns(*timers, rounds=4))]


def weights_alone(n: int = N) -> Timer:
    """One draw of normalised exponentials from NumPy's default generator, in chunks."""
    rng, size = np.random.default_rng(0), max(1, 200_000 // n)

    def weights() -> None:
        for _ in range(40):
            chunk = rng.standard_exponential((size, n))
            chunk *= 1 / chunk.sum(axis=1, keepdims=True)

    return timer(weights, per=40 * size)


def least_squares() -> Row:
    """Least squares, against the floor."""
    design, outcome, _ = regression_data(N, P)
    times = in_turns(per_draw(regression(lb.losses.squared, design, outcome)), weights_alone())
    return within("least squares, against drawing the weights", *times, 3)


def many_rows() -> Iterator[Row]:
    """Logistic regression on many rows, against the floor."""
    for n, rounds in ((20_000, 4), (200_000, 2)):
        design, _, labels = regression_data(n, P)
        model = regression(lb.losses.logistic, design, labels)
        times = in_turns(per_draw(model), weights_alone(n), rounds=rounds)
        yield within(f"logistic, n = {n:,}, against drawing the weights", *times, 4)


def curve() -> Row:
    """a·exp(−k t) + c, against MINPACK's Levenberg–Marquardt with the analytic Jacobian."""
    rng = np.random.default_rng(0)
    t = rng.uniform(0, 4, 200)
    y = 3 * np.exp(-1.2 * t) + 0.5 + 0.2 * rng.standard_normal(200)
    with pm.Model() as model:
        a, k, c = pm.Normal("a", 1), pm.HalfNormal("k"), pm.Normal("c")
        lb.LossLikelihood("y", lb.losses.squared, a * pm.math.exp(-k * t) + c, observed=y)
    saved, fit = sample(model, 300, save_weights=True), lb.find_minimum(model=model)

    def residuals(v: NDArray, root: NDArray) -> NDArray:
        return root * (v[0] * np.exp(-v[1] * t) + v[2] - y)

    def jacobian(v: NDArray, root: NDArray) -> NDArray:
        decay = root * np.exp(-v[1] * t)
        return np.column_stack([decay, -v[0] * t * decay, root])

    def loop() -> NDArray:
        start, roots = [fit[name] for name in "akc"], np.sqrt(saved.dp_draws["weights"].values[0])
        options = {"method": "lm", "ftol": 1e-11, "xtol": 1e-8}
        return np.array(
            [
                optimize.least_squares(residuals, start, jacobian, args=(x,), **options).x
                for x in roots
            ]
        )

    check_agreement(
        "SciPy", np.stack([saved.posterior[name].values[0] for name in "akc"], axis=1), loop()
    )
    times = in_turns(per_draw(model), timer(loop, per=300))
    return faster("curve, n = 200, p = 3, against a SciPy loop", *times, 10)
