"""Means of skewed outcomes, and differences between two of them."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from benchmarks.coverage.designs import Data, cell

#: The share of visitors who buy, and the mean revenue for each visitor.
BUYERS = 0.03
REVENUE = BUYERS * np.exp(1.5**2 / 2)


def mean_of(y: NDArray, truth: float) -> Data:
    """Describe a regression on the intercept alone."""
    return Data(np.empty((len(y), 0)), y, [truth])


def revenue(size: int, rng: np.random.Generator) -> NDArray:
    """Simulate visitors, of whom a few buy for a lognormal amount."""
    return (rng.random(size) < BUYERS) * rng.lognormal(0, 1.5, size)


def lognormal(sigma: float, size: int, rng: np.random.Generator) -> Data:
    """The mean of a lognormal sample."""
    return mean_of(rng.lognormal(0, sigma, size), np.exp(sigma**2 / 2))


def two_arms(treated: int, size: int, rng: np.random.Generator) -> Data:
    """An experiment without an effect on revenue."""
    return Data(np.arange(size) < treated, revenue(size, rng), [REVENUE, 0])


CELLS = [
    cell("mean of a lognormal, σ = 1.5, n = 100", partial(lognormal, 1.5, 100)),
    cell("mean of a lognormal, σ = 1, n = 30", partial(lognormal, 1, 30)),
    cell("mean of an exponential, n = 20", lambda rng: mean_of(rng.exponential(size=20), 1)),
    cell("mean revenue, n = 2,000, 3% buy", lambda rng: mean_of(revenue(2000, rng), REVENUE)),
    cell("revenue, arms of 2,000 each", partial(two_arms, 2000, 4000)),
    cell("revenue, arms of 1,000 and 9,000", partial(two_arms, 1000, 10_000)),
    cell("mean of a normal, n = 20", lambda rng: mean_of(rng.normal(size=20), 0)),
]
