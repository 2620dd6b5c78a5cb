"""Options in combination: each gives an independent fit's values, or is refused by name."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
from scipy import optimize, special

import pymc_lossbayes as lb
from tests.support import (
    UNCOMPILED,
    all_pairs,
    data,
    highs,
    label,
    may_undercover,
    opaque,
    sample,
    saved,
    values,
    with_atoms,
)

ROWS = 48
DESIGN, OUTCOMES = data(ROWS, 2, seed=3)
X, CLUSTER, STRATA = DESIGN[:, 1], np.arange(ROWS) * 24 // 50, np.arange(ROWS) // 25
FREQUENCIES = np.resize([1.0, 2.0, 0.0, 1.0, 3.0], ROWS)

#: The loss, its outcome, and its formula and slope by the score s in NumPy.
SMOOTH = {
    "squared": (lb.losses.squared, "real", lambda y, s: ((y - s) ** 2, 2 * (s - y))),
    "expectile": (
        lb.losses.Expectile(0.7),
        "real",
        lambda y, s: abs(0.7 - (y < s)) * np.array([(y - s) ** 2, 2 * (s - y)]),
    ),
    "huber": (
        lb.losses.Huber(1.5),
        "real",
        lambda y, s: (special.huber(1.5, y - s), np.clip(s - y, -1.5, 1.5)),
    ),
    "tukey": (
        lb.losses.Tukey(6),
        "real",
        lambda y, s: (
            6 * (1 - (1 - (y - s) ** 2 / 36).clip(0) ** 3),
            (s - y) * (1 - (y - s) ** 2 / 36).clip(0) ** 2,
        ),
    ),
    "logistic": (
        lb.losses.logistic,
        "labels",
        lambda y, s: (np.logaddexp(0, s) - y * s, special.expit(s) - y),
    ),
    "poisson": (lb.losses.poisson, "counts", lambda y, s: (np.exp(s) - y * s, np.exp(s) - y)),
}
#: The loss, its outcome, and the score at its kink with its slopes for a lower and a higher one.
KINKED = {
    "absolute": (lb.losses.absolute, "real", lambda y: (y, 1, 1)),
    "quantile": (lb.losses.Quantile(0.7), "real", lambda y: (y, 0.7, 0.3)),
    "hinge": (lb.losses.hinge, "labels", lambda y: (2 * y - 1, y, 1 - y)),
}
BASES = {
    "real": pm.Normal.dist(1, 2),
    "labels": pm.Bernoulli.dist(0.4),
    "counts": pm.Poisson.dist(2),
}
SWITCHES = "stages cluster strata frequencies alpha prior_weight restarts correction executor"
FACTORS = {
    "loss": [*SMOOTH, *KINKED],
    "scheme": ["exact", "stick_breaking", "polya_urn", "gamma_process"],
    **dict.fromkeys(["general", *SWITCHES.split()], (False, True)),
}


def refusal(case):
    """The words that must refuse a combination, if the manual rules it out."""
    rules = {
        "cluster.*scheme|scheme.*cluster": case.cluster and case.scheme != "exact",
        "strata.*scheme|scheme.*strata": case.strata and case.scheme != "exact",
        "cluster.*alpha|alpha.*cluster": case.cluster and case.alpha,
        "strata.*alpha|alpha.*strata": case.strata and case.alpha,
        "correction.*alpha": case.correction and case.alpha,
        "correction.*kinks": case.correction and case.loss in KINKED,
    }
    return "|".join(words for words, applies in rules.items() if applies)


def is_slow(case):
    """Uncompiled, the dozens of starts of restarts take seconds where they must round off kinks."""
    return case.loss in KINKED and case.general and case.restarts


def build(case):
    """A line in x. With stages, a first one finds the mean of x, which then centres it."""
    loss, outcome, _ = (SMOOTH | KINKED)[case.loss]
    counts = {"weights": FREQUENCIES if case.frequencies else None}
    with pm.Model() as model:
        centre, b = pm.Normal("centre") if case.stages else 0.0, pm.Normal("b", shape=2)
        if case.stages:
            lb.LossLikelihood("x", lb.losses.squared, centre, observed=X, **counts)
        score = b[0] + b[1] * (X - centre)
        score = opaque(score) if case.general else score
        lb.LossLikelihood("y", loss, score, observed=OUTCOMES[outcome], **counts)
    options = {
        "stages": {"stages": ["x", "y"]},
        "cluster": {"cluster": CLUSTER},
        "strata": {"strata": STRATA},
        "alpha": {"alpha": 2, "base": {"y": BASES[outcome]}},
        "prior_weight": {"prior_weight": 1},
        "restarts": {"restarts": 1},
        "correction": {"correction": "jackknife"},
    }
    chosen = {k: x for name in options if getattr(case, name) for k, x in options[name].items()}
    return model, OUTCOMES[outcome], chosen | {"scheme": case.scheme} | UNCOMPILED


def first_stage(case, counts, x):
    """The centre in closed form, and the design that it gives."""
    centre = case.stages * (counts @ x) / (counts.sum() + case.prior_weight / 2)
    return centre, np.column_stack([np.ones(len(x)), x - centre])


def smooth_fit(case, counts, x, y):
    centre, design = first_stage(case, counts, x)

    def objective(b):
        losses, slopes = SMOOTH[case.loss][2](y, design @ b)
        ridge = case.prior_weight * b
        return counts @ losses + ridge @ b / 2, (counts * slopes) @ design + ridge

    found = optimize.minimize(objective, np.zeros(2), jac=True, tol=1e-9).x
    return np.append(found, [centre] * case.stages)


def assert_least_kinked_loss(case, draw, counts, x, y):
    """The minimiser need not be unique, so its loss is compared: with HiGHS's, or Brent's."""
    centre, design = first_stage(case, counts, x)
    np.testing.assert_allclose(draw[2:], [centre] * case.stages, atol=1e-9)
    target, above, below = KINKED[case.loss][2](y)
    above, below = counts * above, counts * below

    def loss(*b):
        gap = target - design @ b
        return above @ gap.clip(0) - below @ gap.clip(max=0) + case.prior_weight * np.dot(b, b) / 2

    def lowest(convex):
        return optimize.minimize_scalar(convex, tol=1e-10).fun

    if case.prior_weight:
        least = lowest(lambda slope: lowest(lambda intercept: loss(intercept, slope)))
    else:
        least = highs(design, target, above, below)
    assert loss(*draw[:2]) == pytest.approx(least, rel=1e-7)


def jackknife_sd(case, frequencies, y):
    """Leave out each cluster or observation in turn. The rest stand for its stratum."""
    strata, variance = STRATA * case.strata, 0
    for inside in (strata == stratum for stratum in np.unique(strata)):
        if case.cluster:
            removals = [frequencies * (label == CLUSTER) for label in np.unique(CLUSTER[inside])]
        else:
            removals = np.repeat(np.eye(ROWS), (frequencies * inside).astype(int), axis=0)
        fits = []
        for removed in removals:
            counts = frequencies - removed
            counts[inside] *= len(removals) / (len(removals) - 1)
            counts *= frequencies.sum() / counts.sum()
            fits.append(smooth_fit(case, counts, X, y))
        variance += (len(fits) - 1) * np.var(fits, axis=0)
    return np.sqrt(variance)


def full_cross():
    """Each loss, path and scheme, with no switch and with each one alone."""
    for loss, scheme, general in itertools.product(*itertools.islice(FACTORS.values(), 3)):
        for on in (None, *SWITCHES.split()):
            switches = {name: name == on for name in SWITCHES.split()}
            yield SimpleNamespace(loss=loss, scheme=scheme, general=general, **switches)


def pytest_generate_tests(metafunc):
    cases = (
        full_cross()
        if metafunc.config.getoption("--full-cross")
        else all_pairs(FACTORS, refusal, is_slow)
    )
    metafunc.parametrize("case", list(cases), ids=label)


@may_undercover
def test_a_combination_works_or_is_refused(case):
    model, y, options = build(case)
    with ThreadPoolExecutor(2) if case.executor else nullcontext() as executor:
        options |= {"executor": executor, "cores": None} if executor else {}
        if words := refusal(case):
            with pytest.raises(ValueError, match=words):
                sample(model, 20, **options)
            return
        idata = sample(model, 20 if case.correction else 3, **options)
    draws, weights = values(idata, "b", *["centre"] * case.stages), saved(idata)
    frequencies = FREQUENCIES if case.frequencies else np.ones(ROWS)
    assert not weights[:, frequencies == 0].any()
    if case.cluster:
        for rows in (np.flatnonzero((x == CLUSTER) * frequencies) for x in np.unique(CLUSTER)):
            assert np.ptp(weights[:, rows] / frequencies[rows], axis=1).max() < 1e-15
    if case.strata and not case.cluster:
        np.testing.assert_allclose(weights @ STRATA, np.average(STRATA, weights=frequencies))

    samples = with_atoms(idata, x=X, y=y) if case.alpha else ((w, X, y) for w in weights)
    samples = [(frequencies.sum() * w, *columns) for w, *columns in samples]
    if case.loss in KINKED:
        for draw, weighted in zip(draws, samples, strict=True):
            assert_least_kinked_loss(case, draw, *weighted)
        return
    expected = np.array([smooth_fit(case, *weighted) for weighted in samples])
    if case.correction:
        fit = smooth_fit(case, frequencies, X, y)
        sd = jackknife_sd(case, frequencies, y)
        np.testing.assert_allclose(draws.std(axis=0, ddof=1), sd, rtol=0, atol=2e-6)
        # The corrected draws are a linear map of the plain ones, about the fit.
        expected = fit + (expected - fit) @ np.linalg.lstsq(expected - fit, draws - fit)[0]
    # The posterior sds are above 0.1.
    np.testing.assert_allclose(draws, expected, rtol=0, atol=2e-6)
