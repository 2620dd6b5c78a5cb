"""Base measures, the truncated schemes and stages."""

import warnings
from collections.abc import Iterator

import numpy as np
import pymc as pm
import statsmodels.api as sm
from numpy.typing import NDArray
from scipy import special

import pymc_lossbayes as lb
from benchmarks.harness import (
    Row,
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
from benchmarks.smooth import statsmodels_logistic

ALPHA = 5.0


def rows() -> Iterator[Row]:
    """The rows of this group."""
    design, _, labels = regression_data(2000, 10)
    model = regression(lb.losses.logistic, design, labels)
    with_base = per_draw(model, alpha=ALPHA, base={"y": pm.Bernoulli.dist(0.5)})
    times = in_turns(with_base, per_draw(model))
    yield within("logistic, `exact` at α = 5, against α = 0", *times, 1.5)
    yield truncated("polya_urn", 10_000)
    # At N = 10,000 next to no mass is cut off, and a shortcut applies. At 9,000 it does not.
    yield truncated("stick_breaking", 10_000)
    yield truncated("stick_breaking", 9000)
    yield two_stages()


def truncated(scheme: str, atoms: int) -> Row:
    """Least squares at n = 500, against a loop that draws N atoms with NumPy and fits them all."""
    design, outcome, _ = regression_data(500, 10)
    n, rng = len(outcome), np.random.default_rng(0)
    mass = np.append(np.ones(n), ALPHA)

    def one_draw() -> NDArray:
        if scheme == "polya_urn":  # The urn's counts, without a Python loop over the atoms.
            counts = rng.multinomial(atoms, rng.dirichlet(mass))
            picks, weights = np.repeat(np.arange(n + 1), counts), np.ones(atoms)
        else:
            picks, breaks = (
                rng.choice(n + 1, atoms, p=mass / mass.sum()),
                rng.beta(1, n + ALPHA, atoms),
            )
            weights = breaks * np.append(1, np.cumprod(1 - breaks[:-1]))
        from_base = picks == n
        picks[from_base] = rng.integers(n, size=from_base.sum())
        y = outcome[picks]
        y[from_base] = rng.normal(0, 2, from_base.sum())
        return sm.WLS(y, design[picks], weights).fit().params

    options = {"alpha": ALPHA, "base": {"y": pm.Normal.dist(0, 2)}, "truncation": atoms}
    ours = per_draw(regression(lb.losses.squared, design, outcome), scheme=scheme, **options)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "`truncation=.*is too short")  # By 5%, for both sides.
        times = in_turns(ours, timer(lambda: [one_draw() for _ in range(100)], per=100))
    return faster(f"`{scheme}`, n = 500, N = {atoms:,}, against a statsmodels loop", *times, 20)


def two_stages() -> Row:
    """A logistic score, then least squares on the design, the treatment and the score."""
    design, outcome, treated = regression_data(500, 10)
    columns = np.column_stack([design, treated])
    with regression(lb.losses.logistic, design, treated) as model:
        score = pm.math.sigmoid(design @ model["b"])
        mean = columns @ pm.Normal("c", shape=11) + pm.Normal("phi") * score
        lb.LossLikelihood("outcome", lb.losses.squared, mean, observed=outcome)
    stages = ["y", "outcome"]
    saved, start = (
        sample(model, 100, stages=stages, save_weights=True),
        lb.find_minimum(model=model, stages=stages)["b"],
    )

    def one_draw(weights: NDArray) -> NDArray:
        fitted = special.expit(design @ statsmodels_logistic(design, treated, weights, start))
        return sm.WLS(outcome, np.column_stack([columns, fitted]), weights).fit().params[:-1]

    def loop() -> NDArray:
        return np.array([one_draw(weights) for weights in saved.dp_draws["weights"].values[0]])

    check_agreement("two statsmodels fits", saved.posterior["c"].values[0], loop())
    job = "logistic then least squares, n = 500, against a statsmodels loop"
    return faster(job, *in_turns(per_draw(model, stages=stages), timer(loop, per=100)), 30)
