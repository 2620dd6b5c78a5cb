"""Copy a graph with some of its parts replaced or opened, and find what depends on what."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import pytensor
from pymc.logprob.abstract import MeasurableOp
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import toposort
from pytensor.scalar.basic import Add, Identity, Mul, Neg, Sub, TrueDiv
from pytensor.tensor import special
from pytensor.tensor.basic import Alloc, ARange, Nonzero, Split
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.extra_ops import Repeat, Unique
from pytensor.tensor.math import Sum
from pytensor.tensor.shape import Reshape, Shape, Shape_i
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

#: PyTensor 3 has operations for log Σ eˣ, along an axis and across its inputs.
LOG_SUM_EXP, LOG_ADD_EXP = (vars(special).get(name, ()) for name in ("LogSumExp", "LogAddExp"))
#: They are read as a whole. In PyTensor 2 the softmaxes have no inner graph.
_STABLE_FORMS = LOG_SUM_EXP, LOG_ADD_EXP, special.Softmax, special.LogSoftmax


def rebuild(
    outputs: Sequence[Variable], replacements: Mapping[Variable, Variable]
) -> list[Variable]:
    """Make the replacements, and inline the inner graphs that say all there is to say.

    A replacement may have another static shape than the variable that it replaces.
    """
    return _rebuild(outputs, replacements, copy_all=False)


def _rebuild(
    outputs: Sequence[Variable], replacements: Mapping[Variable, Variable], *, copy_all: bool
) -> list[Variable]:
    new = dict(replacements)
    for node in toposort(outputs, blockers=replacements):
        op = node.op
        inputs = [new.get(item, item) for item in node.inputs]
        if _may_inline(op):
            # An inner graph's nodes belong to its operation, and may be frozen.
            inner = dict(zip(op.inner_inputs, inputs, strict=True))
            results = _rebuild(op.inner_outputs, inner, copy_all=True)
        elif copy_all or not new.keys().isdisjoint(node.inputs):
            # Only a call fits an inner graph to other static shapes.
            refits = isinstance(op, _STABLE_FORMS)
            results = op(*inputs, return_list=True) if refits else op.make_node(*inputs).outputs
        else:
            continue
        for output, result in zip(node.outputs, results, strict=True):
            new.setdefault(output, result)
    return [new.get(output, output) for output in outputs]


def _may_inline(op: Op) -> bool:
    """Not a distribution, a stable form that is read as a whole, or one with a user's gradient."""
    if not isinstance(op, OpFromGraph) or isinstance(op, (MeasurableOp, _STABLE_FORMS)):
        return False
    if any(getattr(op, f"{name}_overrides", None) for name in ("pullback", "lop", "grad")):
        return False
    methods = (getattr(type(op), name, OpFromGraph) for name in ("pullback", "L_op", "grad"))
    return all(method.__module__.startswith("pytensor.") for method in methods)


def stabilised(outputs: Sequence[Variable]) -> list[Variable]:
    """Copies after PyTensor's rewrites against overflow, which take tens of milliseconds."""
    copies = _rebuild(outputs, {}, copy_all=True)
    # Folding a constant would otherwise start the C compiler.
    with pytensor.config.change_flags(cxx=""):
        return rewrite_graph(copies, include=("canonicalize", "stabilize"))


def comes_from(variable: Variable, *kinds: type) -> bool:
    """Whether an operation of some kinds computes a variable, as a whole or entry by entry."""
    op = variable.owner.op if variable.owner else None
    return type(op.scalar_op) in kinds if isinstance(op, Elemwise) else isinstance(op, kinds)


def descendants(outputs: Iterable[Variable], sources: Collection[Variable]) -> set[Variable]:
    """The variables below `outputs` that depend on the values, not just shapes, of `sources`."""
    return {*sources, *(item for node in _moved_nodes(outputs, sources) for item in node.outputs)}


def sources_of(output: Variable, candidates: Collection[Variable]) -> set[Variable]:
    """The candidates on whose values `output` depends, without looking behind any of them."""
    reached = {output}
    for node in reversed(_moved_nodes([output], candidates)):
        if not reached.isdisjoint(node.outputs):
            reached.update(node.inputs)
    return reached.intersection(candidates)


def sets_shape(node: Apply, varying: Collection[Variable]) -> bool:
    """Whether the shape of a node's output can change with some values, as in ``x[x > 0]``."""
    if isinstance(node.op, ARange | Nonzero | Unique):
        deciding = node.inputs
    elif isinstance(node.op, Alloc | Repeat | Reshape | Split | Subtensor):
        deciding = node.inputs[1:]
    elif isinstance(node.op, AdvancedSubtensor):
        # The result of an array of integers has that array's shape, whatever its values.
        deciding = [x for x in node.inputs[1:] if not getattr(x, "ndim", 0) or x.dtype == "bool"]
    else:
        return False
    return any(item in varying for item in deciding)


def _moved_nodes(outputs: Iterable[Variable], sources: Collection[Variable]) -> list[Apply]:
    """The nodes whose results change with the values of `sources`, each after its inputs."""
    nodes = []
    varying = set(sources)
    resized: set[Variable] = set()
    for node in toposort(outputs, blockers=sources):
        if (resized if isinstance(node.op, Shape | Shape_i) else varying).isdisjoint(node.inputs):
            continue
        if sets_shape(node, varying) or not resized.isdisjoint(node.inputs):
            resized.update(node.outputs)
        varying.update(node.outputs)
        nodes.append(node)
    return nodes


def summands_of(total: Variable, inputs: Sequence[Variable]) -> Iterator[Variable]:
    """Tensors whose entries add up to those of a total: ``−λ Σ|b|`` gives ``−λ |b|``."""
    arguments = total.owner.inputs if total.owner else []
    if comes_from(total, Sum, Identity, ViewOp):
        yield from summands_of(arguments[0], inputs)
    elif total.ndim:
        yield total
    elif comes_from(total, Add):
        for item in arguments:
            yield from summands_of(item, inputs)
    elif comes_from(total, Neg, Sub):
        *kept, negated = arguments
        yield from (part for item in kept for part in summands_of(item, inputs))
        yield from (-part for part in summands_of(negated, inputs))
    elif (scaled := _scaled_argument(total, inputs)) is not None:
        for part in summands_of(scaled, inputs):
            yield total.owner.op(*(part if item is scaled else item for item in arguments))
    else:
        yield total


def _scaled_argument(total: Variable, inputs: Sequence[Variable]) -> Variable | None:
    """x, if the total is x times a fixed number, or x over one."""
    if not comes_from(total, Mul, TrueDiv):
        return None
    arguments = total.owner.inputs
    varying = descendants([total], inputs)
    moving = [item for item in arguments if item in varying]
    if len(moving) == 1 and (comes_from(total, Mul) or moving[0] is arguments[0]):
        return moving[0]
    return None


def marked_node(variable: Variable, marker: type[Op]) -> Any:
    """The marker's node that computes a model variable, behind the copies that give it a name."""
    while comes_from(variable, Identity, ViewOp):
        variable = variable.owner.inputs[0]
    return variable.owner if comes_from(variable, marker) else None
