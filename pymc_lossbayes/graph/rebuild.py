"""Copy a graph with some of its variables replaced, and find what depends on what."""

from collections.abc import Collection, Iterable, Mapping, Sequence

from pymc.logprob.abstract import MeasurableOp
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.shape import Shape, Shape_i


def rebuild(
    outputs: Sequence[Variable], replacements: Mapping[Variable, Variable]
) -> list[Variable]:
    """Make the replacements, and inline the inner graphs of all but distributions.

    A replacement may have another static shape than the variable that it replaces.
    """
    return _rebuild(outputs, replacements, copy_all=False)


def _rebuild(
    outputs: Sequence[Variable], replacements: Mapping[Variable, Variable], *, copy_all: bool
) -> list[Variable]:
    new = dict(replacements)
    for node in toposort(outputs, blockers=replacements):
        op, inputs = node.op, [new.get(item, item) for item in node.inputs]
        if isinstance(op, OpFromGraph) and not isinstance(op, MeasurableOp):
            # An inner graph's nodes belong to its operation, and may be frozen.
            inner = dict(zip(op.inner_inputs, inputs, strict=True))
            results = _rebuild(op.inner_outputs, inner, copy_all=True)
        elif copy_all or not new.keys().isdisjoint(node.inputs):
            results = op.make_node(*inputs).outputs
        else:
            continue
        for output, result in zip(node.outputs, results, strict=True):
            new.setdefault(output, result)
    return [new.get(output, output) for output in outputs]


def operation(variable: Variable) -> str | None:
    """The class name of what computes a variable, or of its scalar operation if it has one."""
    op = variable.owner.op if variable.owner else None
    return None if op is None else type(getattr(op, "scalar_op", op)).__name__


def descendants(outputs: Iterable[Variable], sources: Collection[Variable]) -> set[Variable]:
    """The variables below `outputs` that depend on the values, not just shapes, of `sources`."""
    found = set(sources)
    for node in toposort(outputs, blockers=sources):
        if not isinstance(node.op, Shape | Shape_i) and not found.isdisjoint(node.inputs):
            found.update(node.outputs)
    return found


def sources_of(output: Variable, candidates: Collection[Variable]) -> set[Variable]:
    """The candidates on whose values `output` depends, without looking behind any of them."""
    reached = {output}
    for node in reversed(list(toposort([output], blockers=candidates))):
        if not isinstance(node.op, Shape | Shape_i) and not reached.isdisjoint(node.outputs):
            reached.update(node.inputs)
    return reached.intersection(candidates)
