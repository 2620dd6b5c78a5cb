"""Ready-made losses for :func:`~pymc_lossbayes.LossLikelihood`.

A loss is a function ``loss(observed, *params)`` of PyTensor variables that returns one value per
row. Any function of that form serves as well as these do. Below, ``r = observed - mu``.
"""

from dataclasses import dataclass
from numbers import Real

import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_lossbayes._checks import number

__all__ = [
    "Expectile",
    "Huber",
    "Quantile",
    "Tukey",
    "absolute",
    "hinge",
    "logistic",
    "poisson",
    "squared",
]


def squared(observed: TensorVariable, mu: TensorVariable) -> TensorVariable:
    """``r²``, whose minimiser is the mean."""
    return pt.sqr(observed - mu)


def absolute(observed: TensorVariable, mu: TensorVariable) -> TensorVariable:
    """``|r|``, whose minimiser is the median."""
    return pt.abs(observed - mu)


def logistic(observed: TensorVariable, score: TensorVariable) -> TensorVariable:
    """``log(1 + eˢ) − y s``, for labels y of 0 or 1 and log-odds s."""
    return pt.softplus(score) - observed * score


def poisson(observed: TensorVariable, score: TensorVariable) -> TensorVariable:
    """``eˢ − y s``, for counts y and a log-mean s."""
    return pt.exp(score) - observed * score


def hinge(observed: TensorVariable, score: TensorVariable) -> TensorVariable:
    """``max(0, 1 − (2y − 1) s)``, for labels y of 0 or 1 and a score s."""
    return pt.maximum(0.0, 1 - (2 * observed - 1) * score)


@dataclass(frozen=True)
class Quantile:
    """``r (q − 1[r < 0])``, whose minimiser is the q-quantile.

    Parameters
    ----------
    q : float
        The level, strictly between 0 and 1.
    """

    q: float

    def __post_init__(self) -> None:
        _check_level("Quantile", self.q)

    def __call__(self, observed: TensorVariable, mu: TensorVariable) -> TensorVariable:
        residual = observed - mu
        q = _double(self.q)
        return pt.maximum(q * residual, (q - 1) * residual)


@dataclass(frozen=True)
class Expectile:
    """``r² |q − 1[r < 0]|``, whose minimiser is the q-expectile.

    Parameters
    ----------
    q : float
        The level, strictly between 0 and 1.
    """

    q: float

    def __post_init__(self) -> None:
        _check_level("Expectile", self.q)

    def __call__(self, observed: TensorVariable, mu: TensorVariable) -> TensorVariable:
        residual = observed - mu
        q = _double(self.q)
        return pt.sqr(residual) * pt.switch(residual < 0, 1 - q, q)


@dataclass(frozen=True)
class Huber:
    """``r²/2`` up to ``|r| = δ``, then ``δ (|r| − δ/2)``: outliers have bounded influence.

    Parameters
    ----------
    delta : float
        In the units of the outcome. 1.345 times the noise's sd is the usual choice.
    """

    delta: float

    def __post_init__(self) -> None:
        number("Huber's delta", self.delta, positive=True)

    def __call__(self, observed: TensorVariable, mu: TensorVariable) -> TensorVariable:
        residual = observed - mu
        delta = _double(self.delta)
        size = pt.abs(residual)
        return pt.switch(size <= delta, pt.sqr(residual) / 2, delta * (size - delta / 2))


@dataclass(frozen=True)
class Tukey:
    """``(c²/6) (1 − (1 − (r/c)²)³)`` up to ``|r| = c``, then ``c²/6``: outliers have no influence.

    The loss is not convex, so give ``sample_dp`` some ``restarts``.

    Parameters
    ----------
    c : float
        In the units of the outcome. 4.685 times the noise's sd is the usual choice.
    """

    c: float

    def __post_init__(self) -> None:
        number("Tukey's c", self.c, positive=True)

    def __call__(self, observed: TensorVariable, mu: TensorVariable) -> TensorVariable:
        c = _double(self.c)
        share = pt.minimum(pt.sqr((observed - mu) / c), 1.0)
        # 1 − (1 − share)³, multiplied out so that small residuals do not cancel.
        return c**2 / 6 * share * (3 - share * (3 - share))


def _double(value: float) -> TensorVariable:
    """PyTensor would hold a number such as 3.0 in single precision, and round what it enters."""
    return pt.constant(float(value), dtype="float64")


def _check_level(loss: str, q: float) -> None:
    if not isinstance(q, Real) or not 0 < q < 1:
        raise ValueError(f"{loss}'s q must be one number strictly between 0 and 1; got {q!r}.")
