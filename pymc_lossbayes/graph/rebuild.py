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
    new = dict(replacements)
    for node in toposort(outputs, blockers=replacements):
        op, inputs = node.op, [new.get(item, item) for item in node.inputs]
        if isinstance(op, OpFromGraph) and not isinstance(op, MeasurableOp):
            results = rebuild(op.inner_outputs, dict(zip(op.inner_inputs, inputs, strict=True)))
        elif any(old is not item for old, item in zip(node.inputs, inputs, strict=True)):
            results = node.clone_with_new_inputs(inputs, strict=False).outputs
        else:
            continue
        for output, result in zip(node.outputs, results, strict=True):
            new.setdefault(output, result)
    return [new.get(output, output) for output in outputs]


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
