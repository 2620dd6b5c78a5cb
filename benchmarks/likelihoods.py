"""Common likelihoods, against our own logistic regression and against their own fitters."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.distributions.transforms import ordered

import pymc_lossbayes as lb
from benchmarks import r_peers
from benchmarks.harness import (
    Row,
    check_agreement,
    duration,
    faster,
    in_turns,
    per_draw,
    regression,
    regression_data,
    sample,
    skipped,
    timer,
    within,
)
from benchmarks.latency import in_cold_process

N, P = 2000, 10
DESIGN, OUTCOME, LABELS = regression_data(N, P)
SLOPES = DESIGN[:, 1:]
SCORE = DESIGN @ np.linspace(-1, 1, P) * np.sqrt(3 / P)

_RNG = np.random.default_rng(1)
CLASSES = np.argmax(DESIGN @ _RNG.normal(0, 0.4, (P, 4)) + _RNG.gumbel(size=(N, 4)), axis=1)
RATINGS = np.searchsorted([-1.8, -0.5, 0.8], SCORE + _RNG.logistic(size=N))
MEANS = np.exp(1 + SCORE / 2)
INFLATED = _RNG.poisson(MEANS) * (_RNG.random(N) < 0.7)
COUNTS = _RNG.negative_binomial(3, 3 / (3 + MEANS))
HEAVY = SCORE + _RNG.standard_t(4, N)
MIXED = _RNG.choice([-4, 0, 4], N, p=[0.3, 0.4, 0.3]) + _RNG.standard_normal(N)


def _score(design: NDArray = DESIGN) -> pt.TensorVariable:
    return design @ pm.Normal("b", 0, 10, shape=design.shape[1])


def _cutpoints() -> pt.TensorVariable:
    return pm.Normal("cuts", [-1, 0, 1], 10, transform=ordered)


def _softmax() -> None:
    logits = pt.concatenate([pt.zeros((N, 1)), DESIGN @ pm.Normal("b", 0, 10, shape=(P, 3))], 1)
    pm.Categorical("y", p=pm.math.softmax(logits, axis=1), observed=CLASSES)


def _mixture() -> None:
    means = pm.Normal("means", [-3, 0, 3], 10, transform=ordered)
    sds = pm.HalfNormal("sds", shape=3)
    pm.NormalMixture("y", pm.Dirichlet("shares", np.ones(3)), means, sds, observed=MIXED)


#: What each job adds to an empty model, and its target in times logistic.
JOBS = {
    "softmax, 4 classes": (_softmax, 6),
    "ordered logit, 4 classes": (
        lambda: pm.OrderedLogistic(
            "y", _score(SLOPES), _cutpoints(), compute_p=False, observed=RATINGS
        ),
        5,
    ),
    "ordered probit, 4 classes": (
        lambda: pm.OrderedProbit(
            "y", _score(SLOPES), _cutpoints(), compute_p=False, observed=RATINGS
        ),
        7,
    ),
    "zero-inflated Poisson": (
        lambda: pm.ZeroInflatedPoisson(
            "y", pm.Beta("psi", 1, 1), pt.exp(_score()), observed=INFLATED
        ),
        5,
    ),
    "mixture of 3 normals": (_mixture, 8),
    "negative binomial": (
        lambda: pm.NegativeBinomial(
            "y", pt.exp(_score()), pm.Exponential("alpha", 1), observed=COUNTS
        ),
        4,
    ),
    "Student t": (
        lambda: pm.StudentT(
            "y", pm.Gamma("nu", 2, 0.1), mu=_score(), sigma=pm.HalfNormal("sigma"), observed=HEAVY
        ),
        3,
    ),
    "probit": (lambda: pm.Bernoulli("y", pm.math.invprobit(_score()), observed=LABELS), 2.5),
}


def _multivariate() -> None:
    sds = pm.Exponential.dist(1)
    root, _, _ = pm.LKJCholeskyCov("root", n=3, eta=2, sd_dist=sds)
    rows = np.column_stack([OUTCOME, HEAVY, SLOPES[:, 0]])[:200]
    pm.MvNormal("y", pm.Normal("mean", shape=3), chol=root, observed=rows)


def model_of(job: str) -> pm.Model:
    """A new model for one of the jobs, or else the multivariate normal."""
    with pm.Model() as model:
        (JOBS[job][0] if job in JOBS else _multivariate)()
    return model


_FIRST_RESULT = """
import time, pymc as pm, pymc_lossbayes as lb
from benchmarks.likelihoods import model_of
with model_of({!r}):
    start = time.perf_counter()
    {}(draws={}, random_seed=0, cores=1, chains=4, progressbar=False)
print(time.perf_counter() - start)
"""


def rows() -> Iterator[Row]:
    """The rows of this group."""
    yield from against_logistic()
    yield against_scikit_learn()
    yield from against_r()
    yield from first_results()
    yield from censored()


def against_logistic() -> Iterator[Row]:
    """A draw of each job, over one of our own logistic regression."""
    logistic = regression(lb.losses.logistic, DESIGN, LABELS)
    floor, *times = in_turns(*map(per_draw, [logistic, *map(model_of, JOBS)]), rounds=4)
    for (job, (_, target)), seconds in zip(JOBS.items(), times, strict=True):
        yield within(f"{job}, against our logistic", seconds, floor, target)


def _saved(model: pm.Model, draws: int, *names: str) -> tuple[NDArray, NDArray, NDArray]:
    """Weights of mean 1, and some variables side by side: in each draw, and at the fit."""
    idata = sample(model, draws, save_weights=True)
    fit = lb.find_minimum(model=model)
    return (
        N * idata.dp_draws["weights"].values[0],
        np.hstack([idata.posterior[name].values[0].reshape(draws, -1) for name in names]),
        np.hstack([np.ravel(fit[name]) for name in names]),
    )


def against_scikit_learn() -> Row:
    """Softmax regression, against ``newton-cholesky`` from the unweighted fit."""
    from sklearn.linear_model import LogisticRegression

    model = model_of("softmax, 4 classes")
    weights, draws, _ = _saved(model, 50, "b")
    peer = LogisticRegression(
        C=np.inf, solver="newton-cholesky", fit_intercept=False, warm_start=True, tol=5e-8
    )

    def refit(start: NDArray, row_weights: NDArray) -> NDArray:
        peer.coef_ = start.copy()
        found = peer.fit(DESIGN, CLASSES, row_weights).coef_
        return (found[1:] - found[0]).T.ravel()

    with warnings.catch_warnings(action="ignore"):
        start = peer.fit(DESIGN, CLASSES).coef_.copy()
        check_agreement("scikit-learn", draws, np.array([refit(start, w) for w in weights]))
        loop = timer(lambda: [refit(start, w) for w in weights], per=len(weights))
        times = in_turns(per_draw(model), loop, rounds=3)
    return faster("softmax, against scikit-learn's `newton-cholesky`", *times, 20)


def against_r() -> Iterator[Row]:
    """Loops of R's own fitters, each from the unweighted fit. They have no target but to win."""
    for job, fitter, design, outcome, names in (
        ("ordered logit, 4 classes", "clm_logit", SLOPES, RATINGS, ("cuts", "b")),
        ("ordered probit, 4 classes", "clm_probit", SLOPES, RATINGS, ("cuts", "b")),
        ("zero-inflated Poisson", "zeroinfl", DESIGN, INFLATED, ("b", "psi")),
        ("negative binomial", "glm.nb", DESIGN, COUNTS, ("b", "alpha")),
    ):
        package, function, _ = r_peers.LIKELIHOODS[fitter]
        title = f"{job}, against R's `{package}::{function}`"
        if reason := r_peers.missing(package):
            yield skipped(title, reason)
            continue
        model = model_of(job)
        weights, draws, start = _saved(model, 30, *names)
        peer = r_peers.time_likelihood(fitter, design, outcome, weights, start)
        check_agreement(function, draws, peer.coefficients)
        yield faster(title, *in_turns(per_draw(model), rounds=2), peer.seconds, 1)


def _censored_model(family: str, n: int = 500) -> pm.Model:
    """A regression in which about 30% of the rows are right-censored, each at its own limit."""
    rng = np.random.default_rng(2)
    design = DESIGN[:n, :2]
    score = design @ [1, 0.5]
    events, limits = {
        "gamma": (np.exp(score) * rng.gamma(2, 0.5, n), rng.exponential(8, n)),
        "Student t": (score + rng.standard_t(4, n), rng.normal(2, 1, n)),
        "negative binomial": (
            rng.negative_binomial(3, 3 / (3 + np.exp(score))),
            rng.integers(1, 10, n),
        ),
    }[family]
    with pm.Model() as model:
        mu, shape = _score(design), pm.Gamma("shape", 2, 0.1)
        if family == "gamma":
            dist = pm.Gamma.dist(shape, shape / pt.exp(mu))
        elif family == "Student t":
            dist = pm.StudentT.dist(shape, mu=mu, sigma=pm.HalfNormal("sigma"))
        else:
            dist = pm.NegativeBinomial.dist(pt.exp(mu), shape)
        pm.Censored("y", dist, upper=limits, observed=np.minimum(events, limits))
    return model


def censored() -> Iterator[Row]:
    """1,000 draws, against one chain of ``pm.sample`` whose compile cache is warm."""
    for family in ("gamma", "Student t", "negative binomial"):
        model = _censored_model(family)
        nuts = partial(pm.sample, 1000, chains=1, model=model, random_seed=0, progressbar=False)
        with warnings.catch_warnings(action="ignore", category=lb.CoverageWarning):
            times = in_turns(timer(partial(sample, model, 1000)), timer(nuts), rounds=2)
        yield faster(f"censored {family}, n = 500, against `pm.sample`", *times, 1)


def first_results() -> Iterator[Row]:
    """The wait in a new process with empty compile caches, by the wall clock."""
    for job in JOBS:
        seconds = in_cold_process(_FIRST_RESULT.format(job, "lb.sample_dp", 250))
        title = f"{job}: first 1,000 draws, empty compile cache"
        yield Row(title, "", duration(seconds), "2 s", seconds <= 2)
    scripts = (_FIRST_RESULT.format("LKJ", call, 1000) for call in ("lb.sample_dp", "pm.sample"))
    title = "first `MvNormal` result, LKJ prior, n = 200, p = 3, against `pm.sample`"
    yield faster(title, *map(in_cold_process, scripts), 1)
