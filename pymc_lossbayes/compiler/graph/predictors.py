"""Find the predictors of a loss: the functions of the parameters that explain the outcome."""

from collections.abc import Collection, Mapping

from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from pymc_lossbayes.compiler.graph.rebuild import descendants


def combined_predictors(
    loss: Variable,
    observed: Variable,
    parameters: Collection[Variable],
    shapes: Mapping[Variable, tuple[int, ...]],
) -> list[Variable]:
    """Return the arrays that combine parameters and are then compared with the observed values.

    Link functions are removed: for ``sigmoid(a + b * x)`` the predictor is ``a + b * x``. A
    parameter that stands alone, such as a noise scale, is not returned.
    """
    moving = descendants([loss], parameters)
    reads_outcome = descendants([loss], [observed])
    rows = shapes[loss][:1]
    # For each array that does not read the outcome, the predictor of which it is a function.
    sources: dict[Variable, Variable] = {item: item for item in parameters}
    found: dict[Variable, None] = {}
    for node in toposort([loss], blockers=parameters):
        inputs = [item for item in node.inputs if item in sources]
        inherited = {sources[item] for item in inputs}
        is_link = isinstance(node.op, Elemwise | DimShuffle | CheckAndRaise) or all(
            shapes.get(item, ())[:1] == rows for item in inputs
        )
        for output in node.outputs:
            is_float = getattr(output, "dtype", "").startswith("float")
            if not (inputs and is_float and output in moving):
                continue
            if output in reads_outcome:
                found |= dict.fromkeys(sources[item] for item in inputs)
            elif is_link and len(inherited) == 1:
                sources[output] = sources[inputs[0]]
            else:
                sources[output] = output
    return [item for item in found if item not in parameters]
