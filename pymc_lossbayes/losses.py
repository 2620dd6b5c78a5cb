"""Ready-made losses for :func:`~pymc_lossbayes.LossLikelihood`.

A loss is a function ``loss(observed, *params)`` of PyTensor variables that returns one value per
row. You can use any function of that form in place of these. Below, ``r = observed - mu``.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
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
    """Return the squared loss ``r²``, whose minimiser is the mean.

    Examples
    --------
    >>> import pymc as pm, pymc_lossbayes as lb
    >>> with pm.Model():
    ...     term = lb.LossLikelihood("y", lb.losses.squared, pm.Flat("m"), observed=[1, 2, 9])
    ...     print(lb.find_minimum()["m"].round(3))
    4.0
    """
    return pt.sqr(observed - mu)


def absolute(observed: TensorVariable, mu: TensorVariable) -> TensorVariable:
    """Return the absolute loss ``|r|``, whose minimiser is the median.

    Examples
    --------
    >>> import pymc as pm, pymc_lossbayes as lb
    >>> with pm.Model():
    ...     term = lb.LossLikelihood("y", lb.losses.absolute, pm.Flat("m"), observed=[1, 2, 9])
    ...     print(lb.find_minimum()["m"].round(3))
    2.0
    """
    return pt.abs(observed - mu)


def logistic(observed: TensorVariable, score: TensorVariable) -> TensorVariable:
    """Return the logistic loss ``log(1 + eˢ) − y s``, for labels y of 0 or 1 and log-odds s.

    Examples
    --------
    >>> import pymc as pm, pymc_lossbayes as lb
    >>> with pm.Model():
    ...     term = lb.LossLikelihood("y", lb.losses.logistic, pm.Flat("m"), observed=[0, 1, 1])
    ...     print(lb.find_minimum()["m"].round(3))
    0.693
    """
    return pt.softplus(score) - observed * score


def poisson(observed: TensorVariable, score: TensorVariable) -> TensorVariable:
    """Return the Poisson loss ``eˢ − y s``, for counts y and a log-mean s.

    Examples
    --------
    >>> import pymc as pm, pymc_lossbayes as lb
    >>> with pm.Model():
    ...     term = lb.LossLikelihood("y", lb.losses.poisson, pm.Flat("m"), observed=[1, 2, 3])
    ...     print(lb.find_minimum()["m"].round(3))
    0.693
    """
    return pt.exp(score) - observed * score


def hinge(observed: TensorVariable, score: TensorVariable) -> TensorVariable:
    """Return the hinge loss ``max(0, 1 − (2y − 1) s)``, for labels y of 0 or 1 and a score s.

    References
    ----------
    Cortes and Vapnik (1995), "Support-vector networks".

    Examples
    --------
    >>> import pymc as pm, pymc_lossbayes as lb
    >>> with pm.Model():
    ...     term = lb.LossLikelihood("y", lb.losses.hinge, pm.Flat("m"), observed=[0, 1, 1])
    ...     print(lb.find_minimum()["m"].round(3))
    1.0
    """
    return pt.maximum(0.0, 1 - (2 * observed - 1) * score)


@dataclass(frozen=True)
class Quantile:
    """The quantile loss ``r (q − 1[r < 0])``, whose minimiser is the q-quantile.

    Parameters
    ----------
    q : float or sequence of float
        The level, strictly between 0 and 1. With several levels, the predictor's last axis has one
        entry per level, or one entry shared by all, and a row's loss is the sum over the levels.

    References
    ----------
    Koenker and Bassett (1978), "Regression quantiles".

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_lossbayes as lb
    >>> with pm.Model():
    ...     loss = lb.losses.Quantile([0.25, 0.75])
    ...     term = lb.LossLikelihood("y", loss, pm.Flat("q", shape=2), observed=np.arange(101))
    ...     print(lb.find_minimum()["q"].round(6))
    [25. 75.]
    """

    q: float | Sequence[float]

    def __post_init__(self) -> None:
        if np.ndim(self.q) != 1 or not np.size(self.q):
            _check_level("Quantile", self.q)
            return
        for level in (levels := list(self.q)):  # type: ignore[arg-type]
            _check_level("Quantile", level)
        object.__setattr__(self, "q", tuple(map(float, levels)))

    def __call__(self, observed: TensorVariable, mu: TensorVariable) -> TensorVariable:
        q = pt.constant(np.array(self.q, float), dtype="float64")
        if q.ndim:
            mu = pt.as_tensor(mu)
            if mu.ndim == 0 or mu.type.shape[-1] not in (None, 1, np.size(self.q)):
                raise ValueError(
                    f"Quantile has {np.size(self.q)} levels, so the predictor needs a last axis of "
                    "that length, as from a matrix of coefficients with a column for each level."
                )
            observed = pt.as_tensor(observed)[..., None]
        residual = observed - mu
        return pt.maximum(q * residual, (q - 1) * residual)


@dataclass(frozen=True)
class Expectile:
    """The expectile loss ``r² |q − 1[r < 0]|``, whose minimiser is the q-expectile.

    Parameters
    ----------
    q : float
        The level, strictly between 0 and 1.

    References
    ----------
    Newey and Powell (1987), "Asymmetric least squares estimation and testing".

    Examples
    --------
    >>> import pymc as pm, pymc_lossbayes as lb
    >>> with pm.Model():
    ...     term = lb.LossLikelihood("y", lb.losses.Expectile(0.9), pm.Flat("m"), observed=[0, 10])
    ...     print(lb.find_minimum()["m"].round(3))
    9.0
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
    """Huber's loss, under which outliers have bounded influence.

    It is ``r²/2`` up to ``|r| = δ``, and ``δ (|r| − δ/2)`` beyond.

    Parameters
    ----------
    delta : float
        In the units of the outcome. 1.345 times the noise's sd is the usual choice.

    References
    ----------
    Huber (1964), "Robust estimation of a location parameter".

    Examples
    --------
    >>> import pymc as pm, pymc_lossbayes as lb
    >>> with pm.Model():
    ...     term = lb.LossLikelihood("y", lb.losses.Huber(2), pm.Flat("m"), observed=[0, 1, 99])
    ...     print(lb.find_minimum()["m"].round(3))
    1.5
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
    """Tukey's biweight loss, under which large outliers have no influence.

    It is ``(c²/6) (1 − (1 − (r/c)²)³)`` up to ``|r| = c``, and ``c²/6`` beyond. The loss is not
    convex, so pass ``restarts`` to ``sample_dp``.

    Parameters
    ----------
    c : float
        In the units of the outcome. 4.685 times the noise's sd is the usual choice.

    References
    ----------
    Beaton and Tukey (1974), "The fitting of power series, meaning polynomials, illustrated on
    band-spectroscopic data".

    Examples
    --------
    >>> import pymc as pm, pymc_lossbayes as lb
    >>> with pm.Model():
    ...     term = lb.LossLikelihood("y", lb.losses.Tukey(5), pm.Flat("m"), observed=[0, 1, 99])
    ...     print(lb.find_minimum()["m"].round(3))
    0.5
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
    """Return a float64 constant. PyTensor would store 3.0 as float32, which loses precision."""
    return pt.constant(float(value), dtype="float64")


def _check_level(loss: str, q: object) -> None:
    if not isinstance(q, Real) or not 0 < float(q) < 1:
        raise ValueError(f"{loss}'s q must be one number strictly between 0 and 1; got {q!r}.")
