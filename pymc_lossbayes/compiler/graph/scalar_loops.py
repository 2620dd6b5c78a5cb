"""Run PyTensor's scalar loops on whole arrays.

The gradients of the incomplete gamma and beta functions and of ₂F₁ are series or continued
fractions. Without a compiler, PyTensor runs such a loop in Python for one entry at a time.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.scalar.basic import Cast, Identity
from pytensor.scalar.loop import ScalarLoop

from pymc_lossbayes.compiler.elementwise.functions import function_of


def run_scalar_loop(op: ScalarLoop, inputs: Sequence[NDArray]) -> list[NDArray]:
    """Return the outputs of a loop. Each step updates all entries that have not finished."""
    broadcast = np.broadcast_arrays(*inputs)
    n_steps, *state = (array.flatten() for array in broadcast)
    # The outputs are the updated variables, and then whether the stopping condition was met.
    n_updated = len(op.outputs) - op.is_while
    results = state[:n_updated] + [np.zeros(len(n_steps), bool)] * op.is_while
    body = list(toposort(op.outputs))
    active = np.flatnonzero(n_steps > 0)
    while len(active):
        values = {item: array[active] for item, array in zip(op.inputs, state, strict=True)}
        for node in body:
            values.update(zip(node.outputs, _run_node(node, values), strict=True))
        for result, output in zip(results, op.outputs, strict=True):
            result[active] = _value(output, values)
        n_steps[active] -= 1
        goes_on = n_steps[active] > 0
        active = active[goes_on & ~results[-1][active] if op.is_while else goes_on]
    return [result.reshape(broadcast[0].shape) for result in results]


def _value(variable: Variable, values: dict[Variable, NDArray]) -> NDArray:
    return values[variable] if variable in values else np.asarray(variable.data)


def _run_node(node: Apply, values: dict[Variable, NDArray]) -> list[NDArray]:
    """Return the outputs of one operation in a loop's body."""
    arguments = [_value(item, values) for item in node.inputs]
    dtypes = [output.dtype for output in node.outputs]
    if dtypes[0].startswith("float"):
        arguments = [x.astype(np.promote_types(x.dtype, dtypes[0]), copy=False) for x in arguments]
    if isinstance(node.op, Cast | Identity):
        return [arguments[0].astype(dtypes[0])]
    function = function_of(node.op) or np.vectorize(node.op.impl, dtypes)
    results = function(*arguments) if len(dtypes) > 1 else [function(*arguments)]
    return [np.asarray(result, dtype) for result, dtype in zip(results, dtypes, strict=True)]
