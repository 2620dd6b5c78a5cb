"""Hierarchical models through real MCMC and ``robustify``.

nutpie compiles each model once, and gets new data for each replicate. Where the model is wrong, a
variance component's true value is that of the best approximation. The peer of each width is the
posterior as it was sampled.
"""

from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
import scipy
from numpy.typing import NDArray

import pymc_lossbayes as lb
from benchmarks.coverage.study import Cell, Interval

REPLICATES = 200
SAMPLER = {"draws": 1000, "tune": 200, "chains": 2, "cores": 1, "progress_bar": False}
#: The rows of a group.
SIZE = 8
SLOPE = 0.5
EFFECT = 1.0


@cache
def grouped(family: str, groups: int, items: int) -> tuple[pm.Model, Any]:
    """Random intercepts, a slope and a treatment of whole groups, with any crossed items."""
    with pm.Model() as model:
        group = pm.Data("group", np.zeros(groups * (items or SIZE), "int32"))
        x, y, treated = (
            pm.Data(name, np.zeros(groups * (items or SIZE)))
            for name in ("x", "observed", "treated")
        )
        effects = pm.HalfNormal("tau", 3) * pm.Normal("z", shape=groups)
        score = pm.Normal("intercept", 0, 5) + effects[group] + pm.Normal("slope", 0, 5) * x
        score += pm.Normal("treatment", 0, 5) * treated
        if items:
            of_items = pm.HalfNormal("omega", 3) * pm.Normal("item", shape=items)
            score += of_items[np.tile(np.arange(items), groups)]
        if family == "normal":
            pm.Normal("y", score, pm.HalfNormal("sigma", 3), observed=y)
        elif family == "logistic":
            lb.LossLikelihood("y", lb.losses.logistic, score, observed=y)
        else:
            # The rate that suits the rows' own noise: twice its density at the median.
            lb.LossLikelihood("y", lb.losses.absolute, score, observed=y, eta=0.8)
    return model, nutpie.compile_pymc_model(model)


def sample(model: pm.Model, compiled: Any, data: Mapping[str, NDArray], seed: int) -> list[Any]:
    """The posterior on some data, as it was sampled and robustified."""
    pm.set_data(dict(data), model=model)
    idata = nutpie.sample(compiled.with_data(**data), seed=seed + 1, save_warmup=False, **SAMPLER)
    robust = lb.robustify(idata, model=model, random_seed=seed, progressbar=False)
    return [idata.posterior, robust.posterior]


def intervals(name: str, plain: NDArray, robust: NDArray, truth: float) -> dict[str, Interval]:
    """Both intervals of one quantity."""
    before = Interval.of(plain, truth)
    after = Interval.of(robust, truth, before.high - before.low)
    return {name: after, f"{name}, as sampled": before}


def run_groups(
    seed: int,
    *,
    family: str,
    groups: int,
    slopes: float = 0.0,
    treated: int = 0,
    spread: float = 1,
    unequal: bool = False,
    items: int = 0,
) -> dict[str, Interval]:
    """The data may have random slopes, more spread among the treated, or unequal group sizes."""
    rng = np.random.default_rng(seed)
    treated = treated or groups // 2
    group = np.arange(groups).repeat(items or SIZE)
    if unequal:
        # Each group keeps two rows. A typical largest group has a third of the others.
        shares = scipy.special.softmax(1.2 * rng.normal(size=groups))
        group = np.arange(groups).repeat(2 + rng.multinomial(len(group) - 2 * groups, shares))
    x = rng.normal(size=len(group))
    sds = np.where(np.arange(groups) < treated, spread, 1.0)
    score = (sds * rng.normal(size=groups))[group] + EFFECT * (group < treated)
    score += (SLOPE + slopes * rng.normal(size=groups))[group] * x
    if items:
        score += np.tile(0.5 * rng.normal(size=items), groups)
    if family == "logistic":
        y = (rng.logistic(size=len(x)) < score).astype(float)
    else:
        y = score + rng.normal(size=len(x))
    data = {
        "x": x,
        "observed": y,
        "group": group.astype("int32"),
        "treated": 1.0 * (group < treated),
    }
    posteriors = sample(*grouped(family, groups, items), data, seed)
    truths = {"slope": SLOPE, "treatment": EFFECT, "tau": np.sqrt(np.mean(sds**2))}
    if family == "normal":
        truths["sigma"] = np.hypot(1, slopes)
    found: dict[str, Interval] = {}
    for name, truth in truths.items():
        found |= intervals(name, *(item[name].to_numpy() for item in posteriors), truth)
    fitted = ((x["intercept"] + x["slope"] + x["treatment"]).to_numpy() for x in posteriors)
    return found | intervals("fitted, treated at x = 1", *fitted, SLOPE + EFFECT)


X = np.linspace(0, 1, 300)
BASIS = scipy.interpolate.BSpline.design_matrix(
    X, np.linspace(-3 / 18, 21 / 18, 25), 3, True
).toarray()


@cache
def curve() -> tuple[pm.Model, Any]:
    """A spline of 21 terms, whose weights are a random walk with a free scale."""
    with pm.Model() as model:
        steps = pm.HalfNormal("tau") * pm.Normal("z", shape=BASIS.shape[1] - 1)
        weights = pm.Normal("first", 0, 5) + pt.concatenate([[0.0], pt.cumsum(steps)])
        mean = BASIS @ pm.Deterministic("weights", weights)
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=pm.Data("observed", 0 * X))
    return model, nutpie.compile_pymc_model(model)


def run_curve(seed: int) -> dict[str, Interval]:
    """The noise grows along x. Each replicate looks at one random point of the noisiest third."""
    rng = np.random.default_rng(seed)
    truth = np.sin(2 * np.pi * X)
    y = truth + (0.1 + X**2) * rng.normal(size=len(X))
    row = rng.integers(2 * len(X) // 3, len(X))
    fitted = (x["weights"].to_numpy() @ BASIS[row] for x in sample(*curve(), {"observed": y}, seed))
    return intervals("the noisiest third", *fitted, truth[row])


def _cell(name: str, run: Callable[..., dict[str, Interval]], **design: Any) -> Cell:
    return Cell(name, partial(run, **design), REPLICATES)


_normal = partial(_cell, run=run_groups, family="normal")

CELLS = [
    _normal("random intercepts, 30 groups", groups=30),
    _normal("random intercepts, 12 groups", groups=12),
    _normal("3 treated groups of 20", groups=20, treated=3),
    _normal("3 treated groups of 20, twice the spread", groups=20, treated=3, spread=2),
    _normal("unmodelled slopes, 12 unequal groups", groups=12, slopes=0.6, unequal=True),
    _normal("unmodelled slopes, 20 subjects by 12 items", groups=20, slopes=0.6, items=12),
    _normal("unmodelled slopes, 30 groups", groups=30, slopes=0.6),
    _normal("unmodelled slopes, 12 groups", groups=12, slopes=0.6),
    _normal("10 treated groups of 40, three times the spread", groups=40, treated=10, spread=3),
    _cell("logistic GLMM, 40 groups", run_groups, family="logistic", groups=40),
    _cell(
        "median, unmodelled slopes, 30 groups", run_groups, family="median", groups=30, slopes=0.6
    ),
    _cell("spline, noise that grows", run_curve),
]
