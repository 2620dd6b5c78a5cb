"""The two recipes for ten million rows, against the sandwich of all rows. Each has a process."""

import time
from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

import pymc_lossbayes as lb
from benchmarks.harness import Row, duration, in_turns, regression, regression_data, sample
from benchmarks.large import in_new_process
from benchmarks.smooth import weights_alone

N, P, DRAWS, BUCKETS = 10_000_000, 5, 4000, 10_000


def rows() -> Iterator[Row]:
    """The rows of this group. The floor is what drawing a weight for every row would cost."""
    floor = DRAWS * in_turns(weights_alone(N), rounds=1)[0]
    # Three standard errors of an sd: from the draws, and for buckets from their number too.
    for name, job, noise in (
        ("logistic, distinct rows with `weights=`", distinct_rows, 1 / DRAWS),
        ("least squares, random buckets with `cluster=`", buckets, 1 / DRAWS + 1 / BUCKETS),
    ):
        (seconds, error), peak = in_new_process(job)
        limit = 3 * np.sqrt(noise / 2)
        yield Row(
            f"{name}, n = {N:,}, against drawing the rows' weights",
            f"{duration(seconds)} against {duration(floor)}",
            f"{floor / seconds:.0f}× faster, sds within {error:.1%}, {peak:.1f} GB peak",
            f"1×, {limit:.1%}",
            seconds < floor and error < limit,
        )


def distinct_rows() -> tuple[float, float]:
    """The seconds for a logistic regression on counted rows, and the error in its sds."""
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(N), rng.integers(5, size=(N, P - 1))])
    labels = (rng.logistic(size=N) < design @ np.linspace(-0.5, 0.5, P)).astype(float)
    table = pd.DataFrame(design).assign(y=labels)
    start = time.process_time()
    counts = table.value_counts()
    distinct = counts.index.to_frame().to_numpy()
    model = regression(
        lb.losses.logistic, distinct[:, :-1], distinct[:, -1], weights=counts.to_numpy()
    )
    draws = sample(model, DRAWS).posterior["b"].values[0]
    seconds = time.process_time() - start
    mean = special.expit(design @ draws.mean(axis=0))
    return seconds, sd_error(draws, design, labels - mean, mean * (1 - mean))


def buckets() -> tuple[float, float]:
    """The seconds for least squares on random buckets, and the error in its sds."""
    design, outcome, _ = regression_data(N, P)
    start = time.process_time()
    bucket = np.random.default_rng(1).integers(BUCKETS, size=N)
    model = regression(lb.losses.squared, design, outcome)
    draws = sample(model, DRAWS, cluster=bucket).posterior["b"].values[0]
    seconds = time.process_time() - start
    return seconds, sd_error(draws, design, outcome - design @ draws.mean(axis=0), 1.0)


def sd_error(
    draws: NDArray, design: NDArray, slopes: NDArray, curvatures: NDArray | float
) -> float:
    """The largest relative difference between the draws' sds and the sandwich's."""
    bread = np.linalg.inv((design.T * curvatures) @ design)
    sandwich = bread @ (design.T * slopes**2) @ design @ bread
    return np.abs(draws.std(axis=0) / np.sqrt(np.diag(sandwich)) - 1).max()
