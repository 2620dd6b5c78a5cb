"""The wait for a first result, for a rebuilt model, and on two cores. These use the wall clock."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from typing import Any
from unittest import mock

import pymc as pm

import pymc_lossbayes as lb
from benchmarks.harness import (
    Row,
    Timer,
    duration,
    faster,
    in_turns,
    regression,
    regression_data,
    sample,
    timer,
)
from pymc_lossbayes.compiler.elementwise import kernel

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
    for name, term, target in (
        ("logistic", "logistic, design, labels", 1),
        ("median", "absolute, design, outcome", 5),
    ):
        scripts = (
            _FIRST_RESULT.format(f"lb.losses.{term}", call)
            for call in ("lb.sample_dp", "pm.sample")
        )
        ours, theirs = map(in_cold_process, scripts)
        yield faster(
            f"first {name} result, empty compile cache, against `pm.sample`", ours, theirs, target
        )
    yield rebuilt()
    design, _, labels = regression_data(2000, 10)
    model = regression(lb.losses.logistic, design, labels)
    two, one = in_turns(*(wait_for(model, 100_000, cores=k) for k in (2, 1)), rounds=3)
    yield faster("logistic, 100,000 draws, two cores against one", two, one, 1.6)
    share = min(in_cold_process(_IMPORT) for _ in range(3))
    yield Row(
        "`import pymc_lossbayes` after `import pymc`", "", f"{share:.1%} more", "10%", share < 0.1
    )


def wait_for(model: pm.Model, draws: int, **options: Any) -> Timer:
    """The time of a call, by the wall clock."""
    return timer(partial(sample, model, draws, **options), clock=time.perf_counter)


def in_cold_process(script: str) -> float:
    """What a script prints last, in a new process whose compile caches are empty."""
    with tempfile.TemporaryDirectory() as cache:
        empty = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
        command = [sys.executable, "-c", script]
        done = subprocess.run(command, env=os.environ | empty, capture_output=True, check=True)
    return float(done.stdout.split()[-1])


def rebuilt() -> Row:
    """Build the logistic model on new data with another number of rows, and make a few draws."""
    data = (regression_data(2000 + seed, 10, seed) for seed in range(6))
    models = [regression(lb.losses.logistic, design, labels) for design, _, labels in data]
    sample(models.pop(), 32)
    with (
        mock.patch.object(pm, "compile", wraps=pm.compile) as by_pytensor,
        mock.patch.object(kernel, "assembly", wraps=kernel.assembly) as by_llvm,
    ):
        seconds = max(wait_for(model, 32)() for model in models)
    compilations = by_pytensor.call_count + by_llvm.call_count
    figure = f"{duration(seconds)}, {compilations} compilations"
    met = seconds < 0.1 and not compilations
    return Row("the same model on new data: overhead", "", figure, "0.1 s, none", met)
