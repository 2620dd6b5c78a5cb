"""Round off the absolute values, maxima and minima of a whole graph."""

from collections.abc import Collection

import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort
from pytensor.scalar.basic import Abs, Maximum, Minimum

from pymc_lossbayes.graph.rebuild import comes_from, descendants, rebuild


def kinks(output: Variable, inputs: Collection[Variable]) -> dict[Variable, Variable]:
    """Each such value that the inputs move, with the quantity at whose zero it has its kink."""
    varying, found = descendants([output], inputs), {}
    for node in toposort([output], blockers=inputs):
        if (value := node.outputs[0]) not in varying:
            continue
        if comes_from(value, Abs):
            found[value] = node.inputs[0]
        elif comes_from(value, Maximum, Minimum) and len(node.inputs) == 2:
            found[value] = node.inputs[0] - node.inputs[1]
    return found


def rounded(output: Variable, gaps: dict[Variable, Variable], widths: Variable) -> Variable:
    """The graph with √(c² + width²) in place of each kink's |c|."""
    new: dict[Variable, Variable] = {}
    for at, (value, gap) in enumerate(gaps.items()):
        gap, *arguments = rebuild([gap, *value.owner.inputs], new)
        size = pt.sqrt(gap**2 + widths[at] ** 2)
        sign = 1 if comes_from(value, Maximum) else -1
        new[value] = size if len(arguments) == 1 else (pt.add(*arguments) + sign * size) / 2
    return rebuild([output], new)[0]
