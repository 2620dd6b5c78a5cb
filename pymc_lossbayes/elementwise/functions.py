"""NumPy's and SciPy's array functions for PyTensor's scalar operations, by class name."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray
from pytensor.scalar import ScalarOp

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
    "TriGamma": lambda x: scipy.special.polygamma(1, x),
    "PolyGamma": lambda order, x: scipy.special.polygamma(np.asarray(order).astype(int), x),
    "Clip": np.clip,
    "Switch": np.where,
    "LT": _as_float(np.less),
    "LE": _as_float(np.less_equal),
    "EQ": _as_float(np.equal),
    "IsNan": _as_float(np.isnan),
    "IsInf": _as_float(np.isinf),
}


def function_of(op: ScalarOp) -> Function | None:
    """The array function that computes a scalar operation, if there is one."""
    if function := FUNCTIONS.get(type(op).__name__):
        return function
    if specification := getattr(op, "nfunc_spec", None):
        module, _, name = specification[0].rpartition(".")
        function = getattr(scipy.special if module else np, name)
        return _fold(function) if op.nin == -1 or name.startswith("bitwise") else function
    return None
