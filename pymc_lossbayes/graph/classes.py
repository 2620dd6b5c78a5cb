"""Unfold a short axis of classes or components: softmaxes, running sums, and PyMC's checks."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.basic import MakeVector, ScalarFromTensor
from pytensor.tensor.math import All

from pymc_lossbayes.elementwise.expression import (
    ONE,
    ZERO,
    Expression,
    Level,
    Unsupported,
    add,
    call,
    log_sum_exp,
    number,
)
from pymc_lossbayes.elementwise.ranges import Ranges
from pymc_lossbayes.graph import idioms
from pymc_lossbayes.graph.rebuild import comes_from

if TYPE_CHECKING:
    from pymc_lossbayes.graph.entries import Reader

#: The longest axis along which a softmax, a running sum or a check is unfolded.
MAX_CLASSES = 64


def only_axis(node: Apply) -> int:
    """The one axis along which an operation works."""
    axes = range(node.inputs[0].ndim) if node.op.axis is None else np.ravel(node.op.axis).tolist()
    if len(axes) != 1:
        raise Unsupported(f"{node.op} along several axes")
    return axes[0]


def _few(count: int) -> range:
    if count > MAX_CLASSES:
        raise Unsupported(f"more than {MAX_CLASSES} classes")
    return range(count)


def _read_along(
    reader: "Reader", variable: Variable, axis: int, at: NDArray
) -> tuple[list[Expression], NDArray]:
    """The entries on the line along an axis through each position, and its place on it."""
    shape = reader.shape(variable)
    stride = math.prod(shape[axis % len(shape) + 1 :])
    own = at // stride % shape[axis]
    return [reader.read(variable, at + (k - own) * stride) for k in _few(shape[axis])], own


def read_log_softmax(reader: "Reader", logits: Variable, axis: int, at: NDArray) -> Expression:
    """An entry less the log Σ eˣ of its line."""
    line, own = _read_along(reader, logits, axis, at)
    line = [call("Whole", item) for item in line]
    return reader.pick(own, line.__getitem__) - log_sum_exp(*line)


def exponents(total: Expression) -> list[Expression]:
    """Each x, if a formula is Σ eˣ. That is how PyTensor 2 writes the inside of a log Σ eˣ."""
    is_sum = total.name == "Add" and all(x.name == "Exp" for x in total.arguments)
    return [x.arguments[0] for x in total.arguments] if is_sum and total.level == Level.FREE else []


def log_mixture(ranges: Ranges, terms: list[Expression]) -> Expression:
    """log Σ eˣ, where e^(log w + x) becomes w · eˣ. A weight of 0 then has a finite slope."""
    peak = call("Peak", *terms)
    powers = []
    for term in terms:
        summands = list(term.arguments) if term.name == "Add" else [term]
        logs = {
            x: x.arguments[0] + (x.name == "Log1p") for x in summands if x.name in ("Log", "Log1p")
        }
        weight = ONE
        for log, argument in logs.items():
            if argument.level == Level.FREE and ranges.never_negative(argument):
                summands.remove(log)
                weight *= argument
        powers.append(weight * call("ExpBelow", add(*summands), peak))
    return peak + call("Log", add(*powers))


def read_cumulative(reader: "Reader", node: Apply, at: NDArray) -> Expression:
    """A running sum or product."""
    line, own = _read_along(reader, node.inputs[0], node.op.axis, at)
    name, neutral = ("Add", ZERO) if node.op.mode == "add" else ("Mul", ONE)
    reached = (reader.constant(np.asarray(own >= k, float)) for k in range(len(line)))
    return call(name, *(call("Switch", x, y, neutral) for x, y in zip(reached, line, strict=True)))


def read_check(reader: "Reader", node: Apply, at: NDArray) -> Expression:
    """PyMC makes all entries −∞ if any has a bad parameter. In a sum, one is as good."""
    value, *checks = node.inputs
    formula = reader.read(value, at)
    conditions = [item for check in checks for item in _conditions(reader, check)]
    for total in idioms.totals(conditions):
        shares = reader.read_reduced(total.owner, reader.places(reader.shape(total), value, at))
        if reader.ranges.are_probabilities(shares):
            conditions = [x for x in conditions if not idioms.is_about(x, total)]
    for condition in conditions:
        if reader.fits(reader.shape(condition), value):
            holds = reader.read_broadcast(condition, value, at)
        else:  # One for each class, or each component.
            *shape, classes = reader.shape(condition)
            first = reader.places(tuple(shape), value, at) * classes
            holds = call("AND", *(reader.read(condition, first + k) for k in _few(classes)))
        formula = call("Switch", holds, formula, number(-np.inf))
    return formula


def _conditions(reader: "Reader", check: Variable) -> Iterator[Variable]:
    if check not in reader.varying:
        if not np.all(reader.evaluate(check)):
            raise Unsupported("a check that fails")
    elif comes_from(check, All, MakeVector, ScalarFromTensor):
        for item in check.owner.inputs:
            yield from _conditions(reader, item)
    else:
        yield check
