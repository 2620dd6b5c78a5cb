"""One summand of the objective, or one Expectation, as a function of θ and the data."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from pytensor.graph.basic import Variable

from pymc_lossbayes._checks import rows_where
from pymc_lossbayes.dirichlet.batch import Batch
from pymc_lossbayes.elementwise.calculus import with_ties
from pymc_lossbayes.elementwise.expression import Expression, Unsupported
from pymc_lossbayes.forms.affine import AffineForm, NotFinite
from pymc_lossbayes.forms.general import GeneralForm
from pymc_lossbayes.graph.entries import Entries, read_entries
from pymc_lossbayes.graph.interpreter import Interpreter
from pymc_lossbayes.graph.rebuild import sources_of, stabilised
from pymc_lossbayes.model.parameters import Inputs, Parameter

Form = AffineForm | GeneralForm


def _as_it_is(formula: Expression) -> Expression:
    return formula


@dataclass(frozen=True, eq=False)
class Summand:
    """``scale`` times the sum of a tensor's entries, with the rows weighted if it has any."""

    name: str
    tensor: Variable
    inputs: Inputs
    #: None for a prior or a penalty.
    n_rows: int | None
    scale: float = 1.0
    #: The ways to read it that have not been found wrong, fastest first. The general form is last.
    readings: list[Callable[[Expression], Expression]] = field(
        default_factory=lambda: [_as_it_is, with_ties]
    )

    @cached_property
    def reads(self) -> list[Parameter]:
        """The parameters, and the Expectations, on whose values it depends."""
        items = [*self.inputs.parameters.free, *self.inputs.parameters.means]
        found = sources_of(self.tensor, [item.variable for item in items])
        return [item for item in items if item.variable in found]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of its entries."""
        return self.shapes[self.tensor]

    @property
    def shapes(self) -> dict[Variable, tuple[int, ...]]:
        """The shape of each array in its graph."""
        return self._reading[0]

    @property
    def entries(self) -> Entries | None:
        """Its elementwise form, if it has one."""
        return self._reading[1]

    @cached_property
    def _reading(self) -> tuple[dict[Variable, tuple[int, ...]], Entries | None]:
        evaluate = self.inputs.at(self.inputs.parameters.start)
        evaluate(self.tensor)
        shapes = {key: getattr(value, "shape", ()) for key, value in evaluate.values.items()}
        firsts = {item.variable: item.span.start for item in self.reads}
        replaced = frozenset(self.inputs.data if self.n_rows else ())
        try:
            return shapes, read_entries(self.tensor, evaluate, firsts, replaced)
        except Unsupported:
            return shapes, None

    def affine_form(self, free: NDArray) -> AffineForm | None:
        """The summand as a formula of linear predictors, if it is one."""
        if not (self.entries and self.readings):
            return None
        entries = replace(self.entries, formula=self.readings[0](self.entries.formula))
        try:
            return AffineForm(entries, self.n_rows, free, self.scale)
        except Unsupported:
            return None
        except NotFinite as error:
            raise ValueError(
                f"The loss of {self.name!r} is not finite in "
                f"{rows_where(error.args[0].reshape(self.n_rows or 1, -1))}, where a covariate is "
                "missing, NaN or infinite. Drop those rows from every input, or fill them in."
            ) from None

    def form(self, free: NDArray) -> Form:
        """The summand as a function of some coordinates, in the fastest form that it has."""
        return self.affine_form(free) or GeneralForm(
            self.name,
            self.tensor,
            self.reads,
            self.inputs,
            per_row=self.n_rows is not None,
            free=free,
            scale=self.scale,
        )

    def values(self, theta: NDArray) -> NDArray:
        """The entries without the scale, of shape (draws, rows, entries in a row)."""
        if self._given is not None:
            return self._given.values(theta, Batch.of_rows(np.ones(self.n_rows or 1)))[0]
        values = np.stack([self.by_pytensor(self.inputs.at(point)) for point in theta])
        return values.reshape(len(theta), self.n_rows or 1, -1)

    def by_pytensor(self, evaluate: Interpreter) -> NDArray:
        """The entries by the graph itself, or by its stable form where that overflows."""
        values = evaluate(self.tensor)
        if np.isfinite(values).all():
            return values
        return np.where(np.isfinite(values), values, evaluate(self._stable))

    def keep_ties(self) -> bool:
        """Stop assuming that tests for equality hold at single points. Whether that is news."""
        if self.entries is None or len(self.readings) < 2:
            return False
        del self.readings[0]
        vars(self).pop("_given", None)
        return with_ties(self.entries.formula) is not self.entries.formula

    def give_up_formula(self) -> bool:
        """Take the general form from now on. Whether that is news."""
        had_formula = bool(self.entries and self.readings)
        self.readings.clear()
        vars(self).pop("_given", None)
        return had_formula

    def rows(self, theta: NDArray) -> NDArray:
        """The sum of each row's entries, of shape (draws, rows)."""
        return self.values(theta).sum(axis=2)

    def mean(self, theta: NDArray, batch: Batch) -> NDArray:
        """The weighted mean of the rows and the atoms, of shape (draws, entries in a row)."""
        if self._given is not None:
            sites = zip((batch.rows, batch.atoms), self._given.values(theta, batch), strict=False)
            return sum((weights[:, None] @ values)[:, 0] for weights, values in sites)  # type: ignore[return-value]
        means = []
        for draw, point in enumerate(
            np.broadcast_to(theta, (max(len(theta), batch.size), theta.shape[1]))
        ):
            givens = self.inputs.parameters.givens(point)
            rounds = batch.rounds(draw % batch.size, self.inputs.data)
            means.append(
                sum(
                    weights @ self.by_pytensor(Interpreter(givens | data)).reshape(len(weights), -1)
                    for data, weights in rounds
                )
            )
        return np.array(means)

    @cached_property
    def _stable(self) -> Variable:
        return stabilised([self.tensor])[0]

    @cached_property
    def _given(self) -> AffineForm | None:
        return self.affine_form(np.empty(0, int))
