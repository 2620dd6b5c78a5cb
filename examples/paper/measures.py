"""What is kept of one fit, and the figures that a table makes of many."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

Record = Mapping[str, float]

# A cell is marked when it is off by more than this many Monte Carlo errors.
TOLERATED_ERRORS = 3


def interval_record(estimate: float, lower: float, upper: float) -> dict[str, float]:
    """The record of an estimate with its 95% interval."""
    return {"estimate": estimate, "lower": lower, "upper": upper}


def posterior_record(draws: ArrayLike, *, prefix: str = "") -> dict[str, float]:
    """The record of a posterior: its mean and its equal-tailed 95% interval."""
    values = np.asarray(draws, dtype=float)
    # NumPy's default rule gives too short an interval from few draws: 94% of the mass from 199.
    limits = np.quantile(values, [0.025, 0.975], method="weibull")
    record = interval_record(values.mean(), *limits)
    return {prefix + name: value for name, value in record.items()}


def rank_record(draws: ArrayLike, truth: float, rng: np.random.Generator) -> dict[str, float]:
    """The record of Monahan and Boos's H, jittered so that it is exactly uniform when valid."""
    values = np.asarray(draws, dtype=float)
    if np.isnan(values).any():
        raise ValueError("Some draws are NaN, so the truth has no rank among them.")
    return {"h": ((values <= truth).sum() + rng.uniform()) / (values.size + 1)}


class Cell(NamedTuple):
    """A figure of ours, and whether it is at odds with the paper's."""

    text: str
    off: bool


class Measure(Protocol):
    """A block of a table."""

    def cell(self, records: pd.DataFrame, published: str | None, replicates: int) -> Cell:
        """Sum up one record a row, against a figure `published` from so many `replicates`."""


@dataclass(frozen=True)
class Average:
    """The mean over replicates of `per_replicate`, or with `root` its square root."""

    per_replicate: Callable[[pd.DataFrame], pd.Series]
    root: bool = False
    decimals: int = 3

    def cell(self, records: pd.DataFrame, published: str | None, replicates: int) -> Cell:
        values = self.per_replicate(records)
        value, spread = values.mean(), values.std()
        if self.root:
            # The delta method.
            value, spread = np.sqrt(value), spread / (2 * np.sqrt(value))
        error = spread / np.sqrt(len(values))
        # The paper gives no errors: its replicates are taken to vary as ours do.
        off = published is not None and _is_off(value, error, published, spread / replicates**0.5)
        return Cell(f"{value:.{self.decimals}f} ± {error:.{self.decimals}f}", off)


@dataclass(frozen=True)
class Coverage:
    """The percentage of replicates whose intervals all hold their truths, given by prefix."""

    truths: Mapping[str, float]

    def cell(self, records: pd.DataFrame, published: str | None, replicates: int) -> Cell:
        covered = [
            (records[f"{prefix}lower"] <= truth) & (truth <= records[f"{prefix}upper"])
            for prefix, truth in self.truths.items()
        ]
        percent = 100 * np.all(covered, axis=0).mean()
        error = _percent_error(percent, len(records))
        off = published is not None and _is_off(
            percent, error, published, _percent_error(float(published), replicates)
        )
        return Cell(f"{percent:.1f} ± {error:.1f}", off)


class Uniformity:
    """The Kolmogorov–Smirnov p-value of H.

    A p-value has no Monte Carlo error to go by, so it is off when just one of the two rejects
    at the level that `TOLERATED_ERRORS` normal errors have.
    """

    def cell(self, records: pd.DataFrame, published: str | None, replicates: int) -> Cell:
        pvalue = stats.kstest(records["h"], "uniform").pvalue
        level = 2 * stats.norm.sf(TOLERATED_ERRORS)
        off = published is not None and (pvalue < level) != (float(published) < level)
        return Cell(f"{pvalue:.4f}", off)


class Minutes:
    """The mean CPU time of a fit. It is never off, since the paper's machine is another."""

    def cell(self, records: pd.DataFrame, published: str | None, replicates: int) -> Cell:
        return Cell(f"{records['seconds'].mean() / 60:.3g}", off=False)


def moments_and_coverage(truth: float) -> dict[str, Measure]:
    """The mean and variance of the estimates over replicates, and the coverage.

    The paper's "Variance" is not the posterior's: in Example 1 it is the same at η = 1 as at
    the calibrated η, while the coverage is far lower.
    """
    return {
        "Mean": Average(lambda records: records["estimate"]),
        "Variance": Average(_variance_terms, decimals=4),
        "Coverage, %": Coverage({"": truth}),
    }


def errors_and_coverage(truth: float) -> dict[str, Measure]:
    """The bias and root mean squared error of the estimates, and the coverage."""
    return {
        "Bias": Average(lambda records: records["estimate"] - truth),
        "RMSE": Average(lambda records: (records["estimate"] - truth) ** 2, root=True),
        "Coverage, %": Coverage({"": truth}),
    }


def _variance_terms(records: pd.DataFrame) -> pd.Series:
    estimates = records["estimate"]
    return (estimates - estimates.mean()) ** 2 * len(estimates) / (len(estimates) - 1)


def _percent_error(percent: float, replicates: int) -> float:
    # Agresti and Coull add two successes and two failures, so that 100% has an error too.
    share = (percent / 100 * replicates + 2) / (replicates + 4)
    return 100 * np.sqrt(share * (1 - share) / (replicates + 4))


def _is_off(value: float, error: float, published: str, published_error: float) -> bool:
    rounding = 0.5 * 10.0 ** -len(published.partition(".")[2])
    gap = abs(value - float(published)) - rounding
    return gap > TOLERATED_ERRORS * np.hypot(error, published_error)
