"""NumPy's and SciPy's array functions for PyTensor's scalar operations."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray
from pytensor.scalar import ScalarOp, basic, math

Function = Callable[..., Any]


def _sigmoid(x: NDArray) -> NDArray:
    # Several times faster than scipy.special.expit, which has no SIMD loop.
    result = np.asarray(np.negative(x))
    np.exp(result, out=result)
    result += 1
    return np.divide(1, result, out=result)


def _softplus(x: NDArray) -> NDArray:
    result = np.log1p(np.exp(x))
    return result if result.max(initial=0) < np.inf else np.where(result < np.inf, result, x)


def _log1mexp(x: NDArray) -> NDArray:
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def _log_ndtr_between(low: NDArray, high: NDArray) -> NDArray:
    """Return log(Φ(high) − Φ(low)), computed from the tail that is more accurate."""
    near = scipy.special.log_ndtr(np.minimum(high, -low))
    return near + _log1mexp(scipy.special.log_ndtr(np.minimum(low, -high)) - near)


def _density_over_mass(x: NDArray, low: NDArray, high: NDArray) -> NDArray:
    return np.exp(x * x * -0.5 - _log_ndtr_between(low, high)) / np.sqrt(2 * np.pi)


def _log_tail(tail: NDArray, is_wanted: NDArray) -> NDArray:
    """Return the log of a tail probability, or of its complement where that is wanted."""
    return np.where(is_wanted, np.log(tail), np.log1p(-tail))


def _log_incomplete_gamma(k: NDArray, x: NDArray, *, upper: bool) -> NDArray:
    """Return log P(k, x) or log Q(k, x), computed from the tail that is more accurate."""
    k, x = np.broadcast_arrays(k, x)
    is_high = x > k + 1
    tail = np.empty(x.shape)
    tail[is_high] = scipy.special.gammaincc(k[is_high], x[is_high])
    tail[~is_high] = scipy.special.gammainc(k[~is_high], x[~is_high])
    return _log_tail(tail, is_high == upper)


def _log_incomplete_beta(a: NDArray, b: NDArray, x: NDArray) -> NDArray:
    """Return log Iₓ(a, b), computed from the tail that is more accurate."""
    is_low = x * (a + b) <= a
    if np.array_equal(a, b):
        # This is Student's t, whose own function is up to ten times as fast for a large shape.
        t = np.abs(2 * x - 1) * np.sqrt(a / (2 * x * (1 - x)))
        return _log_tail(scipy.special.stdtr(2 * a, -t), is_low)
    mirrored = (np.where(is_low, *pair) for pair in ((a, b), (b, a), (x, 1 - x)))
    return _log_tail(scipy.special.betainc(*mirrored), is_low)


#: The Bernoulli numbers B₂, B₄, … of Stirling's series. For arguments of 8 or more, they give log Γ
#: and its derivatives to rounding error.
BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510, 43867 / 798)
STIRLING_FROM = 8


def _trigamma(x: NDArray) -> NDArray:
    # SciPy's goes through Hurwitz's zeta function, which is faster only for a few values.
    if np.size(x) < 256 or not np.all(x > 0):
        return scipy.special.polygamma(1, x)
    inverse = 1 / (x + STIRLING_FROM)
    series = np.polyval(BERNOULLI[::-1], inverse * inverse)
    steps = sum(1 / np.square(x + k) for k in range(STIRLING_FROM))
    return steps + inverse * (1 + inverse * (0.5 + inverse * series))


def _peak(*values: NDArray) -> NDArray:
    largest = reduce(np.maximum, values)
    return np.where(np.isfinite(largest), largest, 0.0)


def _as_float(test: Function) -> Function:
    return lambda *arguments: np.asarray(test(*arguments)).astype(np.float64)


def _fold(function: Function) -> Function:
    return lambda *arguments: reduce(function, arguments)


#: The array function for each name. Booleans are 0.0 and 1.0, so they can be used in arithmetic.
FUNCTIONS: dict[str, Function] = {
    "Add": _fold(np.add),
    "Mul": _fold(np.multiply),
    "Maximum": _fold(np.maximum),
    "Minimum": _fold(np.minimum),
    "Sub": np.subtract,
    "TrueDiv": np.divide,
    "Reciprocal": lambda x: np.divide(1.0, x),
    "Sqr": np.square,
    "Sqrt": np.sqrt,
    "Pow": np.power,
    "Exp": np.exp,
    "Log": np.log,
    "Log1p": np.log1p,
    "Abs": np.abs,
    "Sign": np.sign,
    "Trunc": np.trunc,
    "Sigmoid": _sigmoid,
    "Softplus": _softplus,
    "Log1mexp": _log1mexp,
    "LogNdtr": lambda x: scipy.special.log_ndtr(x),
    "LogNdtrBetween": _log_ndtr_between,
    # φ(x) / Φ(x), and φ(high) and φ(low) over Φ(high) − Φ(low).
    "InverseMills": lambda x: np.sqrt(2 / np.pi) / scipy.special.erfcx(x * -np.sqrt(0.5)),
    "HighMills": lambda low, high: _density_over_mass(high, low, high),
    "LowMills": lambda low, high: _density_over_mass(low, low, high),
    "LogGammaInc": partial(_log_incomplete_gamma, upper=False),
    "LogGammaIncC": partial(_log_incomplete_gamma, upper=True),
    "LogBetaInc": _log_incomplete_beta,
    # The step of a central difference by the shape a of a beta distribution. A relative change of
    # √(1/a + 1/b) in a moves the distribution by about one sd. For a gamma distribution b is ∞.
    "ShapeStep": lambda a, b: 1e-4 * a * np.minimum(1, np.sqrt(1 / a + 1 / b)),
    # Marks a linear predictor that must stay separate, and not be merged into a larger one.
    "Whole": lambda x: x,
    # The distinct values of a column, and each entry's index among them.
    "Distinct": np.unique,
    "Codes": lambda x: np.unique(x, return_inverse=True)[1].astype(np.float64),
    "Peak": _peak,
    "ExpBelow": lambda x, peak: np.exp(x - peak),
    "TriGamma": _trigamma,
    "PolyGamma": lambda order, x: scipy.special.polygamma(np.asarray(order).astype(int), x),
    "Clip": np.clip,
    "Switch": np.where,
    "LT": _as_float(np.less),
    # x < y, used to switch between two formulas that agree to rounding error, so not a kink.
    "Seam": _as_float(np.less),
    "LE": _as_float(np.less_equal),
    "EQ": _as_float(np.equal),
    "Tie": _as_float(np.equal),
    "IsNan": _as_float(np.isnan),
    "IsInf": _as_float(np.isinf),
}


#: The logs of distribution functions that SciPy computes by iteration, each about a hundred times
#: as slow as arithmetic. Their arguments are one or two shape parameters, and then the point.
ITERATIVE = frozenset({"LogGammaInc", "LogGammaIncC", "LogBetaInc"})


def name_of(op: ScalarOp) -> str:
    """Return the class name of a built-in PyTensor Op, or "custom <name>" for any other Op."""
    name = type(op).__name__
    return name if type(op) in (vars(basic).get(name), vars(math).get(name)) else f"custom {name}"


def function_of(op: ScalarOp) -> Function | None:
    """Return the array function that computes a scalar operation, or None if there is none."""
    if function := FUNCTIONS.get(name_of(op)):
        return function
    # A subclass inherits its parent's function, but may compute something else.
    if specification := vars(type(op)).get("nfunc_spec"):
        module, _, name = specification[0].rpartition(".")
        function = getattr(scipy.special if module else np, name, None)
        is_variadic = op.nin == -1 or name.startswith("bitwise")
        return _fold(function) if function and is_variadic else function
    return None
