"""The families of a response, with their canonical links."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray

from pymc_lossbayes import losses


class Family(NamedTuple):
    """How a response's mean follows from a linear predictor."""

    #: The regression, as an account names it.
    name: str
    #: The ends of the mean's range.
    lower: float
    upper: float
    #: The loss and the mean, on tensors.
    loss: Callable[[Any, Any], Any]
    inverse_link: Callable[[Any], Any]
    #: On arrays: the negative log-likelihood, the mean, and the variance at a mean.
    misfit: Callable[[NDArray, NDArray], NDArray]
    mean: Callable[[NDArray], NDArray]
    variance: Callable[[NDArray], NDArray]


def _expit(predictor: NDArray) -> NDArray:
    """Several times as fast as SciPy's."""
    means = -predictor
    with np.errstate(over="ignore"):
        np.exp(means, out=means)
    means += 1
    return np.divide(1, means, out=means)


GAUSSIAN = Family(
    "least squares",
    -np.inf,
    np.inf,
    losses.squared,
    lambda predictor: predictor,
    lambda y, predictor: (y - predictor) ** 2 / 2,
    lambda predictor: predictor,
    np.ones_like,
)
BINOMIAL = Family(
    "logistic",
    0.0,
    1.0,
    losses.logistic,
    pt.sigmoid,
    lambda y, predictor: y * np.logaddexp(0, -predictor) + (1 - y) * np.logaddexp(0, predictor),
    _expit,
    lambda mean: mean * (1 - mean),
)
POISSON = Family(
    "Poisson",
    0.0,
    np.inf,
    losses.poisson,
    pt.exp,
    lambda y, predictor: np.exp(predictor) - y * predictor,
    np.exp,
    lambda mean: mean,
)
FAMILIES = {"gaussian": GAUSSIAN, "binomial": BINOMIAL, "poisson": POISSON}
