"""Clusters, and factors of many levels."""

from collections.abc import Iterator
from importlib.util import find_spec

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import NDArray

import pymc_lossbayes as lb
from benchmarks.harness import (
    Row,
    check_agreement,
    duration,
    faster,
    in_turns,
    per_draw,
    regression,
    regression_data,
    sample,
    skipped,
    timer,
    within,
)
from benchmarks.large import in_new_process


def rows() -> Iterator[Row]:
    """The rows of this group."""
    yield from clustered()
    yield against_pyfixest("normal", 4000, 50)
    yield against_pyfixest("poisson", 1000, 10)
    for family, draws in (("normal", 4000), ("poisson", 100)):
        seconds, peak = in_new_process(million_rows, family, draws)
        job = f"{family}, n = 1,000,000 and 50,000 fixed effects, {draws:,} draws"
        yield Row(job, duration(seconds), f"{peak:.2f} GB peak", "2 GB", peak < 2)


def clustered() -> Iterator[Row]:
    """A draw of least squares costs nothing for each row, as a loss or as a likelihood."""
    design, outcome, _ = regression_data(200_000, 10)
    cluster = np.random.default_rng(0).integers(50, size=len(outcome))
    with pm.Model() as normal:
        mean = design @ pm.Normal("b", shape=10)
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=outcome)
    squared = regression(lb.losses.squared, design, outcome)
    for name, model in (("least squares", squared), ("normal", normal)):
        calls = (timer(lambda x=x, m=model: sample(m, x, cluster=cluster)) for x in (4000, 20))
        many, few = in_turns(*calls, rounds=3)
        yield within(f"{name}, n = 200,000, 50 clusters, 4,000 draws against 20", many, few, 1.5)


def panel(family: str, n: int, levels: int) -> tuple[pm.Model, NDArray, NDArray, NDArray]:
    """A model with five slopes ``b`` and an effect for each firm; its design, firms and outcome."""
    rng = np.random.default_rng(0)
    firm = rng.permutation(n) % levels
    design = rng.standard_normal((n, 5))
    score = design @ np.linspace(-0.3, 0.3, 5) + rng.normal(1, 0.3, levels)[firm]
    with pm.Model() as model:
        mean = design @ pm.Normal("b", shape=5) + pm.Normal("effect", shape=levels)[firm]
        if family == "normal":
            outcome = rng.normal(score)
            pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=outcome)
        else:
            outcome = rng.poisson(np.exp(score))
            pm.Poisson("y", pm.math.exp(mean), observed=outcome)
    return model, design, firm, outcome


def against_pyfixest(family: str, draws: int, target: float) -> Row:
    """Clustered by firm. The peer gets our weights, and keeps nothing but its coefficients."""
    job = f"{family}, n = 20,000, p = 5 and 1,000 fixed effects, against a pyfixest loop"
    if not find_spec("pyfixest"):
        return skipped(job, "pyfixest is not installed")
    import pyfixest

    model, design, firm, outcome = panel(family, 20_000, 1000)
    frame = pd.DataFrame(design).add_prefix("x").assign(y=outcome, firm=firm)
    fit = pyfixest.feols if family == "normal" else pyfixest.fepois
    options = {"cluster": firm, "var_names": ["b"]}
    saved = sample(model, 10, save_weights=True, **options)

    def loop() -> NDArray:
        formula = "y ~ x0 + x1 + x2 + x3 + x4 | firm"
        frames = (frame.assign(w=len(frame) * w) for w in saved.dp_draws["weights"].values[0])
        lean = {"vcov": "iid", "lean": True, "copy_data": False, "store_data": False}
        return np.array([fit(formula, x, weights="w", **lean).coef() for x in frames])

    check_agreement(job, saved.posterior["b"].values[0], loop())
    ours, peer = in_turns(per_draw(model, draws, **options), timer(loop, per=10), rounds=3)
    return faster(job, ours, peer, target)


def million_rows(family: str, draws: int) -> float:
    """The CPU seconds of a call that is clustered by firm, and leaves the effects out."""
    model, _, firm, _ = panel(family, 1_000_000, 50_000)
    return timer(lambda: sample(model, draws, cluster=firm, var_names=["b"]))()
