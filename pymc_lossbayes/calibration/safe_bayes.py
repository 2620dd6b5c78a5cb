"""The η that best predicts each next row (Grünwald and van Ommen 2017)."""

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import NDArray

from pymc_lossbayes._checks import listing, number
from pymc_lossbayes._messages import warn
from pymc_lossbayes.calibration import sequential
from pymc_lossbayes.calibration.density import MAX_ENTRIES, batched_sum, jacobians, weighted_loss
from pymc_lossbayes.calibration.fitted_rate import fitted_rate
from pymc_lossbayes.calibration.search import Choice, Setting
from pymc_lossbayes.dirichlet import Units
from pymc_lossbayes.graph.interpreter import Interpreter
from pymc_lossbayes.problem.parameters import Parameters, start_values
from pymc_lossbayes.problem.problem import Problem
from pymc_lossbayes.problem.reading import log_density, read_terms
from pymc_lossbayes.problem.summand import Inputs, Summand
from pymc_lossbayes.problem.target import Target

GRID, PARTICLES = 8, 1024
#: The share of moves that may fail to mix without a warning.
MAX_STUCK = 0.1


def safe_bayes(setting: Setting, *, max_eta: float | None = None) -> Choice:
    """The least cumulative posterior-expected loss on the grid ``max_eta · 2⁻ᵏ``."""
    problem, model = setting.gibbs.problem, setting.last_stage.at(1.0)
    name = setting.last_stage.term.name
    _check(model, name, problem.units)
    parameters = Parameters(
        model, model.free_RVs, {}, {}, start_values(model, model.free_RVs, None)
    )
    particles = _prior_draws(parameters, setting.rng)
    if max_eta is None:
        max_eta = fitted_rate(setting.gibbs.model, problem, name)
    grid = number("max_eta", max_eta, positive=True) / 2.0 ** np.arange(GRID)

    path, runs = _path(model, parameters, problem), []
    for eta in grid:
        runs.append(sequential.predict(path, eta, particles, setting.rng))
        setting.advance(1)
    loss, error, stuck = (np.array(field) for field in zip(*runs, strict=True))
    # A vague prior alone predicts the first rows, with a huge loss that η hardly changes. Where its
    # noise exceeds 1 on the log-likelihood's scale and swamps the difference, that counts as 0.
    excess, noise = loss - loss[0], np.hypot(error, error[0])
    excess = np.where((grid[0] * noise > 1) & (np.abs(excess) < 4 * noise), 0, excess).sum(axis=1)

    best = int(np.argmin(excess))
    if best == 0:
        warn(
            f"The top of safe_bayes's grid wins, eta={grid[0]:.3g}, as it does under any weak "
            "prior. That is no evidence that the intervals cover: for that, use method='dp'."
        )
    if best == GRID - 1:
        warn(
            f"The bottom of safe_bayes's grid wins, eta={grid[-1]:.3g}, and a lower value may "
            "predict better still. Pass it as max_eta= to go on."
        )
    if stuck.max() > MAX_STUCK:
        warn(
            "The particles of safe_bayes did not settle, so its choice is in doubt. The posterior "
            "may have a funnel or several modes."
        )
    history = pd.DataFrame({"eta": grid, "loss": loss[0].sum() + excess, "excess": excess})
    return Choice(float(grid[best]), history)


def _check(model: pm.Model, name: str, units: Units) -> None:
    if len(model.potentials) > 1:
        cause = "penalties, as it starts from draws of the prior"
    elif units.cluster is not None or units.strata is not None:
        cause = "cluster or strata, as it predicts one row at a time"
    elif (units.frequencies % 1).any():
        cause = f"weights of {name!r} that are not whole numbers, as it repeats each row"
    else:
        return
    raise ValueError(f"method='safe_bayes' does not combine with {cause}. Use method='dp'.")


def _prior_draws(parameters: Parameters, rng: np.random.Generator) -> NDArray:
    """Draws on the unconstrained scale. Those outside a transform's support are rejected."""
    found, size = [], max(PARTICLES, 64 * len(parameters.start))
    for _ in range(30 * size):
        evaluate = Interpreter(rng=rng)
        for item in parameters.free:
            try:
                evaluate(item.original)
            except NotImplementedError:
                raise ValueError(
                    "method='safe_bayes' predicts the first rows from draws of the prior, and that "
                    f"of {item.original.name!r} has none. Give it a proper prior."
                ) from None
        if np.isfinite(line := parameters.unconstrain(parameters.flatten(evaluate))).all():
            found.append(line)
        if len(found) == size:
            return np.array(found)
    raise ValueError(
        "method='safe_bayes' starts from draws of the prior, and too few lie in the support of "
        f"{listing(repr(x.original.name) for x in parameters.free)}. Use method='dp'."
    )


def _path(model: pm.Model, parameters: Parameters, problem: Problem) -> sequential.Path:
    """The model on the unconstrained scale, with the parameters that only its priors read."""
    (term,), units, replacements = read_terms(model), problem.units, parameters.replacements
    inputs = Inputs(parameters, {}, problem.inputs.compile_kwargs)
    summand = Summand(term.name, term.loss(replacements), inputs, units.n_rows)
    target = Target([summand], np.arange(len(parameters.start)), units)
    densities = [log_density(rv, replacements) for rv in model.free_RVs]
    prior = batched_sum([*densities, *jacobians(model, parameters, parameters.free)], parameters)
    low, high = np.isfinite(parameters.lower), np.isfinite(parameters.upper)

    def log_prior(line: NDArray) -> NDArray:
        # The log-Jacobian of `constrain`, up to a constant.
        slopes = np.where(low, line, np.where(high, -line, 0.0))
        slopes -= np.where(low & high, 2 * np.logaddexp(0, line), 0.0)
        return prior(parameters.constrain(line)) + slopes.sum(axis=1)

    def losses(line: NDArray, rows: NDArray) -> NDArray:
        blocks = np.array_split(line, min(len(line), 1 + len(line) * units.n_rows // MAX_ENTRIES))
        with np.errstate(all="ignore"):
            return np.concatenate([summand.rows(parameters.constrain(x))[:, rows] for x in blocks])

    def total(line: NDArray, weights: NDArray) -> NDArray:
        theta = parameters.constrain(line)
        return weighted_loss(target, theta[None], parameters.start[None], weights[None])[0]

    order = np.repeat(np.arange(units.n_rows), units.frequencies.astype(int))
    return sequential.Path(log_prior, losses, total, order, units.n_rows)
