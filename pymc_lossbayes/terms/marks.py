"""Operations that mark a part of a model, and that copies of the model keep."""

from typing import Any

from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Variable
from pytensor.scalar.basic import Identity

from pymc_lossbayes.graph.rebuild import comes_from


class ExpectationOp(OpFromGraph):
    """Marks a Deterministic as a mean over rows. It is inlined when a graph is compiled."""


def marked_node(variable: Variable, marker: type[OpFromGraph]) -> Any:
    """The marker's node that computes a model variable, behind the copies that give it a name."""
    while comes_from(variable, Identity, ViewOp):
        variable = variable.owner.inputs[0]
    return variable.owner if comes_from(variable, marker) else None
