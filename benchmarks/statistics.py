"""``lb.bootstrap`` against the loops that a user would write."""

import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.metrics import roc_auc_score

import pymc_lossbayes as lb
from benchmarks.harness import (
    Row,
    check_agreement,
    duration,
    faster,
    in_turns,
    regression_data,
    timer,
    within,
)

ROWS = 2000


def bootstrap(statistic: Callable[..., Any], *data: NDArray, **options: Any) -> Any:
    """Call the public function on one core."""
    return lb.bootstrap(statistic, *data, cores=1, random_seed=0, progressbar=False, **options)


def loop(statistic: Callable[[NDArray], Any], draws: int) -> NDArray:
    """Run the Bayesian bootstrap by hand."""
    rng = np.random.default_rng(0)
    return np.array([statistic(ROWS * rng.dirichlet(np.ones(ROWS))) for _ in range(draws)])


def rows() -> Iterator[Row]:
    """The rows of this group."""
    _, score, label = regression_data(ROWS, 10)
    yield built_in_auc(label, score)
    yield slow_function(score)
    yield memory(label, score)


def built_in_auc(label: NDArray, score: NDArray) -> Row:
    """Compare the whole call with a loop over scikit-learn's AUC."""

    def theirs(weights: NDArray) -> float:
        return roc_auc_score(label, score, sample_weight=weights)

    saved = bootstrap(lb.statistics.auc, label, score, draws=10, save_weights=True)
    expected = np.array([theirs(weights) for weights in saved.dp_draws["weights"].values[0]])
    check_agreement("roc_auc_score", saved.posterior["statistic"].values[0], expected)
    ours = timer(lambda: bootstrap(lb.statistics.auc, label, score), per=4000)
    times = in_turns(ours, timer(lambda: loop(theirs, 100), per=100))
    return faster("built-in AUC, n = 2,000, against a loop of `roc_auc_score`", *times, 30)


def slow_function(y: NDArray) -> Row:
    """Measure the overhead on a function that is sized to take about a millisecond."""
    grid = np.linspace(0, 1, 16)

    def statistic(y: NDArray, weights: NDArray) -> float:
        return np.mean([weights @ np.cos(t * y) for t in grid]) / ROWS

    (seconds,) = in_turns(timer(lambda: loop(lambda w: statistic(y, w), 20), per=20))
    grid = np.linspace(0, 1, round(len(grid) * 1e-3 / seconds))
    ours = timer(lambda: bootstrap(statistic, y), per=4000)
    times = in_turns(ours, timer(lambda: loop(lambda w: statistic(y, w), 4000), per=4000), rounds=3)
    return within(f"a function of {duration(times[1])}, against a hand-written loop", *times, 1.15)


def memory(label: NDArray, score: NDArray) -> Row:
    """Compare the peak memory of 4,000 draws and of 40,000."""
    peaks = []
    for draws in (1000, 10_000):
        tracemalloc.start()
        bootstrap(lb.statistics.auc, label, score, draws=draws)
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
    ratio = peaks[1] / peaks[0]
    sizes = f"{peaks[1]:.1f} MB against {peaks[0]:.1f} MB"
    job = "peak memory of 40,000 draws of the AUC, against 4,000"
    return Row(job, sizes, f"{ratio:.2f}× as much", "1.1×", ratio <= 1.1)
