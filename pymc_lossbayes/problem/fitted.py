"""A problem at its unweighted fit: it solves batches, and tells how each row moves the fit."""

from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from pymc_lossbayes._checks import Undetermined, count
from pymc_lossbayes._parallel import single_threaded
from pymc_lossbayes.dirichlet.batch import Batch
from pymc_lossbayes.forms.coupling import refuse_coupled_inputs
from pymc_lossbayes.model.parameters import check_count
from pymc_lossbayes.problem.problem import Problem
from pymc_lossbayes.solvers.objective import Solution, slopes
from pymc_lossbayes.stages.audit import misread
from pymc_lossbayes.stages.stage import Minimisation, Stage, StageDraws
from pymc_lossbayes.stages.target import Target


class FittedProblem:
    """All that is needed to turn weights into draws. Building it runs the unweighted fit.

    Attributes
    ----------
    problem : Problem
    stages : list of Stage
    point : ndarray
        θ at the unweighted fit.
    """

    def __init__(self, problem: Problem, restarts: int = 0) -> None:
        self.problem = problem
        self.parameters = problem.parameters
        self.units = problem.units
        self.restarts = count("restarts", restarts, minimum=0)
        self.stages: list[Stage] = []
        point = problem.parameters.start
        try:
            with single_threaded():
                for target in problem.targets():
                    self.stages.append(self._fit(target, point))
                    point = self.stages[-1].point
        except Undetermined as error:
            if problem.hierarchy_advice is None:
                raise
            # The usual cure, to let the priors count, would give a wrong answer here.
            raise Undetermined(error.cause, problem.hierarchy_advice) from None
        for mean in problem.means:
            if misread(mean, mean.given, point[None]):
                mean.give_up_formula()
        self._unweighted = Batch.of_rows(self.units.mean_weights)
        self.point = problem.with_means(point[None].copy(), self._unweighted)[0]
        for summand in (*problem.terms.values(), *problem.means):
            refuse_coupled_inputs(summand, self.point)

    def _fit(self, target: Target, theta: NDArray) -> Stage:
        if build := self.problem.custom_stages.get(target.summands[0].name):
            return build(target, theta)
        check_count(len(target.free))
        return Minimisation(target, theta, self.restarts, chosen=self.problem.has_chosen_start)

    def solve(self, batch: Batch, rng: np.random.Generator | None) -> StageDraws:
        """Run all stages on a batch, and then the Expectations."""
        theta = np.tile(self.point, (batch.size, 1))
        solutions = []
        stats: dict[str, NDArray] = {}
        for stage in self.stages:
            # A draw that an earlier stage has failed may hold NaN, which no solver is given.
            answer = stage.solve(np.where(np.isfinite(theta), theta, self.point), batch, rng)
            theta[:, stage.free] = answer.solution.point
            solutions.append(answer.solution)
            stats |= {name: flags | stats.get(name, False) for name, flags in answer.stats.items()}
        _, converged, loss, n_iter, grad_norm = zip(*solutions, strict=True)
        solved = np.all(converged, axis=0)
        if not solved.all() and batch.atoms.size:
            self._check_atoms(batch.take(~solved))
        totals = np.sum(loss, axis=0), np.sum(n_iter, axis=0), np.linalg.norm(grad_norm, axis=0)
        return StageDraws(Solution(self.problem.with_means(theta, batch), solved, *totals), stats)

    @cached_property
    def influence(self) -> NDArray:
        """(n_rows, size of θ): how far θ moves for each further time that a row is counted."""
        point = self.point
        # In the coordinates of `basis`, which gains the columns of each stage in turn.
        basis = np.empty((len(point), 0))
        moves = np.empty((self.units.n_rows, 0))
        for own in (stage.linearise() for stage in self.stages):
            scores = own.scores
            if basis.size:
                scores = scores + moves @ slopes(own.gradient, point, basis).T
            moves = np.hstack([moves, -np.linalg.solve(own.hessian, scores.T).T])
            basis = np.hstack([basis, own.basis])
        for slot, mean in zip(self.parameters.means, self.problem.means, strict=True):
            direct = mean.given.values(point[None])[0] / self.units.total
            at = partial(mean.given.mean, batch=self._unweighted)
            total = direct + moves @ slopes(at, point, basis).T
            sd = np.sqrt(np.diag(self.units.score_covariance(total)))
            sd = np.where(sd > 0, sd, 1.0)
            moves = np.hstack([moves, total / sd])
            basis = np.hstack([basis, np.eye(len(point))[:, slot.span] * sd])
        return moves @ basis.T

    def _check_atoms(self, batch: Batch) -> None:
        for name, summand in self.problem.terms.items():
            if not np.isfinite(summand.given.mean(self.point[None], batch)).all():
                raise ValueError(
                    f"The loss of {name!r} is not finite at some atoms from base. Choose a base "
                    "measure that gives only values which the data could have."
                )
