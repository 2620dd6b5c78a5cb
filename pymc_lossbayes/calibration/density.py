"""The parts of a Gibbs posterior's log-density, at many points at once."""

from collections.abc import Callable, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.utils import rewrite_graph

from pymc_lossbayes._compat import transform_of
from pymc_lossbayes.graph.interpreter import Interpreter
from pymc_lossbayes.graph.rebuild import rebuild
from pymc_lossbayes.problem.batch import Batch
from pymc_lossbayes.problem.parameters import Parameter, Parameters
from pymc_lossbayes.problem.target import Target
from pymc_lossbayes.solvers.objective import VALUE

#: The most entries of an array of draws × rows.
MAX_ENTRIES = 2**20


def weighted_loss(target: Target, points: NDArray, theta: NDArray, weights: NDArray) -> NDArray:
    """The loss at points (sets, draws, p). Each set has its own weights and earlier stages."""
    flat, owners = (
        points.reshape(-1, points.shape[2]),
        np.arange(len(points)).repeat(points.shape[1]),
    )
    total, step = np.zeros(len(flat)), max(1, MAX_ENTRIES // weights.shape[1])
    for chunk in (slice(first, first + step) for first in range(0, len(flat), step)):
        own = owners[chunk]
        # Points of one set share a single row of weights.
        own = own[:1] if own[0] == own[-1] else own
        with np.errstate(all="ignore"):
            for form in target.forms:
                for part in form.parts(theta[own], Batch.of_rows(weights[own])):
                    total[chunk] += part.evaluate(flat[chunk], (VALUE,))[0]
    return total.reshape(points.shape[:2])


def jacobians(
    model: pm.Model, parameters: Parameters, items: Sequence[Parameter]
) -> list[Variable]:
    """The log-Jacobians of the variables that θ reaches through a transform, such as a simplex."""
    return [
        transform_of(model, item.original).log_jac_det(
            item.variable, *rebuild(item.original.owner.inputs, parameters.replacements)
        )
        for item in items
        if item.natural is not item.variable
    ]


def batched_sum(
    tensors: Sequence[Variable], parameters: Parameters
) -> Callable[[NDArray], NDArray]:
    """The sum of all entries of some graphs, as a function of θ with any leading axes."""
    inputs = {
        item.variable: pt.tensor(dtype=item.variable.dtype, shape=(None, *item.variable.type.shape))
        for item in parameters.free
    }
    # A check of a distribution's parameters would fail a whole batch for one draw.
    total = rewrite_graph(
        pt.add(0.0, *(item.sum() for item in tensors)),
        include=(),
        custom_rewrite=in2out(local_check_parameter_to_ninf_switch),
    )
    graph = vectorize_graph(total, inputs)

    def function(theta: NDArray) -> NDArray:
        flat = theta.reshape(-1, theta.shape[-1])
        values = Interpreter({inputs[x.variable]: x.of(flat) for x in parameters.free})(graph)
        return np.broadcast_to(values, len(flat)).reshape(theta.shape[:-1])

    return function
