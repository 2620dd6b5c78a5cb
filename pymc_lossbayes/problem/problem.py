"""A model as a sequence of weighted minimisations."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pytensor.graph.basic import Variable

from pymc_lossbayes._checks import count, listing, names, number
from pymc_lossbayes._parallel import single_threaded
from pymc_lossbayes.dirichlet import make_units
from pymc_lossbayes.graph.interpreter import Interpreter
from pymc_lossbayes.graph.rebuild import rebuild, sources_of
from pymc_lossbayes.problem import reading
from pymc_lossbayes.problem.base import BaseMeasure
from pymc_lossbayes.problem.batch import Batch
from pymc_lossbayes.problem.parameters import (
    Inputs,
    Parameter,
    Parameters,
    check_count,
    start_values,
)
from pymc_lossbayes.problem.stage import Minimisation, Stage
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


class Draws(NamedTuple):
    """A batch of solved draws: θ with its Expectations, and what the stages report, combined."""

    solution: Solution
    disagreed: NDArray


class Problem:
    """Everything that is needed to turn weights into draws. It holds no reference to the model.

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
        prior_weight, restarts = (
            number("prior_weight", prior_weight),
            count("restarts", restarts, minimum=0),
        )
        variables, self.excluded = reading.read_variables(model, dp_name)
        terms, potentials = reading.read_terms(model), reading.read_penalties(model, penalties)
        frequencies = reading.shared_frequencies(terms)
        self.units = make_units(
            len(terms[0].values), frequencies=frequencies, cluster=cluster, strata=strata
        )
        groups = _stage_names(stages, [term.name for term in terms])
        self.stage_names = [name for group in groups for name in group]
        self.penalty_names = [item.name for item in potentials]

        replaced = {} if base is None else reading.read_base(model, terms, base)
        data = {holder: new for holder, new, _ in replaced.values()}
        data |= {rv: rebuild([model.rvs_to_values[rv]], data)[0] for rv in model.observed_RVs}
        start, means = start_values(model, variables, initvals), expectations(model)
        self.parameters = Parameters(model, variables, means, data, start)
        values = {new: values for _, new, values in replaced.values()}
        self.inputs = Inputs(self.parameters, values, compile_kwargs or {})

        self.terms = {term.name: self._term(term) for term in terms}
        self.means = [
            self._mean(model, item, means[item.original]) for item in self.parameters.means
        ]
        priors = {
            item.variable: self._prior(item, prior_weight)
            for item in self.parameters.free
            if prior_weight
        }
        extra = [summand for potential in potentials for summand in self._penalty(potential)]
        self.base = None
        if base is not None:
            dists = {
                name: (new, dist)
                for (name, (_, new, _)), dist in zip(replaced.items(), base.values(), strict=True)
            }
            checks = {x.name: x.source.check_atoms for x in terms if isinstance(x.source, LossTerm)}
            self.base = BaseMeasure(dists, values, data, start, checks)

        self.stages: list[Stage] = []
        self.point = self.parameters.start
        unweighted = Batch.of_rows(self.units.mean_weights)
        custom = (
            {x.name: x.build for x in stages if isinstance(x, CustomStage)}
            if isinstance(stages, list)
            else {}
        )
        with single_threaded():
            for summands, own in self._assign(groups, priors, extra):
                free = self.parameters.coordinates(own)
                if factory := custom.get(summands[0].name):
                    self.stages.append(factory(free, self.point, unweighted))
                else:
                    check_count(len(free))
                    target = Target(summands, free, self.units)
                    self.stages.append(
                        Minimisation(target, self.point, restarts, self._prior_draws)
                    )
                self.point = self.stages[-1].point
            self.point = self.with_means(self.point[None].copy(), unweighted)[0]
        self._check_rows_stand_alone()

    def solve(self, batch: Batch, rng: np.random.Generator) -> Draws:
        """Run all stages on a batch, and then the Expectations."""
        theta, size = np.tile(self.point, (batch.size, 1)), batch.size
        converged, disagreed = np.ones(size, bool), np.zeros(size, bool)
        loss, n_iter, grad_norm = np.zeros(size), np.zeros(size, int), np.zeros(size)
        for stage in self.stages:
            # A draw that an earlier stage has failed may hold NaN, which no solver is given.
            solution, differed = stage.solve(
                np.where(np.isfinite(theta), theta, self.point), batch, rng
            )
            theta[:, stage.free] = solution.point
            converged &= solution.converged
            disagreed |= differed
            loss, n_iter = loss + solution.loss, n_iter + solution.n_iter
            grad_norm = np.hypot(grad_norm, solution.grad_norm)
        if not converged.all() and batch.atoms.size:
            self._check_atoms(batch.take(~converged))
        return Draws(
            Solution(self.with_means(theta, batch), converged, loss, n_iter, grad_norm), disagreed
        )

    def natural(self, theta: NDArray) -> dict[Variable, NDArray]:
        """The model's free variables at one θ."""
        evaluate = self.inputs.at(theta)
        return {item.original: evaluate(item.natural) for item in self.parameters.free}

    def with_means(self, theta: NDArray, batch: Batch) -> NDArray:
        """Fill in the Expectations of each θ, in place."""
        for slot, mean in zip(self.parameters.means, self.means, strict=True):
            theta[:, slot.span] = mean.mean(theta, batch)
        return theta

    def _term(self, term: reading.Term) -> Summand:
        n_rows = self.units.n_rows
        tensor = term.loss(self.parameters.replacements)
        summand = Summand(term.name, tensor, self.inputs, n_rows, term.eta * self.units.total)
        self._check_sources(summand)
        try:
            shape = summand.shape
        except (ValueError, IndexError, AssertionError) as error:
            raise ValueError(
                f"The loss of {term.name!r} cannot be computed on its {n_rows} rows. Give every input "
                f"the same number of rows, also after pm.set_data. The cause: {error}"
            ) from error
        if shape[:1] != (n_rows,) or (
            not isinstance(term.source, LossTerm) and shape != term.values.shape[: len(shape)]
        ):
            raise ValueError(
                f"The loss of {term.name!r} has shape {shape}, but observed has shape {term.values.shape}. "
                "It needs one value per row: look for a column of shape (n, 1) beside a vector."
            )
        return summand

    def _mean(self, model: pm.Model, slot: Parameter, per_row: Variable) -> Summand:
        name = next(x.name for x in model.deterministics if sources_of(x, [slot.original]))
        (tensor,) = rebuild([per_row], self.parameters.replacements)
        summand = Summand(name, tensor, self.inputs, self.units.n_rows)
        if (rows := summand.shape[0]) != self.units.n_rows:
            raise ValueError(
                f"The Expectation {name!r} has {rows} rows, but the terms have {self.units.n_rows}, and "
                "it takes their weights. For a mean over other rows, use pm.Deterministic."
            )
        return summand

    def _prior(self, item: Parameter, weight: float) -> Summand:
        tensor = -reading.log_density(item.original, self.parameters.replacements)
        return self._check_sources(Summand(item.original.name, tensor, self.inputs, None, weight))

    def _penalty(self, potential: Variable) -> list[Summand]:
        (total,) = rebuild([potential], self.parameters.replacements)
        tensors = reading.summands_of(total, [item.variable for item in self.parameters.free])
        return [
            self._check_sources(Summand(potential.name, -x, self.inputs, None)) for x in tensors
        ]

    def _check_sources(self, summand: Summand) -> Summand:
        if {x.variable for x in summand.reads} & {x.variable for x in self.parameters.means}:
            raise ValueError(
                f"{summand.name!r} depends on an Expectation, which is known only after a draw has "
                "been solved. Use .mean() inside a loss."
            )
        if self.excluded and (used := sources_of(summand.tensor, self.excluded)):
            raise ValueError(
                f"{summand.name!r} depends on {listing(repr(x.name) for x in used)} of the TruncatedDP. "
                "As dp=, that is the prior on the observed values: write the loss on those."
            )
        return summand

    def _assign(
        self,
        groups: list[list[str]],
        priors: Mapping[Variable, Summand],
        penalties: Sequence[Summand],
    ) -> list[tuple[list[Summand], list[Parameter]]]:
        """Each stage's summands, and the parameters that no earlier stage has fixed."""
        left = {item.variable: item for item in self.parameters.free}
        plan = []
        for at, group in enumerate(groups):
            summands, own = [self.terms[name] for name in group], []
            if at == len(groups) - 1:
                summands += penalties
            for (
                summand
            ) in summands:  # It grows: a parameter brings its prior, and that its parents.
                for item in (left.pop(x.variable) for x in summand.reads if x.variable in left):
                    own.append(item)
                    summands += [priors[item.variable]] if priors else []
            if not own:
                raise ValueError(
                    f"The loss of {listing(map(repr, group))} depends on no free variable"
                    f"{' that an earlier stage has not fixed' if at else ''}, so there is nothing to minimise."
                )
            complete = [x for x in penalties if not any(item.variable in left for item in x.reads)]
            summands += [x for x in complete if x not in summands]
            penalties = [x for x in penalties if x not in complete]
            plan.append((summands, own))
        if left:
            absent = listing(repr(item.original.name) for item in left.values())
            raise ValueError(
                f"No loss depends on {absent}, so nothing determines it. Remove it from the model. "
                "If it is a parameter of a prior, it counts only with prior_weight above 0."
            )
        return plan

    def _prior_draws(self, size: int) -> NDArray:
        rng = np.random.default_rng(0)
        try:
            draws = np.array([self.parameters.flatten(Interpreter(rng=rng)) for _ in range(size)])
        except (NotImplementedError, ValueError):  # An improper prior has no draws.
            return np.empty((0, len(self.point)))
        return draws[np.isfinite(draws).all(axis=1)]

    def _check_rows_stand_alone(self) -> None:
        for summand in (*self.terms.values(), *self.means):
            if summand.reads_other_rows(self.point):
                raise ValueError(
                    f"In {summand.name!r}, a row depends on other rows of an input that base replaces, "
                    "as after centring. An atom is a single row: transform the data before the model."
                )

    def _check_atoms(self, batch: Batch) -> None:
        for name, summand in self.terms.items():
            if not np.isfinite(summand.mean(self.point[None], batch)).all():
                raise ValueError(
                    f"The loss of {name!r} is not finite at some atoms from base. Choose a base "
                    "measure that gives only values which the data could have."
                )


def _stage_names(stages: Any, terms: list[str]) -> list[list[str]]:
    if stages is None:
        return [terms]
    chosen = names("stages", stages, terms, "term")
    if missing := [name for name in terms if name not in chosen]:
        raise ValueError(
            f"stages leaves out the term {listing(map(repr, missing))}. Name every term, in order."
        )
    return [[name] for name in chosen]
