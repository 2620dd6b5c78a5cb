"""Open up a total into the tensors that it sums."""

from collections.abc import Iterator, Sequence

from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Variable
from pytensor.scalar.basic import Add, Identity, Mul, Neg, Sub, TrueDiv
from pytensor.tensor.math import Sum

from pymc_lossbayes.graph.rebuild import comes_from, descendants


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
    arguments, varying = total.owner.inputs, descendants([total], inputs)
    moving = [item for item in arguments if item in varying]
    if len(moving) == 1 and (comes_from(total, Mul) or moving[0] is arguments[0]):
        return moving[0]
    return None
