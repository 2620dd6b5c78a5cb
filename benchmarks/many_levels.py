"""The ``causal`` group's rows on a category with many levels.

They are kept apart from its peers, whose imports would count in the peak memory.
"""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

import pymc_lossbayes as lb
from benchmarks.harness import Row, duration, timer
from benchmarks.large import in_new_process

N = 60_000
FORMULAS = {
    "aipw": ("y ~ x + C(g)", "d ~ x"),
    "ipw": ("y", "d ~ x + C(g)"),
    "ps_regression": ("y ~ x + C(g)", "d ~ x"),
}


def rows() -> Iterator[Row]:
    """The peak memory of each estimator with 500 levels, and the time to refuse 3,000."""
    for name in FORMULAS:
        seconds, peak = in_new_process(estimate, name, 500)
        job = f"`{name}`, n = 60,000, 500 levels, 80 draws"
        yield Row(job, duration(seconds), f"{peak:.2f} GB peak", "1 GB", peak < 1)
    seconds, peak = in_new_process(estimate, "aipw", 3000)
    job = "`aipw` refuses 3,000 levels"
    yield Row(job, duration(seconds), f"{peak:.2f} GB peak", "5 s", seconds < 5)


def estimate(name: str, levels: int) -> float:
    """The CPU seconds until an estimator returns, or refuses so many levels."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(-1, 1, N), "g": np.arange(N) % levels})
    data["d"] = data.x + rng.logistic(size=N) > 0
    data["y"] = data.x + data.d + rng.normal(size=levels)[data.g] + rng.normal(size=N)
    options = {"cluster": "g", "draws": 20, "cores": 1, "random_seed": 0, "progressbar": False}

    def run() -> None:
        try:
            getattr(lb.causal, name)(data, *FORMULAS[name], **options)
        except ValueError as error:
            if "the limit for" not in str(error):
                raise

    with warnings.catch_warnings(action="ignore"):
        return timer(run)()
