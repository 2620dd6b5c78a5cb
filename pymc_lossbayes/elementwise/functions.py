"""NumPy's and SciPy's array functions for PyTensor's scalar operations."""

from collections.abc import Callable
from functools import reduce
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


def _peak(*values: NDArray) -> NDArray:
    largest = reduce(np.maximum, values)
    return np.where(np.isfinite(largest), largest, 0.0)


def _as_float(test: Function) -> Function:
    return lambda *arguments: np.asarray(test(*arguments)).astype(np.float64)


def _fold(function: Function) -> Function:
    return lambda *arguments: reduce(function, arguments)


#: Truth values are 0.0 and 1.0, so that they take part in arithmetic.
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
    "Peak": _peak,
    "ExpBelow": lambda x, peak: np.exp(x - peak),
    "TriGamma": lambda x: scipy.special.polygamma(1, x),
    "PolyGamma": lambda order, x: scipy.special.polygamma(np.asarray(order).astype(int), x),
    "Clip": np.clip,
    "Switch": np.where,
    "LT": _as_float(np.less),
    "LE": _as_float(np.less_equal),
    "EQ": _as_float(np.equal),
    "Tie": _as_float(np.equal),
    "IsNan": _as_float(np.isnan),
    "IsInf": _as_float(np.isinf),
}


def name_of(op: ScalarOp) -> str:
    """The class name of one of PyTensor's own operations. Any other only shares such a name."""
    name = type(op).__name__
    return name if type(op) in (vars(basic).get(name), vars(math).get(name)) else f"custom {name}"


def function_of(op: ScalarOp) -> Function | None:
    """The array function that computes a scalar operation, if there is one."""
    if function := FUNCTIONS.get(name_of(op)):
        return function
    # A subclass inherits its parent's function, but may compute something else.
    if specification := vars(type(op)).get("nfunc_spec"):
        module, _, name = specification[0].rpartition(".")
        function = getattr(scipy.special if module else np, name, None)
        is_variadic = op.nin == -1 or name.startswith("bitwise")
        return _fold(function) if function and is_variadic else function
    return None
