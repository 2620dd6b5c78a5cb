"""The η at which exp(−ηℓ), as a density of the observed value, fits the data best."""

import numpy as np
import pymc as pm
import scipy
from numpy.typing import NDArray

from pymc_lossbayes.graph.batched import evaluate_draws
from pymc_lossbayes.graph.interpreter import Interpreter
from pymc_lossbayes.graph.rebuild import rebuild
from pymc_lossbayes.problem.problem import Problem
from pymc_lossbayes.terms.loss_likelihood import LossTerm, loss_terms

#: The density is integrated on a grid around this many entries, out to this many mean losses.
ENTRIES, POINTS, TAIL = 32, 4001, 60


def fitted_rate(model: pm.Model, problem: Problem, name: str) -> float:
    """The maximum-likelihood η at the minimiser: 1/(2σ̂²) for squared loss, 1 for logistic.

    It solves ``E_η ℓ = mean ℓ``, for a loss that falls to 0 and grows without bound on both sides.
    """
    term = loss_terms(model)[name]
    if term.domain in ("logistic", "poisson"):
        return 1.0
    entries = problem.terms[name].values(problem.point[None])[0]
    mean = float(problem.units.mean_weights @ entries.mean(axis=1))
    found = _profile(term, problem, mean) if term.domain is None and mean > 0 else None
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


def _profile(term: LossTerm, problem: Problem, mean: float) -> tuple[NDArray, NDArray] | None:
    """Some entries' loss over its mean as the observed value runs along a grid, and its spacing."""
    observed, holder = Interpreter()(term.observed), term.observed.type()
    (loss,) = rebuild([term.loss], problem.parameters.replacements | {term.observed: holder})
    givens = problem.parameters.givens(problem.point)
    if problem.terms[term.name].shape != observed.shape:
        return None
    picks = np.linspace(0, observed.size - 1, ENTRIES).astype(int)

    def shifted(shifts: NDArray) -> NDArray:
        blocks = []
        for block in np.array_split(shifts, 1 + len(shifts) * observed.size // 2**21):
            values = observed + block.reshape(-1, *[1] * observed.ndim)
            (losses,) = evaluate_draws([loss], {holder: values}, givens)
            blocks.append(losses.reshape(len(block), -1)[:, picks] / mean)
        return np.concatenate(blocks)

    steps, ends, scale = 2.0 ** np.arange(-80, 80), [], 0.0
    for sign in (-1, 1):
        losses = shifted(sign * steps)
        # Beyond the last shift at which some entry's loss is still small.
        small = np.flatnonzero(~(losses > TAIL).all(axis=1))
        if len(small) == 0 or small[-1] == len(steps) - 1:
            return None
        ends.append(sign * steps[small[-1] + 1])
        scale = max(scale, steps[np.argmax(np.median(losses, axis=1) > 2)])
    # Even where most of the mass is, and geometric in the tails, which a slow loss makes very long.
    line = np.linspace(np.arcsinh(ends[0] / scale), np.arcsinh(ends[1] / scale), POINTS)
    profile = shifted(scale * np.sinh(line))
    lowest = profile.min(axis=0)
    profile = profile[:, (lowest >= 0) & (lowest < 0.5)]
    if 2 * profile.shape[1] <= ENTRIES or not np.isfinite(profile).all():
        return None
    return profile, np.cosh(line)
