"""Cox regression against R's ``coxph.fit``, and iterated GMM against linearmodels."""

import tracemalloc
from collections.abc import Iterator

import numpy as np
import pymc as pm
from linearmodels.iv import IVGMM
from numpy.typing import NDArray

import pymc_lossbayes as lb
from benchmarks import r_peers
from benchmarks.harness import (
    Row,
    check_agreement,
    duration,
    faster,
    in_turns,
    per_draw,
    sample,
    skipped,
    timer,
    within,
)
from benchmarks.latency import in_cold_process

N, P, INSTRUMENTS = 2000, 10, 13

_FIRST_RESULT = """
import time, pymc_lossbayes as lb
from benchmarks.equations import {0}_data, {0}_model
data = {0}_data(2000)
start = time.perf_counter()
lb.sample_dp(model={0}_model(*data), random_seed=0, cores=1, progressbar=False)
print(time.perf_counter() - start)
"""


def rows() -> Iterator[Row]:
    """The rows of this group."""
    yield cox(tied=False)
    yield cox(tied=True)
    yield gmm()
    for name, build, data in (("Cox", cox_model, cox_data), ("GMM", gmm_model, gmm_data)):
        wait = in_cold_process(_FIRST_RESULT.format(name.lower()))
        job = f"first {name} result, empty compile cache"
        yield Row(job, duration(wait), duration(wait), "2 s", wait < 2)
        models = [build(*data(n)) for n in (10 * N, N)]
        large, small = in_turns(*(per_draw(model, 2000) for model in models), rounds=2)
        yield within(f"{name} draw, ten times the rows", large, small, 10)
        large, small = map(peak_memory, models)
        sizes = f"{large / 1e6:.0f} MB against {small / 1e6:.0f} MB"
        job = f"{name} memory, ten times the rows"
        yield Row(job, sizes, f"{large / small:.1f}× as much", "10×", large <= 10 * small)


def peak_memory(model: pm.Model) -> int:
    """Return the most bytes that sampling holds at once."""
    tracemalloc.start()
    sample(model, 300)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def cox_data(n: int, tied: bool = False) -> tuple[NDArray, NDArray, NDArray]:
    """Simulate covariates, times and events. Ties come from rounding to about 200 times."""
    rng = np.random.default_rng(0)
    design = rng.standard_normal((n, P))
    death = rng.exponential(np.exp(-design @ np.linspace(-0.5, 0.5, P)))
    times = np.minimum(death, rng.exponential(2, n))
    return design, np.ceil(50 * times) if tied else times, times == death


def cox_model(design: NDArray, times: NDArray, event: NDArray) -> pm.Model:
    """Build a Cox model with the coefficients ``b``."""
    with pm.Model() as model:
        lb.CoxLikelihood("death", design @ pm.Flat("b", shape=P), duration=times, event=event)
    return model


def cox(*, tied: bool) -> Row:
    """Time Efron's rule. R solves for our weights, from the unweighted fit."""
    job = f"Cox{' with ties' * tied}, against a warm-started `coxph.fit`"
    if reason := r_peers.missing("survival"):
        return skipped(job, reason)
    data = cox_data(N, tied)
    model = cox_model(*data)
    saved = sample(model, 200, save_weights=True)
    weights = N * saved.dp_draws["weights"].values[0]
    start = lb.find_minimum(model=model)["b"]

    def peer() -> float:
        timing = r_peers.time_coxph(*data, weights, start)
        check_agreement(job, saved.posterior["b"].values[0], timing.coefficients)
        return timing.seconds

    ours, theirs = in_turns(per_draw(model), peer, rounds=3)
    return faster(job, ours, theirs, 10)


def gmm_data(n: int) -> tuple[NDArray, NDArray, NDArray]:
    """Simulate instruments, covariates of which the last is endogenous, and an outcome."""
    rng = np.random.default_rng(0)
    instruments, noise = rng.standard_normal((n, INSTRUMENTS)), rng.standard_normal(n)
    instruments[:, 0] = 1
    endogenous = 0.3 * instruments[:, P - 1 :].sum(axis=1) + noise / 2 + rng.standard_normal(n)
    design = np.column_stack([instruments[:, : P - 1], endogenous])
    return instruments, design, design.sum(axis=1) + noise * np.hypot(1, instruments[:, -1])


def gmm_model(instruments: NDArray, design: NDArray, y: NDArray) -> pm.Model:
    """Build instrumented moments with the coefficients ``b``."""
    with pm.Model() as model:
        lb.EstimatingEquation("iv", instruments * (y - design @ pm.Flat("b", shape=P))[:, None])
    return model


def gmm() -> Row:
    """Time iterated GMM.

    linearmodels squares the weights in S, so its weighted fits are the same work but not the same
    estimator. Agreement is checked at equal weights, which also shows that `tol` is tight enough.
    """
    job = f"iterated GMM, {INSTRUMENTS} instruments, against linearmodels"
    instruments, design, y = data = gmm_data(N)
    model = gmm_model(*data)
    weights = N * sample(model, 20, save_weights=True).dp_draws["weights"].values[0]

    def fit(w: NDArray | None) -> NDArray:
        peer = IVGMM(y, design[:, :-1], design[:, -1], instruments[:, P - 1 :], weights=w)
        return peer.fit(iter_limit=100, tol=1e-8).params.to_numpy()

    sd = np.sqrt(np.diag(lb.sandwich_cov(model=model)))
    shifts = np.outer([-1, 1], sd)
    check_agreement(job, lb.find_minimum(model=model)["b"] + shifts, fit(None) + shifts)
    loop = timer(lambda: [fit(w) for w in weights], per=len(weights))
    ours, theirs = in_turns(per_draw(model), loop, rounds=3)
    return faster(job, ours, theirs, 20)
