"""The options on rows and priors in combination: each has the sandwich's spread, or is refused."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest
from scipy import optimize, special, stats

import pymc_lossbayes as lb
from tests.support import all_pairs, label, sample, values

RNG = np.random.default_rng(0)
FIRM, YEAR = np.divmod(np.arange(60 * 40), 40)
X, NOISE = 0.6 * (RNG.normal(size=(2, 60))[:, FIRM] + RNG.normal(size=(2, 40))[:, YEAR])
X, NOISE = X + RNG.normal(size=2400), NOISE + RNG.normal(size=2400)
COUNTS, WEIGHTS = RNG.integers(4, size=2400), RNG.choice([1.0, 5.0], 2400)
STRATA, PRIOR_SD, DRAWS = FIRM // 3, 0.05, 1000

#: The loss, its outcome, and its slope by the score s.
LOSSES = {
    "squared": (lb.losses.squared, NOISE, lambda y, s: 2 * (s - y)),
    "huber": (lb.losses.Huber(1.5), NOISE, lambda y, s: np.clip(s - y, -1.5, 1.5)),
    "logistic": (lb.losses.logistic, NOISE > 0, lambda y, s: special.expit(s) - y),
}
SWITCHES = "stages strata time sampling_weights frequencies sample_priors alpha sticks executor"
FACTORS = {
    "loss": list(LOSSES),
    "cluster": [None, "firms", "crossed"],
    "correction": [None, "t", "jackknife"],
    **dict.fromkeys(SWITCHES.split(), (False, True)),
}


def refusal(case):
    is_mapped = case.time or case.cluster == "crossed"
    is_grouped = case.cluster or case.strata or case.time
    rules = {
        "strata` cannot be used": case.strata and is_mapped,
        "(cluster|strata|time).*scheme": is_grouped and case.sticks,
        "(cluster|strata|time|correction).*alpha": (is_grouped or case.correction) and case.alpha,
        "jackknife' does not combine with time": case.correction == "jackknife" and is_mapped,
    }
    return "|".join(words for words, applies in rules.items() if applies)


def expected_sd(case, blocks):
    """The slope's, from the stacked estimating equations of the centre and the line."""
    _, y, slope = LOSSES[case.loss]
    counts = COUNTS if case.frequencies else np.ones(2400)
    weights = WEIGHTS / np.average(WEIGHTS, weights=counts) if case.sampling_weights else 1
    precision = np.array([0, 0, case.sample_priors / PRIOR_SD**2])

    def scores(theta):
        x = X - case.stages * theta[0]
        return weights * np.array([theta[0] - X, *slope(y, theta[1] + theta[2] * x) * [x**0, x]])

    def gradient(theta):
        return scores(theta) @ counts + precision * theta

    fit = optimize.root(gradient, np.zeros(3)).x
    row = np.linalg.inv(optimize.approx_fprime(fit, gradient))[2]
    moves = row @ scores(fit)
    moves -= np.average(moves, weights=counts)
    labels = [FIRM] * bool(case.cluster) + [YEAR] * (case.cluster == "crossed")
    labels += [YEAR * blocks // 40] * case.time
    variance = 0 if labels else counts @ moves**2
    singles = [0]
    for size in range(1, len(labels) + 1):
        for chosen in itertools.combinations(labels, size):
            codes = np.unique(np.transpose(chosen), axis=0, return_inverse=True)[1].ravel()
            sums = np.bincount(codes, counts * moves)
            sums = sums.reshape(-1, 3 if case.strata else len(sums))
            part = sums.shape[1] * sums.var(axis=1, ddof=1).sum()
            variance -= (-1) ** size * part
            singles += [part] * (size == 1)
    return np.sqrt(max(variance, *singles) + row**2 @ precision)


@pytest.mark.parametrize("case", list(all_pairs(FACTORS, refusal)), ids=label)
def test_a_combination_has_the_sandwichs_spread_or_is_refused(case):
    loss, y, _ = LOSSES[case.loss]
    counts = {"weights": COUNTS if case.frequencies else None}
    with pm.Model() as model:
        centre = pm.Flat("centre") if case.stages else 0
        if case.stages:
            lb.LossLikelihood("x", lb.losses.squared, centre, observed=X, **counts)
        score = pm.Flat("a") + pm.Normal("b", 0, PRIOR_SD) * (X - centre)
        lb.LossLikelihood("y", loss, score, observed=y, **counts)
    with ThreadPoolExecutor(2) as executor:
        switches = {
            "stages": {"stages": ["x", "y"]},
            "strata": {"strata": STRATA},
            "time": {"time": YEAR},
            "sampling_weights": {"sampling_weights": WEIGHTS},
            "sample_priors": {"sample_priors": True},
            "alpha": {"alpha": 1, "base": {"y": pm.Bernoulli.dist(0.5)}},
            "sticks": {"scheme": "stick_breaking", "truncation": 100_000},
            "executor": {"executor": executor, "cores": None},
        }
        options = {k: x for on in switches if getattr(case, on) for k, x in switches[on].items()}
        options["cluster"] = {None: None, "firms": FIRM, "crossed": (FIRM, YEAR)}[case.cluster]
        options |= {"correction": case.correction, "save_weights": False}
        if words := refusal(case):
            with pytest.raises(ValueError, match=words):
                sample(model, DRAWS, **options)
            return
        idata = sample(model, DRAWS, **options)
    degrees = float(idata.degrees_of_freedom["b"]) if idata.attrs["correction"] == "t" else np.inf
    found = stats.iqr(values(idata, "b"), rng=(10, 90)) / (2 * stats.t.ppf(0.9, degrees))
    # The range has a Monte Carlo error of 2.8%, and the sandwich is 3% from the jackknife.
    assert found == pytest.approx(expected_sd(case, idata.attrs["time_blocks"]), rel=0.13)
