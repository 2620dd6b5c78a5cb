"""Randomised trials, in which the score is all but linear in the confounders."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import pymc_lossbayes as lb
from pymc_lossbayes.causal.outcome_stage import WeakScoreStage
from pymc_lossbayes.engine.problem.fitted import FittedProblem
from tests.support import may_undercover

QUIET = {"chains": 1, "cores": 1, "random_seed": 1, "progressbar": False, "save_weights": True}


def trial(seed, n, k=1):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, k))
    d = rng.permutation(n) % 2
    frame = pd.DataFrame(x, columns=[f"x{at}" for at in range(k)])
    return frame.assign(d=d, y=2 * d + x.sum(axis=1) + rng.normal(size=n))


def last_coefficient(columns, y, weights):
    """Weighted least squares by Gram–Schmidt in extended precision."""
    root, basis = np.sqrt(weights.astype(np.longdouble)), []
    for column in columns:
        rest = root * column
        for other in 2 * basis:
            rest = rest - (other @ rest) * other
        length = np.sqrt(rest @ rest)
        basis.append(rest / length)
    return float(basis[-1] @ (root * y) / length)


def exact_effect(frame, gamma, weights, *, with_score=True, modified=False):
    """The coefficient of the treatment, at a draw's own score."""
    design = np.column_stack([np.ones(len(frame)), frame.filter(like="x")]).astype(np.longdouble)
    score = np.tanh(design @ gamma / 2)  # 2e − 1, which keeps its digits near e = 1/2.
    d, x = frame.d.to_numpy(), frame.x0.to_numpy()
    columns = [*design.T, *[score] * with_score, *[score * x, d * x] * modified, d]
    return last_coefficient(columns, frame.y.to_numpy(), weights)


def draws(idata, name, group="posterior"):
    return idata[group][name].to_numpy()[0]


def errors_in_sds(frame, n_draws, n_checked):
    """Of the draws with the flattest scores."""
    terms = " + ".join(frame.filter(like="x"))
    idata = lb.causal.ps_regression(frame, f"y ~ {terms}", f"d ~ {terms}", draws=n_draws, **QUIET)
    assert idata.sample_stats["converged"].all()
    ate, gamma = draws(idata, "ate"), draws(idata, "gamma")
    weights = draws(idata, "weights", "dp_draws")
    used = draws(idata, "phi")[:, 0] != 0 if "phi" in idata.posterior else np.zeros(n_draws, bool)
    if used.any():
        assert (draws(idata, "score_dropped", "sample_stats") == ~used).all()
        assert idata.posterior.attrs["score_dropped"] == (~used).sum()
    chosen = np.argsort(np.abs(gamma[:, 1:]).sum(axis=1))[:n_checked]
    exact = [exact_effect(frame, gamma[i], weights[i], with_score=int(used[i])) for i in chosen]
    return np.abs(ate[chosen] - exact) / ate.std(), int((~used).sum())


@pytest.mark.parametrize(
    ("seed", "n", "k"), [(3, 200, 1), (0, 200, 1), (1, 50, 1), (2, 500, 2), (4, 50, 8)]
)
@may_undercover
def test_every_effect_is_the_extended_precision_fit(seed, n, k):
    assert errors_in_sds(trial(seed, n, k), 1000, 100)[0].max() < 1e-4


def test_a_score_that_is_only_rounding_is_dropped_and_counted():
    errors, dropped = errors_in_sds(trial(3, 2000), 6000, 50)
    assert 0 < dropped < 50
    assert errors.max() < 1e-4


def test_all_coefficients_and_the_loss_with_a_modifier():
    frame = trial(0, 200)
    idata = lb.causal.ps_regression(frame, "y ~ x0", "d ~ x0", modifiers="x0", draws=200, **QUIET)
    gamma, weights = draws(idata, "gamma"), draws(idata, "weights", "dp_draws")
    kept = ~draws(idata, "score_dropped", "sample_stats")
    exact = [exact_effect(frame, *x, modified=True) for x in zip(gamma, weights, strict=True)]
    assert_allclose(draws(idata, "psi")[kept, 0], np.array(exact)[kept], atol=1e-5)
    design = np.stack([np.ones(200), frame.x0])
    beta, phi, psi = (draws(idata, name) @ design for name in ("beta", "phi", "psi"))
    mean = beta + phi / (1 + np.exp(-gamma @ design)) + psi * frame.d.to_numpy()
    losses = 200 * (weights * (frame.y.to_numpy() - mean) ** 2).sum(axis=1)
    assert_allclose(draws(idata, "loss", "sample_stats") - losses, treatment_losses(idata), 1e-4)


def treatment_losses(idata):
    x, d = idata.constant_data["confounders"].to_numpy()[:, 0], idata.observed_data["treatment"]
    logits = draws(idata, "gamma") @ np.stack([np.ones_like(x), x])
    rows = np.logaddexp(0, logits) - d.to_numpy() * logits
    return len(x) * (draws(idata, "weights", "dp_draws") * rows).sum(axis=1)


@pytest.mark.filterwarnings("ignore:.* draws did not converge")
@pytest.mark.parametrize("quadratic", [True, False])
@pytest.mark.parametrize(("seed", "share"), [(0, 0.8), (3, 0.99)])
@may_undercover
def test_a_staged_model_of_ones_own_converges_only_at_its_minimum(seed, share, quadratic):
    """Under seed 0, even the unweighted fit is collinear to seven digits."""
    frame = trial(seed, 200)
    design = np.column_stack([np.ones(200), frame.x0])
    with pm.Model():
        logits = design @ pm.Flat("gamma", shape=2)
        lb.LossLikelihood("d", lb.losses.logistic, logits, observed=frame.d)
        mean = design @ pm.Flat("beta", shape=2) + pm.Flat("phi") * pm.math.sigmoid(logits)
        mean += pm.Flat("ate") * frame.d.to_numpy()
        if quadratic:
            lb.LossLikelihood("y", lb.losses.squared, mean, observed=frame.y)
        else:
            pm.Normal("y", mean, pm.HalfFlat("sigma"), observed=frame.y)
        idata = lb.sample_dp(500, stages=["d", "y"], **QUIET)
    saved = zip(draws(idata, "gamma"), draws(idata, "weights", "dp_draws"), strict=True)
    exact = np.array([exact_effect(frame, *x) for x in saved])
    converged = draws(idata, "converged", "sample_stats")
    assert converged.mean() > share
    assert_allclose(draws(idata, "ate")[converged], exact[converged], atol=1e-5)


def test_base_atoms_with_a_prior_on_one_coefficient():
    frame = trial(3, 200)
    priors = dict.fromkeys(["beta", "phi", "psi", "x0"], pm.Normal.dist(0, 1))
    idata = lb.causal.ps_regression(
        frame, "y ~ x0", "d ~ x0", alpha=10, base_at="prior", priors=priors, draws=30, **QUIET
    )
    names = ("weights", "atom_weights", "atom_rows", "atoms_outcome")
    saved = zip(draws(idata, "gamma"), *(draws(idata, x, "dp_draws") for x in names), strict=True)
    for ate, (gamma, weights, extra, rows, y) in zip(draws(idata, "ate"), saved, strict=True):
        both = frame.iloc[np.r_[np.arange(200), rows]].assign(y=np.r_[frame.y, y])
        assert ate == pytest.approx(exact_effect(both, gamma, np.r_[weights, extra]), abs=1e-5)


@pytest.mark.parametrize(("seed", "n", "k"), [(0, 200, 1), (3, 200, 1), (4, 50, 8)])
@may_undercover
def test_the_stages_linearisation_gives_each_rows_influence(seed, n, k, monkeypatch):
    """Under seed 0, phi is near a million."""
    problems = []
    monkeypatch.setattr(FittedProblem, "solve", recording(FittedProblem.solve, problems))
    frame = trial(seed, n, k)
    terms = " + ".join(frame.filter(like="x"))
    lb.causal.ps_regression(frame, f"y ~ {terms}", f"d ~ {terms}", draws=1, **QUIET)
    (fitted,) = problems
    assert isinstance(fitted.stages[-1], WeakScoreStage)
    influence = fitted.moves[0][:, fitted.parameters.labels().index("psi[d]")]

    def effect(weights):
        design = sm.add_constant(frame.filter(like="x"))
        score = sm.GLM(frame.d, design, sm.families.Binomial(), var_weights=weights).fit(tol=1e-14)
        return exact_effect(frame, score.params.to_numpy(), weights)

    slopes = [(effect(1 + step) - effect(1 - step)) / 0.02 for step in 0.01 * np.eye(n)[:4]]
    assert_allclose(influence[:4], slopes, atol=0.01 * influence.std())


def recording(method, owners):
    def call(owner, *arguments):
        owners.append(owner)
        return method(owner, *arguments)

    return call
