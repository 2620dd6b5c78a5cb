"""Run the fits that a file of results still lacks."""

import logging
import math
import multiprocessing
import os
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from unittest.mock import patch

import cloudpickle
from threadpoolctl import threadpool_limits

from . import results
from .results import Key, Outcome
from .study import Row, Trial

# Read by libraries that a row loads later, which threadpoolctl cannot yet see.
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def run(trials: Sequence[Trial], methods: Sequence[str], path: Path, *, cores: int = 1) -> None:
    """Fit `methods` to `trials`, in order, and append each fit that is not yet in `path`."""
    finished = results.read(path)
    jobs: list[Callable[[], None]] = []
    for trial in trials:
        pending = [
            method
            for method in methods
            if trial.study.rows[method].applies_to(trial.setting)
            and Key.of(trial, method) not in finished
        ]
        if pending:
            jobs.append(partial(_run_trial, trial, pending, path))

    path.parent.mkdir(parents=True, exist_ok=True)
    with patch.dict(os.environ, ONE_THREAD), threadpool_limits(1):
        if cores == 1:
            for job in jobs:
                job()
        else:
            with ProcessPoolExecutor(cores, multiprocessing.get_context("spawn")) as pool:
                # Unlike pickle, cloudpickle can send a row that is a lambda.
                list(pool.map(_run_pickled, map(cloudpickle.dumps, jobs)))


def _run_pickled(job: bytes) -> None:
    cloudpickle.loads(job)()


def _run_trial(trial: Trial, methods: Sequence[str], path: Path) -> None:
    # Each fit would otherwise log its settings.
    logging.disable(logging.INFO)
    try:
        for method in methods:
            results.append(path, Key.of(trial, method), _fit(trial.study.rows[method], trial))
    finally:
        logging.disable(logging.NOTSET)


def _fit(row: Row, trial: Trial) -> Outcome:
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        # These say nothing about the fit, and would bury the warnings that do.
        for category in (DeprecationWarning, PendingDeprecationWarning, FutureWarning):
            warnings.simplefilter("ignore", category)
        try:
            record, refusal = row.fit(trial), None
        except ValueError as error:
            record, refusal = {}, _headline(error)
    if not all(map(math.isfinite, record.values())):
        record, refusal = {}, "The method returned a number that is not finite."
    return Outcome(
        record={name: float(value) for name, value in record.items()},
        refusal=refusal,
        warnings=sorted({_headline(warning.message) for warning in caught}),
        seconds=time.process_time() - start,
    )


def _headline(problem: Exception | str) -> str:
    first_line = str(problem).strip().partition("\n")[0]
    return f"{type(problem).__name__}: {first_line}"
