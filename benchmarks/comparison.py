"""The cost of ``lb.compare``, against one call of ``sample_dp`` for each model."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm

import pymc_lossbayes as lb
from benchmarks.harness import Row, in_turns, regression, regression_data, sample, timer, within


def rows() -> Iterator[Row]:
    """Yield the rows of this group."""
    for n, units in ((200, "rows"), (2000, "rows"), (2000, "50 clusters"), (10_000, "rows")):
        design, outcome, labels = regression_data(n, 10)
        cluster = None if units == "rows" else np.arange(n) % 50
        for name, loss, observed in (
            ("least squares", lb.losses.squared, outcome),
            ("logistic", lb.losses.logistic, labels),
            ("median", lb.losses.absolute, outcome),
        ):
            models = {f"p = {p}": regression(loss, design[:, :p], observed) for p in (5, 10)}
            job = f"compare, two {name} models, n = {n:,}, {units}"
            yield within(job, *_times(models, 3 if n <= 2000 else 1, cluster=cluster), 3)


def _times(models: dict[str, pm.Model], rounds: int, **options: Any) -> list[float]:
    return in_turns(
        timer(lambda: lb.compare(models, cores=1, random_seed=0, progressbar=False, **options)),
        timer(lambda: [sample(model, 4000, **options) for model in models.values()]),
        rounds=rounds,
    )
