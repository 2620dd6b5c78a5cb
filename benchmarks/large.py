"""Memory and time on many rows, each job in a process of its own."""

import logging
import multiprocessing
import resource
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import pymc_lossbayes as lb
from benchmarks.harness import Row, duration, regression, regression_data, sample, timer, within


def rows() -> Iterator[Row]:
    """The rows of this group."""
    small, _ = in_new_process(logistic, 20_000, 10, 4000)
    large, peak = in_new_process(logistic, 200_000, 10, 4000)
    yield within("logistic, 4,000 draws, n = 200,000 against 20,000", large, small, 12)
    yield Row(
        "logistic, n = 200,000, 4,000 draws",
        duration(large),
        f"{peak:.2f} GB peak",
        "1 GB",
        peak < 1,
    )
    huge, peak = in_new_process(logistic, 1_000_000, 20, 200)
    yield Row(
        "logistic, n = 1,000,000, p = 20, 200 draws",
        duration(huge),
        f"{peak:.2f} GB peak",
        "2 GB",
        peak < 2,
    )


def logistic(n: int, p: int, draws: int, **options: Any) -> float:
    """The CPU seconds of ``sample_dp``."""
    design, _, labels = regression_data(n, p)
    model = regression(lb.losses.logistic, design, labels)
    return timer(lambda: sample(model, draws, **options))()


def in_new_process(job: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    """What a job returns, and the whole process's peak resident memory in GB."""
    # Forked from a small server: a child of this process would inherit its peak.
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_measure, partial(job, *arguments, **options)).result()


def _measure(job: Callable[[], Any]) -> tuple[Any, float]:
    logging.getLogger("pymc").setLevel(logging.ERROR)
    result = job()
    usage = resource.getrusage(resource.RUSAGE_SELF)
    return result, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
