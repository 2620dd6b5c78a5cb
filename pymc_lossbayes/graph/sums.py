"""Open up a total into the tensors that it sums."""

from collections.abc import Iterator, Sequence

from pytensor.graph.basic import Variable

from pymc_lossbayes.graph.rebuild import descendants, operation


def summands_of(total: Variable, inputs: Sequence[Variable]) -> Iterator[Variable]:
    """Tensors whose entries add up to those of a total: ``−λ Σ|b|`` gives ``−λ |b|``."""
    name, varying = operation(total), descendants([total], inputs)
    arguments = total.owner.inputs if total.owner else []
    moving = [item for item in arguments if item in varying]
    scalar = total.ndim == 0
    scaled = (
        scalar
        and len(moving) == 1
        and (name == "Mul" or (name == "TrueDiv" and moving[0] is arguments[0]))
    )
    # The scalar operation of a Sum is Add too, with one argument.
    if name in ("Add", "Identity", "ViewOp") and (scalar or len(arguments) == 1):
        for item in arguments:
            yield from summands_of(item, inputs)
    elif scalar and name in ("Neg", "Sub"):
        *kept, negated = arguments
        yield from (part for item in kept for part in summands_of(item, inputs))
        yield from (-part for part in summands_of(negated, inputs))
    elif scaled:
        for part in summands_of(moving[0], inputs):
            yield total.owner.op(*(part if item is moving[0] else item for item in arguments))
    else:
        yield total
