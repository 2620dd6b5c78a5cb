"""Operations that mark a part of a model, and that copies of the model keep."""

from pytensor.compile.builders import OpFromGraph


class ExpectationOp(OpFromGraph):
    """Marks a Deterministic as a mean over rows. It is inlined when a graph is compiled."""
