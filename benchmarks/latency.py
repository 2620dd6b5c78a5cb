"""The wait for a first result, for a rebuilt model, and on two cores. These use the wall clock."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import pymc as pm

import pymc_lossbayes as lb
from benchmarks.harness import Row, duration, faster, regression, regression_data, sample

_FIRST_RESULT = """
import time, pymc as pm, pymc_lossbayes as lb
from benchmarks.harness import regression, regression_data
design, outcome, labels = regression_data(2000, 10)
with regression({}):
    start = time.perf_counter()
    {}(random_seed=0, cores=1, chains=4, progressbar=False)
print(time.perf_counter() - start)
"""
_IMPORT = """
import time
start = time.perf_counter()
import pymc
middle = time.perf_counter()
import pymc_lossbayes
print((time.perf_counter() - middle) / (middle - start))
"""


def rows() -> Iterator[Row]:
    """The rows of this group."""
    for name, term in (
        ("logistic", "logistic, design, labels"),
        ("median", "absolute, design, outcome"),
    ):
        scripts = (
            _FIRST_RESULT.format(f"lb.losses.{term}", call)
            for call in ("lb.sample_dp", "pm.sample")
        )
        ours, theirs = map(in_cold_process, scripts)
        yield faster(
            f"first {name} result, empty compile cache, against `pm.sample`", ours, theirs, 1
        )
    yield rebuilt()
    design, _, labels = regression_data(2000, 10)
    model = regression(lb.losses.logistic, design, labels)
    # In turns, so that a slow spell of the machine does not fall on one side.
    turns = [
        [wall_seconds(partial(sample, model, 100_000, cores=k)) for k in (1, 2)] for _ in range(3)
    ]
    one, two = map(min, zip(*turns, strict=True))
    yield faster("logistic, 100,000 draws, two cores against one", two, one, 1.6)
    share = min(in_cold_process(_IMPORT) for _ in range(3))
    yield Row(
        "`import pymc_lossbayes` after `import pymc`", "", f"{share:.1%} more", "10%", share < 0.1
    )


def wall_seconds(function: Callable[[], Any]) -> float:
    """The time of one call."""
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def in_cold_process(script: str) -> float:
    """What a script prints last, in a new process whose compile caches are empty."""
    with tempfile.TemporaryDirectory() as cache:
        empty = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
        command = [sys.executable, "-c", script]
        done = subprocess.run(command, env=os.environ | empty, capture_output=True, check=True)
    return float(done.stdout.split()[-1])


def rebuilt() -> Row:
    """Build the logistic model on new data with another number of rows, and make one draw."""
    data = (regression_data(2000 + seed, 10, seed) for seed in range(6))
    models = [regression(lb.losses.logistic, design, labels) for design, _, labels in data]
    sample(models.pop(), 1)
    with mock.patch.object(pm, "compile", wraps=pm.compile) as compile_function:
        seconds = max(wall_seconds(partial(sample, model, 1)) for model in models)
    figure = f"{duration(seconds)}, {compile_function.call_count} compilations"
    return Row(
        "the same model on new data: overhead",
        "",
        figure,
        "0.1 s, none",
        seconds < 0.1 and not compile_function.called,
    )
