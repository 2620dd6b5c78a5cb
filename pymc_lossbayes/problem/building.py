"""Turn the parts of a model into summands, and refuse those that are unfit."""

from dataclasses import replace

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_lossbayes._checks import listing
from pymc_lossbayes.dirichlet import Units
from pymc_lossbayes.graph.interpreter import is_random
from pymc_lossbayes.graph.rebuild import rebuild, sources_of
from pymc_lossbayes.graph.sums import summands_of
from pymc_lossbayes.problem.coupling import refuse_coupled_predictors
from pymc_lossbayes.problem.parameters import Inputs, Parameter
from pymc_lossbayes.problem.reading import Term, log_density
from pymc_lossbayes.problem.summand import Summand
from pymc_lossbayes.terms.loss_likelihood import LossTerm


class Builder:
    """Builds summands of some inputs. None may read the `excluded` variables of a TruncatedDP."""

    def __init__(self, inputs: Inputs, units: Units, excluded: list[Variable]) -> None:
        self.inputs, self.parameters = inputs, inputs.parameters
        self.units, self.excluded = units, excluded

    def term(self, term: Term) -> Summand:
        """The loss of a term."""
        n_rows = self.units.n_rows
        tensor = term.loss(self.parameters.replacements)
        summand = Summand(term.name, tensor, self.inputs, n_rows, term.eta * self.units.total)
        self._checked(summand)
        try:
            shape = summand.shape
        except (ValueError, IndexError, AssertionError) as error:
            raise ValueError(
                f"The loss of {term.name!r} cannot be computed on its {n_rows} rows. Give every "
                f"input the same number of rows, also after pm.set_data. The cause: {error}"
            ) from error
        if not shape:
            raise ValueError(
                f"The log-density of {term.name!r} is one number, with no part for each row, as "
                "when a variable that all rows share was marginalised. Use pm.sample."
            )
        axes = 1 if isinstance(term.source, LossTerm) else max(1, len(shape))
        if shape[:axes] != term.values.shape[:axes]:
            raise ValueError(
                f"The loss of {term.name!r} has shape {shape}, but observed has shape "
                f"{term.values.shape}. It needs one value per row: look for a column of shape (n, "
                "1) beside a vector."
            )
        refuse_coupled_predictors(summand, self.units.cluster)
        return self._without_absent_rows(summand)

    def mean(self, model: pm.Model, slot: Parameter, per_row: Variable) -> Summand:
        """The per-row quantity of an Expectation."""
        name = next(x.name for x in model.deterministics if sources_of(x, [slot.original]))
        (tensor,) = rebuild([per_row], self.parameters.replacements)
        summand = _without_chance(Summand(name, tensor, self.inputs, self.units.n_rows))
        if (rows := summand.shape[0]) != self.units.n_rows:
            raise ValueError(
                f"The Expectation {name!r} has {rows} rows, but the terms have "
                f"{self.units.n_rows}, and it takes their weights. For a mean over other rows, "
                "use pm.Deterministic."
            )
        return self._without_absent_rows(summand)

    def prior(self, item: Parameter, weight: float) -> Summand:
        """The negative log-density of a parameter."""
        tensor = -log_density(item.original, self.parameters.replacements)
        return self._checked(Summand(item.original.name, tensor, self.inputs, None, weight))

    def penalty(self, potential: Variable) -> list[Summand]:
        """The parts of a Potential, negated."""
        (total,) = rebuild([potential], self.parameters.replacements)
        tensors = summands_of(total, [item.variable for item in self.parameters.free])
        return [self._checked(Summand(potential.name, -x, self.inputs, None)) for x in tensors]

    def _without_absent_rows(self, summand: Summand) -> Summand:
        """Put another row in the place of those of frequency 0, whose loss need not be finite."""
        present = self.units.frequencies > 0
        # A base atom must find its own row in its place.
        if present.all() or self.inputs.data:
            return summand
        rows = np.where(present, np.arange(len(present)), present.argmax())
        return replace(summand, tensor=summand.tensor[rows])

    def _checked(self, summand: Summand) -> Summand:
        if {x.variable for x in summand.reads} & {x.variable for x in self.parameters.means}:
            raise ValueError(
                f"{summand.name!r} depends on an Expectation, which is known only after a draw has "
                "been solved. Use .mean() inside a loss."
            )
        if self.excluded and (used := sources_of(summand.tensor, self.excluded)):
            raise ValueError(
                f"{summand.name!r} depends on {listing(repr(x.name) for x in used)} of the "
                "TruncatedDP. As dp=, that is the prior on the observed values: write the loss "
                "on those."
            )
        return _without_chance(summand)


def _without_chance(summand: Summand) -> Summand:
    """Refuse a distribution that is neither a parameter nor data: it would be held at one value."""
    random = [item for item in ancestors([summand.tensor]) if is_random(item)]
    if random and (used := sources_of(summand.tensor, random)):
        labels = sorted(repr(item.name) if item.name else "an unnamed one" for item in used)
        raise ValueError(
            f"{summand.name!r} depends on a distribution that is no variable of this model: "
            f"{listing(labels)}. So it has no fixed value to minimise. Replace a .dist() or a "
            "simulator by a variable or an array. For a nested model, pass the outer one."
        )
    return summand
