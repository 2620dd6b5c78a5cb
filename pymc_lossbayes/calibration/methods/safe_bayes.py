"""The η that best predicts each next row (Grünwald and van Ommen 2017)."""

import numpy as np
import pandas as pd
import pymc as pm
import scipy
from numpy.typing import NDArray

from pymc_lossbayes._checks import listing, number
from pymc_lossbayes._messages import warn
from pymc_lossbayes.calibration import sequential
from pymc_lossbayes.calibration.gibbs import batched_sum, jacobians, weighted_loss
from pymc_lossbayes.calibration.search import Choice, Setting
from pymc_lossbayes.compiler.graph.interpreter import Interpreter, evaluate_draws
from pymc_lossbayes.compiler.graph.rebuild import rebuild
from pymc_lossbayes.engine.problem.fitted import FittedProblem
from pymc_lossbayes.engine.problem.problem import Problem
from pymc_lossbayes.model.parameters import Parameters
from pymc_lossbayes.model.reading import Reading, log_density
from pymc_lossbayes.terms.loss_likelihood import LossTerm, loss_terms
from pymc_lossbayes.weights import Units
from pymc_lossbayes.weights.batch import MAX_BATCH_ENTRIES

GRID = 8
PARTICLES = 1024
#: The share of moves that may fail to mix without a warning.
MAX_STUCK = 0.1


def safe_bayes(setting: Setting, *, max_eta: float | None = None) -> Choice:
    """The least cumulative posterior-expected loss on the grid ``max_eta · 2⁻ᵏ``."""
    fitted = setting.gibbs.fitted
    reading = Reading(setting.last_stage.at(1.0))
    name = setting.last_stage.name
    _check(reading.model, name, fitted.units)
    problem = Problem(reading, fitted.units, compile_kwargs=fitted.problem.inputs.compile_kwargs)
    particles = _prior_draws(problem.parameters, setting.rng)
    if max_eta is None:
        max_eta = fitted_rate(setting.gibbs.reading.model, fitted, name)
    grid = number("max_eta", max_eta, positive=True) / 2.0 ** np.arange(GRID)

    row_model = _row_model(reading.model, problem)
    runs = []
    for eta in grid:
        runs.append(sequential.predict(row_model, eta, particles, setting.rng))
        setting.advance(1)
    loss, error, stuck = (np.array(field) for field in zip(*runs, strict=True))
    # A vague prior alone predicts the first rows, with a huge loss that η hardly changes. Where its
    # noise exceeds 1 on the log-likelihood's scale and swamps the difference, that counts as 0.
    excess = loss - loss[0]
    noise = np.hypot(error, error[0])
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
        cause = "cluster or strata, or time, as it predicts one row at a time"
    elif units.sampling_weights is not None or units.samples:
        cause = "sampling_weights or separate samples, as it predicts each row once"
    elif (units.frequencies % 1).any():
        cause = f"weights of {name!r} that are not whole numbers, as it repeats each row"
    else:
        return
    raise ValueError(f"method='safe_bayes' does not combine with {cause}. Use method='dp'.")


def _prior_draws(parameters: Parameters, rng: np.random.Generator) -> NDArray:
    """Draws on the unconstrained scale. Those outside a transform's support are rejected."""
    found = []
    size = max(PARTICLES, 64 * len(parameters.start))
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
        if np.isfinite(unconstrained := parameters.unconstrain(parameters.flatten(evaluate))).all():
            found.append(unconstrained)
        if len(found) == size:
            return np.array(found)
    raise ValueError(
        "method='safe_bayes' starts from draws of the prior, and too few lie in the support of "
        f"{listing(repr(x.original.name) for x in parameters.free)}. Use method='dp'."
    )


def _row_model(model: pm.Model, problem: Problem) -> sequential.RowModel:
    """The model on the unconstrained scale, with the parameters that only its priors read."""
    units = problem.units
    parameters = problem.parameters
    replacements = parameters.replacements
    densities = [log_density(rv, replacements) for rv in model.free_RVs]
    prior = batched_sum([*densities, *jacobians(model, parameters, parameters.free)], parameters)
    low, high = np.isfinite(parameters.lower), np.isfinite(parameters.upper)

    def log_prior(unconstrained: NDArray) -> NDArray:
        # The log-Jacobian of `constrain`, up to a constant.
        slopes = np.where(low, unconstrained, np.where(high, -unconstrained, 0.0))
        slopes -= np.where(low & high, 2 * np.logaddexp(0, unconstrained), 0.0)
        return prior(parameters.constrain(unconstrained)) + slopes.sum(axis=1)

    def losses(unconstrained: NDArray, rows: NDArray) -> NDArray:
        blocks = np.array_split(
            unconstrained,
            min(len(unconstrained), 1 + len(unconstrained) * units.n_rows // MAX_BATCH_ENTRIES),
        )
        with np.errstate(all="ignore"):
            return np.concatenate(
                [problem.losses(parameters.constrain(x))[:, rows] for x in blocks]
            )

    def total(unconstrained: NDArray, weights: NDArray) -> NDArray:
        theta = parameters.constrain(unconstrained)
        return (
            weighted_loss(problem.likelihood, theta[None], theta[:1], weights[None])[0]
            / units.total
        )

    order = np.repeat(np.arange(units.n_rows), units.frequencies.astype(int))
    return sequential.RowModel(log_prior, losses, total, order, units.n_rows)


#: The density is integrated on a grid around this many entries, out to this many mean losses.
ENTRIES = 32
POINTS = 4001
TAIL = 60


def fitted_rate(model: pm.Model, fitted: FittedProblem, name: str) -> float:
    """The maximum-likelihood η at the minimiser: 1/(2σ̂²) for squared loss, 1 for logistic.

    It solves ``E_η ℓ = mean ℓ``, for a loss that falls to 0 and grows without bound on both sides.
    """
    term = loss_terms(model)[name]
    if term.domain in ("logistic", "poisson"):
        return 1.0
    entries = fitted.problem.terms[name].given.values(fitted.point[None])[0]
    mean = float(fitted.units.mean_weights @ entries.mean(axis=1))
    found = _profile(term, fitted, mean) if term.domain is None and mean > 0 else None
    if found is None:
        raise ValueError(
            "method='safe_bayes' starts from the rate at which the loss is a fitted "
            f"log-likelihood, and finds none for {name!r}: that takes a loss of a residual that "
            "falls to 0 and is unbounded. Pass max_eta=, which is 1 for a negative log-density."
        )
    profile, spacing = found

    def gap(log_rate: float) -> float:
        density = spacing[:, None] * np.exp(-np.exp(log_rate) * profile)
        return float(((density * profile).sum(axis=0) / density.sum(axis=0)).mean() - 1)

    return float(np.exp(scipy.optimize.brentq(gap, -6, 3))) / mean


def _profile(term: LossTerm, fitted: FittedProblem, mean: float) -> tuple[NDArray, NDArray] | None:
    """Some entries' loss over its mean as the observed value runs along a grid, and its spacing."""
    observed = Interpreter()(term.observed)
    holder = term.observed.type()
    (loss,) = rebuild([term.loss], fitted.parameters.replacements | {term.observed: holder})
    givens = fitted.parameters.givens(fitted.point)
    if fitted.problem.terms[term.name].shape != observed.shape:
        return None
    picks = np.linspace(0, observed.size - 1, ENTRIES).astype(int)

    def shifted(shifts: NDArray) -> NDArray:
        blocks = []
        for block in np.array_split(shifts, 1 + len(shifts) * observed.size // 2**21):
            values = observed + block.reshape(-1, *[1] * observed.ndim)
            (losses,) = evaluate_draws([loss], {holder: values}, givens)
            blocks.append(losses.reshape(len(block), -1)[:, picks] / mean)
        return np.concatenate(blocks)

    steps = 2.0 ** np.arange(-80, 80)
    ends = []
    scale = 0.0
    for sign in (-1, 1):
        losses = shifted(sign * steps)
        # Beyond the last shift at which some entry's loss is still small.
        small = np.flatnonzero(~(losses > TAIL).all(axis=1))
        if len(small) == 0 or small[-1] == len(steps) - 1:
            return None
        ends.append(sign * steps[small[-1] + 1])
        scale = max(scale, steps[np.argmax(np.median(losses, axis=1) > 2)])
    # Even where most of the mass is, and geometric in the tails, which a slow loss makes very long.
    unconstrained = np.linspace(np.arcsinh(ends[0] / scale), np.arcsinh(ends[1] / scale), POINTS)
    profile = shifted(scale * np.sinh(unconstrained))
    lowest = profile.min(axis=0)
    profile = profile[:, (lowest >= 0) & (lowest < 0.5)]
    if 2 * profile.shape[1] <= ENTRIES or not np.isfinite(profile).all():
        return None
    return profile, np.cosh(unconstrained)
