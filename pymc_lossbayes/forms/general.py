"""A term of any other form: PyTensor compiles its value and gradient, and draws take turns."""

from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Variable

from pymc_lossbayes.dirichlet.batch import Batch
from pymc_lossbayes.elementwise.program import of_draws
from pymc_lossbayes.graph.compiled import ValueAndGradient
from pymc_lossbayes.graph.kinks import NO_GRADIENT, has_steps, kinks, rounded, without_gradient
from pymc_lossbayes.model.parameters import Inputs, Parameter


class GeneralForm:
    """A term, with some parameters free and the others given.

    Parameters
    ----------
    tensor
        Its entries. With `per_row`, the rows are their first axis.
    reads
        The parameters that it depends on.
    """

    is_quadratic = is_narrow = False

    def __init__(
        self,
        name: str,
        tensor: Variable,
        reads: list[Parameter],
        inputs: Inputs,
        *,
        per_row: bool,
        free: NDArray,
        scale: float,
    ) -> None:
        self.name = name
        self.tensor, self.reads, self.inputs = tensor, reads, inputs
        self.per_row, self.free, self.scale = per_row, free, scale
        moving = [item for item in reads if item.span.start in free]
        self.link = np.eye(len(free))[np.searchsorted(free, inputs.parameters.coordinates(moving))]
        self._moving = [item.variable for item in moving]
        self.joints = kinks(tensor, self._moving)
        self.has_steps = has_steps(tensor, self._moving)
        self.is_static = len(moving) == len(reads)
        self._functions: dict[bool, ValueAndGradient] = {}

    def parts(
        self, theta: NDArray, batch: Batch, widths: NDArray | None = None
    ) -> list["GeneralPart"]:
        """The term on the rows and the atoms, with its kinks rounded off over `widths`."""
        rounding = widths is not None
        if rounding not in self._functions:
            self._functions[rounding] = self._function(rounding)
        batch = batch if self.per_row else Batch.of_rows(np.ones(1))
        widths = np.empty(0) if widths is None else widths
        return [GeneralPart(self, self._functions[rounding], widths, self.link, theta, batch)]

    def gaps(self, theta: NDArray) -> list[NDArray]:
        """At one θ, the values that are 0 on each joint."""
        return list(map(self.inputs.at(theta), self.joints.values()))

    def refuse_missing_gradient(self) -> None:
        """Raise an error that names an operation without a gradient, if there is one."""
        if op := without_gradient(self.tensor, self._moving):
            raise ValueError(
                f"The loss of {self.name!r} passes through the operation {op}, which has no "
                "gradient, and the solvers need one. Write it in PyTensor's own functions, or "
                "give the operation a gradient."
            ) from None

    def _function(self, rounding: bool) -> ValueAndGradient:
        weights, widths = pt.dvector("weights"), pt.dvector("widths")
        tensor = rounded(self.tensor, self.joints, widths) if rounding else self.tensor
        rows = tensor.sum(axis=tuple(range(1, tensor.ndim))) if self.per_row else tensor.sum()
        evaluate = self.inputs.at(self.inputs.parameters.start)
        evaluate.values[widths] = np.ones(len(self.joints))
        evaluate.values[weights] = np.ones(np.size(evaluate(rows)))
        return ValueAndGradient(
            (weights * rows).sum() if self.per_row else rows,
            [*(item.variable for item in self.reads), *self.inputs.data, weights, widths],
            self._moving,
            evaluate,
            self.inputs.compile_kwargs,
        )


@dataclass(frozen=True)
class GeneralPart:
    """A general term for a batch of draws."""

    form: GeneralForm
    function: ValueAndGradient
    widths: NDArray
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
            for data, weights in self.batch.rounds(draw % self.batch.size, form.inputs.data):
                try:
                    value, gradient = self.function([*values, *data.values(), weights, self.widths])
                except np.linalg.LinAlgError:  # A trial step made some matrix singular.
                    value = gradient = np.array(np.nan)
                except NO_GRADIENT:
                    form.refuse_missing_gradient()
                    raise
                totals[0][draw] += value
                totals[1][draw] += gradient
        return [form.scale * totals[order] for order in orders]
