"""Derivatives of formulas.

They are taken forwards, so a branch that a switch does not choose cannot leak a NaN into them.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
import pytensor
import pytensor.scalar as ps
from numpy.typing import NDArray
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.utils import MethodNotDefined

from pymc_lossbayes.elementwise.expression import (
    ONE,
    ZERO,
    Expression,
    Level,
    Unsupported,
    add,
    call,
    factors,
    from_scalar_op,
    nodes,
    number,
    substitute,
)

#: Functions that are flat wherever they are continuous.
STEPS = frozenset({"LT", "LE", "EQ", "Sign", "IsNan", "IsInf"})
#: PyTensor's derivatives of these overlook their jumps, which the general path looks for.
_STAIRS = frozenset({"Ceil", "Floor", "IntDiv", "Mod", "RoundHalfAwayFromZero", "RoundHalfToEven"})
_STEEP_AT_ZERO = frozenset({"Log", "Pow", "Sqrt"})
#: Each doubles a formula.
MAX_OPEN_BOUNDS = 6

# Functions that have no PyTensor operation attached; the partials of all others come from it.
_PARTIALS: dict[str, Callable[..., tuple[Expression, ...]]] = {
    "Mul": lambda _, x, y: (y, x),
    "Reciprocal": lambda result, _: (-(result * result),),
    "Sqr": lambda _, x: (x * 2,),
    "Sqrt": lambda result, _: (number(0.5) / result,),
    "Pow": lambda result, x, y: (y * call("Pow", x, y - 1), result * _log_of_base(x)),
    "Exp": lambda result, _: (result,),
    "Log": lambda _, x: (ONE / x,),
    "Log1p": lambda _, x: (ONE / (x + 1),),
    "Abs": lambda _, x: (call("Sign", x),),
    "Sigmoid": lambda result, _: (result * (ONE - result),),
    "Softplus": lambda _, x: (call("Sigmoid", x),),
    "Log1mexp": lambda _, x: (-(ONE / call("Expm1", -x, op=ps.expm1)),),
    "TriGamma": lambda _, x: (call("PolyGamma", number(2), x),),
    "PolyGamma": lambda _, order, x: (ZERO, call("PolyGamma", order + 1, x)),
}


def _log_of_base(x: Expression) -> Expression:
    """log x as a factor of xʸ, where 0ʸ is flat in y."""
    return call("Log", x + call("EQ", x, ZERO))


@lru_cache(maxsize=4096)
def derivative(root: Expression, variable: Expression) -> Expression:
    """The derivative of a formula by one of its leaves."""
    slopes, infinite = {variable: ONE}, set()
    for node in nodes([root], variable.level):
        # An open bound, standardised as (∞ − μ)/σ, stays at infinity however μ and σ move.
        if node.name in ("Add", "Mul") and any(
            x in infinite or is_undefined(x) for x in node.arguments
        ):
            infinite.add(node)
            continue
        inner = [slopes.get(argument, ZERO) for argument in node.arguments]
        if node.name not in STEPS and any(slope is not ZERO for slope in inner):
            slopes[node] = _chain(node, inner)
    return slopes.get(root, ZERO)


def _chain(node: Expression, inner: list[Expression]) -> Expression:
    if node.name == "Add":
        return add(*inner)
    if node.name == "Switch":
        return call("Switch", node.arguments[0], *inner[1:])
    if node.name in ("Maximum", "Minimum"):
        first, second = inner if node.name == "Minimum" else reversed(inner)
        return call("Switch", call("LT", *node.arguments), first, second)
    return add(*(_link(node, at, slope) for at, slope in enumerate(inner) if slope is not ZERO))


def _link(node: Expression, at: int, slope: Expression) -> Expression:
    """One partial derivative times the slope of its argument."""
    factor, rest = factors(slope, Level.FREE)
    if node.name in _STEEP_AT_ZERO and factor.level > Level.NUMBER:
        # A dose or an exposure of 0 holds the argument at 0, where the partial is infinite.
        return factor * call("Switch", call("EQ", factor, ZERO), ZERO, _partial(node, at) * rest)
    return _partial(node, at) * slope


def _partial(node: Expression, at: int) -> Expression:
    if node.name in _PARTIALS:
        return _PARTIALS[node.name](node, *node.arguments)[at]
    if node.detail is None or node.name in _STAIRS:
        raise Unsupported(f"the derivative of {node.name}")
    inputs = [ps.float64() for _ in node.arguments]
    try:
        slope = pytensor.grad(node.detail(*inputs), inputs[at])
    except (MethodNotDefined, NullTypeGradError, NotImplementedError) as error:
        raise Unsupported(f"the derivative of {node.name}") from error
    given = dict(zip(inputs, node.arguments, strict=True))

    def translate(variable: Variable) -> Expression:
        if isinstance(variable, Constant):
            return number(variable.data)
        if variable not in given:
            if variable.owner is None or len(variable.owner.outputs) > 1:
                raise Unsupported(f"the derivative of {node.name}")
            arguments = variable.owner.inputs
            given[variable] = from_scalar_op(
                variable.owner.op, [*map(translate, arguments)], [x.dtype for x in arguments]
            )
        return given[variable]

    return translate(slope)


@lru_cache(maxsize=1024)
def interior(root: Expression) -> Expression:
    """A formula as it is inside its support, and away from single points.

    A log-density guards its support with switches to infinity, and such points as a rate of
    exactly 0 with tests for equality. Derivatives need neither, and values keep both.
    """
    new: dict[Expression, Expression] = {}
    for node in nodes([root], Level.DATA):
        arguments = [new.get(argument, argument) for argument in node.arguments]
        if node.name in ("EQ", "IsNan", "IsInf") and node.level == Level.FREE:
            new[node] = ZERO
        elif node.name == "Switch" and any(map(is_undefined, arguments[1:])):
            new[node] = arguments[2] if is_undefined(arguments[1]) else arguments[1]
        elif arguments:
            new[node] = node.with_arguments(arguments)
    return new.get(root, root)


def with_open_bounds(formula: Expression, columns: Sequence[NDArray]) -> Expression:
    """A formula with a branch for the entries where a column is infinite.

    There the bound is a number, which `derivative` knows to stay at infinity.
    """
    open_bounds = [
        (leaf, number(end))
        for leaf in nodes([formula], Level.DATA)
        if leaf.name == "column" and np.isinf(columns[leaf.detail]).any()
        for end in (-np.inf, np.inf)
        if end in columns[leaf.detail]
    ]
    if len(open_bounds) > MAX_OPEN_BOUNDS:
        raise Unsupported("many columns with infinite values")
    for leaf, end in open_bounds:
        formula = call("Switch", call("EQ", leaf, end), substitute(formula, {leaf: end}), formula)
    return formula


def is_undefined(value: Expression) -> bool:
    """Whether a formula is infinity or NaN."""
    return value.level == Level.NUMBER and not np.isfinite(value.detail)
