"""Whole calls of ``calibrate_eta``, against one warm ``pm.sample`` of the same model."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import pymc as pm

import pymc_lossbayes as lb
from benchmarks.harness import Row, in_turns, regression, regression_data, timer, within

N, P = 200, 2
#: PyMC's default draws and tuning. One process, so that its CPU time is the whole cost.
SAMPLER = {"chains": 4, "cores": 1, "random_seed": 0, "progressbar": False}


def rows() -> Iterator[Row]:
    """The rows of this group."""
    yield from against_sampling("quantile", lb.losses.Quantile(0.9), {"dp": 3, "coverage": 10})
    yield from against_sampling(
        "squared", lb.losses.squared, {"information": 1.3, "magnitude": 1.3}
    )


def against_sampling(name: str, loss: Any, targets: dict[str, float]) -> Iterator[Row]:
    """Each method makes its own reference, and samples the posterior as ``pm.sample`` does."""
    design, outcome, _ = regression_data(N, P)
    model = regression(loss, design, outcome)

    def calibrate(method: str) -> lb.Calibration:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "No single eta")
            return lb.calibrate_eta(method, model=model, **SAMPLER)

    lb.set_eta(calibrate("dp").eta, model=model)
    jobs = [partial(pm.sample, model=model, **SAMPLER), *(partial(calibrate, x) for x in targets)]
    floor, *times = in_turns(*map(timer, jobs), rounds=5)
    for (method, target), ours in zip(targets.items(), times, strict=True):
        yield within(f"calibrate_eta({method!r}), {name} loss, n = {N}", ours, floor, target)
