"""Pointwise and simultaneous intervals from an array of draws."""

import numpy as np
import scipy
from numpy.typing import NDArray

from pymc_lossbayes._messages import warn_of_coverage

#: A warning about too few draws suggests enough for this many to lie beyond each limit.
DRAWS_IN_TAIL = 5


def quantiles(draws: NDArray, levels: list[float]) -> NDArray:
    """Return the quantiles of each column of draws, which may contain infinite values."""
    with np.errstate(invalid="ignore"):
        found = np.quantile(draws, levels, axis=0)
    if np.isfinite(found).all():
        return found
    # Interpolating next to an infinite draw gives NaN.
    return np.where(np.isnan(found), np.quantile(draws, levels, axis=0, method="nearest"), found)


def pointwise_limits(draws: NDArray, prob: float) -> NDArray:
    """Return the lower and upper limits of each column's equal-tailed interval."""
    return quantiles(draws, [(1 - prob) / 2, (1 + prob) / 2])


def simultaneous_limits(draws: NDArray, prob: float) -> NDArray:
    """Return limits that contain all the columns of a new draw with probability `prob`.

    The limits are the k-th smallest and k-th largest draws of each column, with one k for all.
    """
    count = len(draws)
    # A draw's depth is its rank from the nearer end, in the column where it is most extreme.
    depth = np.full(count, count)
    for column in draws.T:
        for signed in (column, -column):
            depth = np.minimum(depth, scipy.stats.rankdata(signed, method="max").astype(int))
    # A draw lies within the k-th extremes of the other draws if its depth exceeds k. Counting the
    # draw itself would make the limits too narrow when there are many columns.
    k = int(np.quantile(depth, 1 - prob, method="lower")) - 1
    if k <= 1:
        _warn_of_few_draws(depth, draws.shape[1], prob)
        k = 1
    lower, upper = np.partition(draws, [k - 1, count - k], axis=0)[[k - 1, count - k]]
    # With many ties at one end, the other end could fall inside the pointwise interval.
    narrowest = pointwise_limits(draws, prob)
    return np.array([np.minimum(lower, narrowest[0]), np.maximum(upper, narrowest[1])])


def _warn_of_few_draws(depth: NDArray, columns: int, prob: float) -> None:
    count = len(depth)
    # Of S draws with t independent tails, a share of about 1 − exp(−t/S) are extreme in some tail.
    tails = np.clip(-count * np.log1p(-(depth == 1).sum() / (count + 1)), 2, 2 * columns)
    needed = 1000 * int(np.ceil(max(DRAWS_IN_TAIL * tails / (1 - prob), 2 * count) / 1000))
    warn_of_coverage(
        f"The simultaneous intervals may be too narrow. {count:,} draws are too few for "
        f"{100 * prob:g}% intervals that hold jointly over {columns:,} values, so the limits are "
        f"the smallest and largest draws. Take about {needed:,} draws in total, or show fewer "
        "values."
    )
