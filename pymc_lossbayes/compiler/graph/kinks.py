"""Find where a graph is not smooth: its kinks, its jumps, and operations without a gradient."""

from collections.abc import Collection

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.op import Op
from pytensor.graph.traversal import toposort
from pytensor.graph.utils import MethodNotDefined
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar.basic import Abs, Maximum, Minimum
from pytensor.tensor.elemwise import DimShuffle

from pymc_lossbayes.compiler.graph.rebuild import comes_from, descendants, rebuild

#: What PyTensor raises for an operation that it cannot differentiate.
NO_GRADIENT = (MethodNotDefined, NotImplementedError, NullTypeGradError)
_STAIRS = (ps.Sign, ps.Ceil, ps.Floor, ps.Trunc, ps.IntDiv, ps.Mod)
_STAIRS += (ps.RoundHalfAwayFromZero, ps.RoundHalfToEven)  # type: ignore[assignment]


def kinks(output: Variable, inputs: Collection[Variable]) -> dict[Variable, Variable]:
    """Map each abs, maximum or minimum of the inputs to the quantity that is 0 at its kink."""
    varying = descendants([output], inputs)
    found = {}
    for node in toposort([output], blockers=inputs):
        if (value := node.outputs[0]) not in varying:
            continue
        if comes_from(value, Abs):
            found[value] = node.inputs[0]
        elif comes_from(value, Maximum, Minimum) and len(node.inputs) == 2:
            found[value] = node.inputs[0] - node.inputs[1]
    return found


def smoothed(output: Variable, distances: dict[Variable, Variable], widths: Variable) -> Variable:
    """Return the graph with each kink's |c| replaced by √(c² + width²)."""
    new: dict[Variable, Variable] = {}
    for at, (value, distance) in enumerate(distances.items()):
        distance, *arguments = rebuild([distance, *value.owner.inputs], new)
        size = pt.sqrt(distance**2 + widths[at] ** 2)
        sign = 1 if comes_from(value, Maximum) else -1
        new[value] = size if len(arguments) == 1 else (pt.add(*arguments) + sign * size) / 2
    return rebuild([output], new)[0]


def has_steps(output: Variable, inputs: Collection[Variable]) -> bool:
    """Whether the output has a jump in the inputs, other than a check of the support."""
    varying = descendants([output], inputs)
    seen = set(inputs)
    pending = [output]
    while pending:
        if (item := pending.pop()) in seen or item not in varying:
            continue
        seen.add(item)
        arguments = item.owner.inputs
        is_discrete = not getattr(item, "dtype", "float").startswith("float")
        from_reals = any(x in varying and getattr(x, "dtype", "") == "float64" for x in arguments)
        is_point_test = comes_from(item, ps.EQ, ps.NEQ, ps.IsInf, ps.IsNan)
        if comes_from(item, *_STAIRS) or (is_discrete and from_reals and not is_point_test):
            return True
        if comes_from(item, CheckAndRaise):
            arguments = arguments[:1]
        elif comes_from(item, ps.Switch) and any(map(_is_infinite, arguments[1:])):
            arguments = arguments[1:]
        pending += arguments
    return False


def _is_infinite(variable: Variable) -> bool:
    while comes_from(variable, DimShuffle, ps.Cast):
        variable = variable.owner.inputs[0]
    return isinstance(variable, Constant) and not np.isfinite(variable.data).any()


def without_gradient(output: Variable, inputs: Collection[Variable]) -> Op | None:
    """Return the first operation between the inputs and the output that has no gradient."""
    varying = descendants([output], inputs)
    for node in toposort([output], blockers=inputs):
        moving = [x for x in node.inputs if x in varying and "float" in getattr(x, "dtype", "")]
        results = [x for x in node.outputs if x in varying and "float" in getattr(x, "dtype", "")]
        if moving and results:
            try:
                pt.grad(pt.add(*map(pt.sum, results)), moving, disconnected_inputs="ignore")
            except NO_GRADIENT:
                return node.op
    return None
