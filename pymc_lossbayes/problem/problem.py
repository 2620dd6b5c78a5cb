"""A model as a sequence of weighted minimisations."""

import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pytensor.graph.basic import Variable

from pymc_lossbayes._checks import count, number
from pymc_lossbayes._parallel import single_threaded
from pymc_lossbayes.dirichlet import make_units
from pymc_lossbayes.graph.rebuild import rebuild
from pymc_lossbayes.problem import plan, reading
from pymc_lossbayes.problem.audit import misread
from pymc_lossbayes.problem.base import BaseMeasure
from pymc_lossbayes.problem.batch import Batch
from pymc_lossbayes.problem.building import Builder
from pymc_lossbayes.problem.coupling import refuse_coupled_inputs
from pymc_lossbayes.problem.hierarchy import hierarchy_advice
from pymc_lossbayes.problem.parameters import (
    Inputs,
    Parameter,
    Parameters,
    check_count,
    start_values,
)
from pymc_lossbayes.problem.replaced import read_base
from pymc_lossbayes.problem.stage import Minimisation, Stage, StageDraws
from pymc_lossbayes.problem.summand import Summand
from pymc_lossbayes.problem.target import Target
from pymc_lossbayes.solvers.objective import Solution
from pymc_lossbayes.terms.expectation import expectations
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
        groups = plan.stage_names(stages, [term.name for term in terms])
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
        self.hierarchy_advice = hierarchy_advice(parameters, list(self.terms.values()))
        try:
            shares = plan.assign(staged, parameters.free, priors, extras)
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
