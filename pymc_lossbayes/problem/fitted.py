"""How each row moves the minimiser: scores, Hessians and influence functions at the fit."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_lossbayes.dirichlet.batch import Batch
from pymc_lossbayes.problem.problem import Problem
from pymc_lossbayes.solvers.objective import GRADIENT, HESSIAN, Objective
from pymc_lossbayes.stages.paths.smooth import Smooth
from pymc_lossbayes.stages.stage import Minimisation, Stage

#: The step of central differences, in posterior sds.
STEP = 3e-4


class Curvature(NamedTuple):
    """A stage's derivatives at the fit, by z, where θ = fit + basis · z."""

    #: (size of θ, p)
    basis: NDArray
    #: (p, p), of the whole objective.
    hessian: NDArray
    #: (n_rows, p): the gradient of η ℓᵢ.
    scores: NDArray


def curvature(problem: Problem, stage: Stage) -> Curvature:
    """The derivatives of a stage. It raises if they do not exist, or do not describe the fit."""
    if not (
        isinstance(stage, Minimisation) and isinstance(stage.path, Smooth) and stage.is_regular
    ):
        raise ValueError(
            "The sandwich needs a Hessian, and the loss or penalty has kinks (solver "
            f"{stage.name!r}). Use sample_dp, which needs none."
        )
    target, frame, point = stage.target, stage.path.frame, problem.point
    if (near := np.minimum(-frame.lower, frame.upper) <= STEP).any():
        raise ValueError(
            f"The minimum puts {problem.parameters.describe(stage.free[near])} on the boundary of "
            "its support, where the sandwich does not hold. Use sample_dp."
        )
    objective = target.objective(point[None], target.unweighted, frame)
    _, (hessian,) = objective.evaluate(frame.start[None], (GRADIENT, HESSIAN))
    if target.has_joints:
        _check_typical(objective, hessian, target.name)
    basis = np.zeros((len(point), len(stage.free)))
    basis[stage.free] = frame.basis
    terms = [item for item in target.summands if item.n_rows]
    scores = sum(x.scale * _slopes(x.rows, point, basis) for x in terms)
    return Curvature(basis, hessian / frame.gain, np.divide(scores, problem.units.total))


def _check_typical(objective: Objective, hessian: NDArray, name: str) -> None:
    """Refuse a Hessian that is far from the mean curvature within two posterior sds."""
    frame, axes = objective.frame, np.eye(len(hessian))
    high, low = np.minimum(2, frame.upper / 2), np.maximum(-2, frame.lower / 2)
    change = objective.gradient(high * axes) - objective.gradient(low * axes)
    if (np.diag(change) / (high - low) < np.diag(hessian) / 2).any():
        raise ValueError(
            f"The sandwich needs a Hessian, and that of {name} rests on the few rows nearest to "
            "the fit, as with a tiny delta in Huber's loss. Use sample_dp, which needs none."
        )


def influence(problem: Problem) -> NDArray:
    """(n_rows, size of θ): how far θ moves for each further time that a row is counted."""
    point, unweighted = problem.point, Batch.of_rows(problem.units.mean_weights)
    # In the coordinates of `basis`, which gains the columns of each stage in turn.
    basis, moves = np.empty((len(point), 0)), np.empty((problem.units.n_rows, 0))
    for stage in problem.stages:
        own = curvature(problem, stage)
        pull = (
            own.scores + moves @ _slopes(_gradient_of(stage), point, basis).T
            if basis.size
            else own.scores
        )
        moves = np.hstack([moves, -np.linalg.solve(own.hessian, pull.T).T])
        basis = np.hstack([basis, own.basis])
    for slot, mean in zip(problem.parameters.means, problem.means, strict=True):
        direct = mean.values(point[None])[0] / problem.units.total
        total = direct + moves @ _slopes(partial(mean.mean, batch=unweighted), point, basis).T
        sd = np.sqrt(np.diag(problem.units.score_covariance(total)))
        sd = np.where(sd > 0, sd, 1.0)
        moves = np.hstack([moves, total / sd])
        basis = np.hstack([basis, np.eye(len(point))[:, slot.span] * sd])
    return moves @ basis.T


def _gradient_of(stage: Stage) -> Callable[[NDArray], NDArray]:
    """A stage's gradient at its fit, as a function of the earlier stages' coordinates."""
    assert isinstance(stage, Minimisation)
    assert isinstance(stage.path, Smooth)
    target, frame = stage.target, stage.path.frame
    return lambda theta: (
        target.objective(theta, target.unweighted, frame).gradient(frame.start[None]) / frame.gain
    )


def _slopes(function: Callable[[NDArray], NDArray], point: NDArray, basis: NDArray) -> NDArray:
    """The derivative of a vector along each column of a basis, one column each."""
    ends = (function(point + STEP * np.stack([axis, -axis])) for axis in basis.T)
    return np.stack([(high - low) / (2 * STEP) for high, low in ends], axis=1)
