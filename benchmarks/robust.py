"""``robustify`` and ``calibrate_eta("posterior")``, against a warm ``pm.sample``."""

import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

import pymc_lossbayes as lb
from benchmarks.harness import Row, in_turns, timer, within

#: PyMC's default draws and tuning. One process, so that its CPU time is the whole cost.
SAMPLER = {"chains": 4, "cores": 1, "random_seed": 0, "progressbar": False}


def rows() -> Iterator[Row]:
    """The rows of this group."""
    with warnings.catch_warnings(action="ignore", category=lb.CoverageWarning):
        for centred in (True, False):
            yield against_sampling(centred=centred)
        yield memory()
        yield calibration()


def grouped(n: int, groups: int, *, centred: bool = False, loss: Any = None) -> pm.Model:
    """Random intercepts and four columns."""
    rng = np.random.default_rng(0)
    group = np.arange(n) % groups
    design = rng.normal(size=(n, 4))
    y = design.sum(axis=1) + rng.normal(size=groups)[group] + 2 * rng.normal(size=n)
    with pm.Model() as model:
        tau = pm.HalfNormal("tau", 3)
        u = pm.Normal("u", 0, tau, shape=groups) if centred else tau * pm.Normal("z", shape=groups)
        mean = pm.Normal("a", 0, 5) + u[group] + design @ pm.Normal("b", 0, 5, shape=4)
        if loss is None:
            pm.Normal("y", mean, pm.HalfNormal("sigma", 3), observed=y)
        else:
            lb.LossLikelihood("y", loss, mean, observed=y)
    return model


def against_sampling(*, centred: bool) -> Row:
    """``robustify`` against the call that fed it."""
    model = grouped(5000, 100, centred=centred)
    sample = partial(pm.sample, model=model, **SAMPLER)
    ours = partial(lb.robustify, sample(), model=model, progressbar=False)
    job = f"robustify, 4,000 draws, 5,000 rows, 100 groups, {'' if centred else 'not '}centred"
    return within(job, *in_turns(timer(ours), timer(sample), rounds=3), 0.2)


def memory() -> Row:
    """The peak of what ``robustify`` allocates, with its result."""
    model = grouped(20_000, 5000)
    idata = pm.sample(model=model, tune=300, **SAMPLER)
    peak = peak_of(partial(lb.robustify, idata, model=model, progressbar=False))
    job = "robustify, 4,000 draws, 20,000 rows, 5,000 groups"
    return Row(job, "", f"{peak / 1e9:.2f} GB", "2 GB", peak < 2e9)


def peak_of(job: Callable[[], Any]) -> int:
    """In bytes."""
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def calibration() -> Row:
    """The search and the final posterior together."""
    model = grouped(1000, 100, loss=lb.losses.absolute)
    ours = partial(lb.calibrate_eta, "posterior", model=model, **SAMPLER)
    lb.set_eta(ours().eta, model=model)
    times = in_turns(timer(ours), timer(partial(pm.sample, model=model, **SAMPLER)), rounds=3)
    return within("calibrate_eta('posterior'), a median, 1,000 rows, 100 groups", *times, 3)
