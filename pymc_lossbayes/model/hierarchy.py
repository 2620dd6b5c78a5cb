"""Recognise random effects, whose intervals a minimiser gets wrong."""

from collections.abc import Sequence

from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.scalar.basic import Identity, Mul
from pytensor.tensor.elemwise import DimShuffle

from pymc_lossbayes._checks import listing
from pymc_lossbayes._compat import ARRAY_INDEXING
from pymc_lossbayes.graph.rebuild import comes_from, sources_of
from pymc_lossbayes.model.parameters import Parameters


def hierarchy_advice(parameters: Parameters, losses: Sequence[Variable]) -> str | None:
    """What to tell the user, if some parameter is the centre or scale of random effects."""
    originals = [item.original for item in parameters.free]
    arrays = {item.variable for item in parameters.free if item.span.stop - item.span.start > 1}
    scales = {
        x.variable: x.original for x in parameters.free if (parameters.lower[x.span] == 0).all()
    }
    # Centred: a parent in the prior of an array. Not centred: a scale times an array of offsets.
    found = {
        parent
        for item in parameters.free
        if item.variable in arrays
        for argument in item.original.owner.inputs
        for parent in sources_of(argument, originals)
    }
    for product in ancestors(losses):
        if comes_from(product, Mul):
            factors = set(map(_behind_moves, product.owner.inputs))
            found |= {scales[x] for x in factors & scales.keys() if factors & arrays - {x}}
    if not found:
        return None
    return (
        f"The model is hierarchical, through {listing(sorted(repr(x.name) for x in found))}. A "
        "minimum misjudges such scales, and weights on the rows ignore the variation between "
        "groups, so the intervals are too narrow. For the population's coefficients, drop the "
        "random effects and pass the groups as cluster=. For the rest, use pm.sample."
    )


def _behind_moves(variable: Variable) -> Variable:
    while comes_from(variable, DimShuffle, ViewOp, Identity, *ARRAY_INDEXING):
        variable = variable.owner.inputs[0]
    return variable
