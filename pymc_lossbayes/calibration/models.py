"""Copies of the user's model, with some parts fixed or left out."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
from numpy.typing import NDArray
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace

from pymc_lossbayes._checks import listing, names
from pymc_lossbayes.graph.interpreter import Interpreter
from pymc_lossbayes.graph.rebuild import sources_of
from pymc_lossbayes.model.parameters import start_values
from pymc_lossbayes.model.reading import Reading, read_penalties, read_variables
from pymc_lossbayes.robust.draws import with_parents
from pymc_lossbayes.terms.loss_likelihood import LossTerm, loss_terms


def calibrated_term(reading: Reading, stages: Any) -> LossTerm:
    """The only term, or that of the last stage."""
    losses = loss_terms(reading.model)
    if not losses:
        raise ValueError(
            "The model has no loss term, so no eta to calibrate. Add one with lb.LossLikelihood. "
            "For a model with an ordinary likelihood, use lb.sample_dp or lb.adjust_posterior."
        )
    terms = [term.name for term in reading.terms]
    if stages is None and len(terms) > 1:
        raise ValueError(
            f"The model has several terms, {listing(map(repr, terms))}, and one eta is "
            "calibrated. Pass stages=, with the term to calibrate last, or write terms that "
            "share their parameters as one loss."
        )
    order = terms if stages is None else names("stages", stages, terms, "term")
    if not order or order[-1] not in losses:
        raise ValueError(
            f"stages must end with the loss term to calibrate: {listing(map(repr, losses))}."
        )
    return losses[order[-1]]


def without_priors(model: pm.Model, term: LossTerm, penalties: Any) -> pm.Model:
    """The model at η = 1, without its penalties and the parameters that only priors read."""
    variables, _ = read_variables(model, None)
    read_penalties(model, penalties)
    terms = [*(model[name] for name in loss_terms(model)), *model.observed_RVs]
    graphs = [item for term in terms for item in term.owner.inputs]
    read = set().union(*(sources_of(graph, variables) for graph in graphs))
    start = start_values(model, variables, None)
    idle = {rv: start[rv] for rv in variables if rv not in read}
    for rv in read:
        if bounds := [x for x in with_parents(model, [rv.name]) if model[x] in idle]:
            raise ValueError(
                f"The support of {rv.name!r} depends on {listing(map(repr, bounds))}, which no "
                "loss reads, so its prior cannot be flattened. Give it fixed bounds."
            )
    derived = [
        item for item in model.deterministics if idle.keys().isdisjoint(sources_of(item, variables))
    ]
    return _copy(model, idle | {term.eta: np.array(1.0)}, [*terms, *derived])


class LastStage(NamedTuple):
    """The calibrated term of the user's model, given the parameters of earlier stages."""

    model: pm.Model
    term: LossTerm
    fixed: Mapping[str, NDArray]

    def at(self, eta: float) -> pm.Model:
        """The model of the Gibbs posterior: that term at η, and the real priors."""
        others = loss_terms(self.model).keys() - {self.term.name}
        values = {self.model[name]: value for name, value in self.fixed.items()}
        potentials = [item for item in self.model.potentials if item.name not in others]
        return _copy(self.model, values | {self.term.eta: np.array(eta)}, potentials)


def initvals_of(copy: pm.Model, model: pm.Model, initvals: Any) -> dict[str, NDArray] | None:
    """Those of the user's start values that belong to a copy's free variables."""
    if initvals is None:
        return None
    start = start_values(model, model.free_RVs, initvals)
    given = {getattr(key, "name", key) for key in initvals}
    return {
        rv.name: start[rv]
        for rv in model.free_RVs
        if rv.name in copy.named_vars and given & {rv.name, model.rvs_to_values[rv].name}
    }


def _copy(
    model: pm.Model, values: Mapping[Variable, NDArray], parts: Collection[Variable]
) -> pm.Model:
    """A model with the free variables that are given no value, and some of the other parts.

    PyMC's own copy refuses a model with an ``initval``, and duplicates the data.
    """
    # Shared variables, so that the compiled code does not depend on the values.
    holders = {
        item: pytensor.shared(np.asarray(value, item.dtype), item.name, shape=item.type.shape)
        for item, value in values.items()
    }
    originals: Sequence[Variable] = [*(rv for rv in model.free_RVs if rv not in values), *parts]
    copy = pm.Model(model=None, check_bounds=model.check_bounds)
    evaluate = Interpreter(values)
    for dim, length in model.dim_lengths.items():
        copy.add_coord(dim, model.coords[dim], length=int(evaluate(length)))
    for item in model.data_vars:
        copy.register_data_var(holders.get(item, item), model.named_vars_to_dims.get(item.name))
    for old, new in zip(originals, clone_replace(originals, holders), strict=True):
        dims = model.named_vars_to_dims.get(old.name)
        if old in model.free_RVs:
            initval = model.rvs_to_initial_values.get(old)
            copy.register_rv(
                new,
                old.name,
                dims=dims,
                default_transform=model.rvs_to_transforms[old],
                initval=evaluate(initval) if isinstance(initval, Variable) else initval,
            )
        elif old in model.observed_RVs:
            copy.register_rv(new, old.name, observed=model.rvs_to_values[old], dims=dims)
        else:
            new.name = old.name
            (copy.potentials if old in model.potentials else copy.deterministics).append(new)
            copy.add_named_variable(new, dims)
    return copy
