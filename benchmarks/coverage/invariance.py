"""How much a corrected fitted value's interval depends on the coding of the columns.

Run it as ``python -m benchmarks.coverage.invariance``.
"""

import logging
import warnings
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

import pymc_lossbayes as lb
from benchmarks.harness import regression

MODELS = 300


def widths(columns: NDArray, y: NDArray, cluster: NDArray) -> tuple[NDArray, float]:
    """Return the widths at the mean row and three others, and the least degrees of freedom."""
    design = np.column_stack([np.ones(len(y)), columns])
    loss = lb.losses.logistic if y.dtype == bool else lb.losses.squared
    options = {"cores": 1, "random_seed": 1, "progressbar": False}
    idata = lb.sample_dp(
        4000,
        chains=1,
        cluster=cluster,
        correction="t",
        model=regression(loss, design, y),
        **options,
    )
    (name,) = idata.posterior.data_vars
    fitted = idata.posterior[name].values[0] @ np.vstack([design.mean(axis=0), design[:3]]).T
    low, high = np.quantile(fitted, [0.025, 0.975], axis=0)
    return high - low, float(idata.degrees_of_freedom[name].min())


def codings(seed: int) -> Iterator[tuple[str, NDArray, NDArray, NDArray]]:
    """Yield two equivalent codings of a random model, with its outcome and clusters."""
    rng = np.random.default_rng(seed)
    n, p = rng.integers(60, 200), rng.integers(1, 5)
    cluster = np.arange(n) // rng.choice([1, 4, 12])
    x = rng.normal(size=(n, p)) + rng.exponential(size=(n, p))
    score = (x - 1) @ rng.normal(0, 0.3, p)
    y = rng.logistic(score) > 0 if seed % 2 else rng.normal(score, 0.5 + np.abs(x[:, 0]) / 2)
    moved = (x + rng.normal(size=p) * 10 ** rng.uniform(0, 3, p)) * 10 ** rng.uniform(-3, 3, p)
    yield "shifted and scaled", np.stack([x - x.mean(axis=0), moved]), y, cluster
    # The first level has 3 to 20 rows.
    level = np.where(np.arange(n) < rng.integers(3, 21), 0, rng.integers(1, 4, n))
    dummies = np.eye(4)[rng.permutation(level)]
    rows = np.arange(n)
    yield "reference level", np.stack([dummies[:, 1:], dummies[:, :-1]]), rng.normal(size=n), rows


def main() -> None:
    """Print, for each kind of change, quantiles of the largest ratio among the four widths."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    ratios: dict[tuple[str, str], list[float]] = {}
    for seed in range(MODELS):
        for kind, pair, y, cluster in codings(seed):
            (first, one), (second, other) = (widths(columns, y, cluster) for columns in pair)
            key = kind, "10 or more" if min(one, other) >= 10 else "under 10"
            ratios.setdefault(key, []).append(np.maximum(first / second, second / first).max())
    print("| change | degrees of freedom | models | median | 95th percentile | largest |")
    print("| --- " * 6 + "|")
    for (kind, degrees), found in sorted(ratios.items()):
        figures = " | ".join(f"{x:.2f}" for x in np.quantile(found, [0.5, 0.95, 1]))
        print(f"| {kind} | {degrees} | {len(found)} | {figures} |")


if __name__ == "__main__":
    main()
