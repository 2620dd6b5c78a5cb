"""A model as a sequence of weighted minimisations."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_lossbayes._checks import count, listing, names, number
from pymc_lossbayes._parallel import single_threaded
from pymc_lossbayes.dirichlet import Units, make_units
from pymc_lossbayes.dirichlet.batch import Batch
from pymc_lossbayes.forms.coupling import refuse_coupled_inputs, refuse_coupled_predictors
from pymc_lossbayes.forms.summand import Summand
from pymc_lossbayes.graph.interpreter import is_random
from pymc_lossbayes.graph.rebuild import rebuild, sources_of, summands_of
from pymc_lossbayes.model import reading
from pymc_lossbayes.model.base import BaseMeasure, read_base
from pymc_lossbayes.model.hierarchy import hierarchy_advice
from pymc_lossbayes.model.parameters import (
    Inputs,
    Parameter,
    Parameters,
    check_count,
    start_values,
)
from pymc_lossbayes.model.reading import Term, expectations, log_density
from pymc_lossbayes.solvers.objective import Solution
from pymc_lossbayes.stages.audit import misread
from pymc_lossbayes.stages.stage import Minimisation, Stage, StageDraws
from pymc_lossbayes.stages.target import Target
from pymc_lossbayes.terms.loss_likelihood import LossTerm


class CustomStage(NamedTuple):
    """An entry of ``stages`` that sets a term's parameters by other means than minimising it."""

    name: str
    #: Takes the indices of the stage's coordinates, θ so far, and the unweighted batch.
    build: Callable[[NDArray, NDArray, Batch], Stage]


class Problem:
    """Everything that is needed to turn weights into draws. It can be sent to a worker.

    Building it runs the unweighted fit. The options are those of ``sample_dp``.

    Attributes
    ----------
    parameters : Parameters
    units : Units
    terms : dict of Summand
        The loss of each term, by name. Its scale is η times the number of observations.
    stages : list of Stage
    point : ndarray
        θ at the unweighted fit.
    base : BaseMeasure or None
    hierarchy_advice : str or None
        A warning for the user, if the model has random effects.
    """

    def __init__(
        self,
        model: pm.Model,
        *,
        stages: Any = None,
        prior_weight: float = 0.0,
        penalties: Any = (),
        base: Any = None,
        dp_name: str | None = None,
        cluster: Any = None,
        strata: Any = None,
        restarts: int = 0,
        initvals: Mapping[Any, Any] | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
    ) -> None:
        prior_weight = number("prior_weight", prior_weight)
        restarts = count("restarts", restarts, minimum=0)
        variables, self.excluded = reading.read_variables(model, dp_name)
        terms, potentials = reading.read_terms(model), reading.read_penalties(model, penalties)
        n_rows, frequencies = len(terms[0].values), reading.shared_frequencies(terms)
        self.units = make_units(n_rows, frequencies=frequencies, cluster=cluster, strata=strata)
        groups = stage_names(stages, [term.name for term in terms])
        self.stage_names = [name for group in groups for name in group]
        self.penalty_names = [item.name for item in potentials]

        replaced = [] if base is None else read_base(model, terms, base)
        data = {item.holder: item.variable for item in replaced}
        data |= {rv: rebuild([model.rvs_to_values[rv]], data)[0] for rv in model.observed_RVs}
        start, means = start_values(model, variables, initvals), expectations(model)
        self.parameters = parameters = Parameters(model, variables, means, data, start)
        values = {item.variable: item.values for item in replaced}
        self.inputs = Inputs(parameters, values, compile_kwargs or {})
        checks = {x.name: x.source.check_atoms for x in terms if isinstance(x.source, LossTerm)}
        self.base = BaseMeasure(replaced, data, start, checks) if replaced else None

        build = Builder(self.inputs, self.units, self.excluded)
        self.terms = {term.name: build.term(term) for term in terms}
        self.means = [build.mean(model, slot, means[slot.original]) for slot in parameters.means]
        priors = {x.variable: build.prior(x, prior_weight) for x in parameters.free if prior_weight}
        extras = [summand for potential in potentials for summand in build.penalty(potential)]
        staged = [[self.terms[name] for name in group] for group in groups]
        self.hierarchy_advice = hierarchy_advice(
            parameters, [x.tensor for x in self.terms.values()]
        )
        try:
            shares = assign(staged, parameters.free, priors, extras)
            with single_threaded():
                minimise = partial(Minimisation, restarts=restarts, chosen=bool(initvals))
                self._fit(shares, stages if isinstance(stages, list) else [], minimise)
        except ValueError as error:
            if self.hierarchy_advice is None:
                raise
            # The usual cure, to let the priors count, would give a wrong answer here.
            cause = re.split(r"[.:] ", str(error))[0]
            raise ValueError(f"{cause}. {self.hierarchy_advice}") from None
        for summand in (*self.terms.values(), *self.means):
            refuse_coupled_inputs(summand, self.point)

    def _fit(
        self,
        shares: list[tuple[list[Summand], list[Parameter]]],
        stages: list[Any],
        minimise: Callable[[Target, NDArray], Stage],
    ) -> None:
        custom = {item.name: item.build for item in stages if isinstance(item, CustomStage)}
        point, unweighted = self.parameters.start, Batch.of_rows(self.units.mean_weights)
        self.stages: list[Stage] = []
        for summands, own in shares:
            free = self.parameters.coordinates(own)
            if build := custom.get(summands[0].name):
                self.stages.append(build(free, point, unweighted))
            else:
                check_count(len(free))
                self.stages.append(minimise(Target(summands, free, self.units), point))
            point = self.stages[-1].point
        for mean in self.means:
            if misread(mean, mean.affine_form(np.empty(0, int)), point[None]):
                mean.give_up_formula()
        self.point = self.with_means(point[None].copy(), unweighted)[0]

    def solve(self, batch: Batch, rng: np.random.Generator) -> StageDraws:
        """Run all stages on a batch, and then the Expectations."""
        theta, answers = np.tile(self.point, (batch.size, 1)), []
        for stage in self.stages:
            # A draw that an earlier stage has failed may hold NaN, which no solver is given.
            answers.append(stage.solve(np.where(np.isfinite(theta), theta, self.point), batch, rng))
            theta[:, stage.free] = answers[-1].solution.point
        _, converged, loss, n_iter, grad_norm = zip(*(x.solution for x in answers), strict=True)
        solved = np.all(converged, axis=0)
        if not solved.all() and batch.atoms.size:
            self._check_atoms(batch.take(~solved))
        totals = np.sum(loss, axis=0), np.sum(n_iter, axis=0), np.linalg.norm(grad_norm, axis=0)
        solution = Solution(self.with_means(theta, batch), solved, *totals)
        return StageDraws(solution, np.any([item.disagreed for item in answers], axis=0))

    def natural(self, theta: NDArray) -> dict[Variable, NDArray]:
        """The model's free variables at one θ."""
        evaluate = self.inputs.at(theta)
        return {item.original: evaluate(item.natural) for item in self.parameters.free}

    def with_means(self, theta: NDArray, batch: Batch) -> NDArray:
        """Fill in the Expectations of each θ, in place."""
        for slot, mean in zip(self.parameters.means, self.means, strict=True):
            theta[:, slot.span] = mean.mean(theta, batch)
        return theta

    def _check_atoms(self, batch: Batch) -> None:
        for name, summand in self.terms.items():
            if not np.isfinite(summand.mean(self.point[None], batch)).all():
                raise ValueError(
                    f"The loss of {name!r} is not finite at some atoms from base. Choose a base "
                    "measure that gives only values which the data could have."
                )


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


def stage_names(stages: Any, terms: list[str]) -> list[list[str]]:
    """The terms of each stage."""
    if stages is None:
        return [terms]
    chosen = names("stages", stages, terms, "term")
    if missing := [name for name in terms if name not in chosen]:
        raise ValueError(
            f"stages leaves out the term {listing(map(repr, missing))}. Name every term, in order."
        )
    return [[name] for name in chosen]


def assign(
    groups: Sequence[Sequence[Summand]],
    parameters: Sequence[Parameter],
    priors: Mapping[Variable, Summand],
    penalties: Sequence[Summand],
) -> list[tuple[list[Summand], list[Parameter]]]:
    """Each stage's summands, and those of their parameters that no earlier stage has fixed.

    A parameter brings its prior, and that brings its parents. A penalty joins the stage that fixes
    the last of its parameters.
    """
    left = {item.variable: item for item in parameters}
    plan: list[tuple[list[Summand], list[Parameter]]] = []
    for terms in groups:
        summands, own = [*terms, *(penalties if terms is groups[-1] else ())], []
        for summand in summands:
            for item in (left.pop(x.variable) for x in summand.reads if x.variable in left):
                own.append(item)
                summands += [priors[item.variable]] if priors else []
        if not own:
            which = " that an earlier stage has not fixed" if plan else ""
            raise ValueError(
                f"The loss of {listing(repr(x.name) for x in terms)} depends on no free "
                f"variable{which}, so there is nothing to minimise."
            )
        complete = [x for x in penalties if not any(item.variable in left for item in x.reads)]
        plan.append((summands + [x for x in complete if x not in summands], own))
        penalties = [x for x in penalties if x not in complete]
    if left:
        absent = listing(repr(item.original.name) for item in left.values())
        raise ValueError(
            f"No loss depends on {absent}, so nothing determines it. Remove it from the model. "
            "If it is a parameter of a prior, it counts only with prior_weight above 0."
        )
    return plan
