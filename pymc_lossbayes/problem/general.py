"""A term of any other form: PyTensor compiles its value and gradient, and draws take turns."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Variable

from pymc_lossbayes.elementwise.program import of_draws
from pymc_lossbayes.graph.compiled import ValueAndGradient
from pymc_lossbayes.graph.interpreter import Interpreter
from pymc_lossbayes.problem.batch import Batch
from pymc_lossbayes.problem.parameters import Parameter


class GeneralForm:
    """A term, with some parameters free and the others given.

    Parameters
    ----------
    tensor
        Its entries. With `per_row`, the rows are their first axis.
    reads
        The parameters that it depends on.
    data
        The values of the inputs that base atoms replace.
    """

    is_quadratic = is_narrow = False
    joints: tuple[()] = ()

    def __init__(
        self,
        tensor: Variable,
        reads: list[Parameter],
        data: Mapping[Variable, NDArray],
        evaluate: Interpreter,
        *,
        per_row: bool,
        free: NDArray,
        scale: float,
        compile_kwargs: Mapping[str, Any],
    ) -> None:
        self.reads, self.data, self.per_row, self.free, self.scale = (
            reads,
            data,
            per_row,
            free,
            scale,
        )
        moving = [item for item in reads if item.span.start in free]
        columns = [at for item in moving for at in range(item.span.start, item.span.stop)]
        self.link = np.eye(len(free))[np.searchsorted(free, columns)]
        weights = pt.dvector("weights")
        rows = tensor.sum(axis=tuple(range(1, tensor.ndim))) if per_row else tensor.sum()[None]
        self.function = ValueAndGradient(
            (weights * pt.specify_shape(rows, weights.shape) if per_row else rows).sum(),
            [*(item.variable for item in reads), *data, weights],
            [item.variable for item in moving],
            Interpreter(evaluate.values | {weights: np.ones(np.shape(evaluate(rows)))}),
            compile_kwargs,
        )

    def parts(
        self, theta: NDArray, batch: Batch, widths: NDArray | None = None
    ) -> list["GeneralPart"]:
        """The term on the rows and the atoms. `theta` gives the coordinates that are not free."""
        return [
            GeneralPart(
                self, self.link, theta, batch if self.per_row else Batch.of_rows(np.ones(1))
            )
        ]


@dataclass(frozen=True)
class GeneralPart:
    """A general term for a batch of draws."""

    form: GeneralForm
    link: NDArray
    theta: NDArray
    batch: Batch
    has_hessian: bool = False

    def take(self, draws: NDArray) -> "GeneralPart":
        """The part for some of the draws."""
        batch = self.batch.take(draws) if self.batch.size > 1 else self.batch
        return replace(self, theta=of_draws(self.theta, draws), batch=batch)

    def evaluate(self, theta: NDArray, orders: tuple[int, ...]) -> list[NDArray]:
        """The value or the gradient, as `orders` asks."""
        form, size = self.form, max(len(theta), len(self.theta), self.batch.size)
        whole = np.array(np.broadcast_to(self.theta, (size, self.theta.shape[1])))
        whole[:, form.free] = theta
        totals = np.zeros(size), np.zeros((size, len(self.link)))
        for draw, point in enumerate(whole):
            values = [item.of(point) for item in form.reads]
            for data, weights in self.batch.rounds(draw % self.batch.size, form.data):
                try:
                    value, gradient = form.function([*values, *data.values(), weights])
                except np.linalg.LinAlgError:  # A trial step made some matrix singular.
                    value = gradient = np.array(np.nan)
                totals[0][draw] += value
                totals[1][draw] += gradient
        return [form.scale * totals[order] for order in orders]
