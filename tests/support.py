"""What the tests of the sampler share."""

import itertools
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import optimize, sparse

import pymc_lossbayes as lb
from pymc_lossbayes.engine.problem.fitted import FittedProblem
from pymc_lossbayes.engine.problem.problem import Problem
from pymc_lossbayes.model.reading import Reading
from pymc_lossbayes.model.rows import Rows

#: The general path without the wait for a compiler.
UNCOMPILED = {"compile_kwargs": {"mode": "FAST_COMPILE"}}
#: For tests of something else, on data whose intervals rightly get a `CoverageWarning`.
may_undercover = pytest.mark.filterwarnings("ignore::pymc_lossbayes.CoverageWarning")


def sample(model, draws=20, **options):
    defaults = {"chains": 1, "cores": 1, "random_seed": 1, "progressbar": False}
    return lb.sample_dp(draws, model=model, **defaults | {"save_weights": True} | options)


def bootstrap(statistic, *data, **options):
    defaults = {"draws": 20, "chains": 1, "cores": 1, "random_seed": 1, "progressbar": False}
    return lb.bootstrap(statistic, *data, **defaults | options)


def values(idata, *names):
    """The draws of some variables side by side, one row for each draw."""
    arrays = [idata.posterior[name].values for name in names]
    return np.hstack([array.reshape(array.shape[0] * array.shape[1], -1) for array in arrays])


def saved(idata, name="weights"):
    array = idata.dp_draws[name].values
    return array.reshape(-1, *array.shape[2:])


def with_atoms(idata, **columns):
    """For each draw, its weights and each column, with the atoms after the rows."""
    for draw, rows in enumerate(saved(idata, "atom_rows")):
        weights = np.concatenate([saved(idata)[draw], saved(idata, "atom_weights")[draw]])
        extended = [
            np.concatenate(
                [column, saved(idata, key)[draw] if key in idata.dp_draws else column[rows]]
            )
            for key, column in ((f"atoms_{name}", column) for name, column in columns.items())
        ]
        yield weights, *extended


def assert_same_draws(ours, theirs, sds=1e-5):
    """Draws agree to a share of the posterior sd."""
    theirs = np.asarray(theirs).reshape(ours.shape)
    assert np.max(np.abs(ours - theirs) / theirs.std(axis=0)) < sds


def assert_sd(draws, expected, reference_draws=np.inf):
    """The sd is as expected within four Monte Carlo errors, of ours and of the reference's."""
    centred = (draws - draws.mean(axis=0)) / draws.std(axis=0)
    error = np.sqrt(((centred**4).mean(axis=0) - 1) / 4 * (1 / len(draws) + 1 / reference_draws))
    np.testing.assert_array_less(np.abs(draws.std(axis=0) / expected - 1), 4 * error)


def data(n=120, p=3, seed=0):
    """A design with an intercept, and outcomes of three kinds."""
    rng = np.random.default_rng(seed)
    design = np.column_stack([np.ones(n), rng.standard_normal((n, p - 1))])
    score = design @ np.linspace(0.5, -0.5, p)
    outcomes = {
        "real": score + rng.standard_t(4, n),
        "labels": (rng.logistic(size=n) < score).astype(float),
        "counts": rng.poisson(np.exp(score)).astype(float),
    }
    return design, outcomes


def survey():
    """120 clusters of 1 to 9 rows, in strata of two or five, from formulas that R can repeat."""
    cluster = np.repeat(np.arange(120), 1 + np.arange(120) * 7 % 9)
    row, strata = np.arange(len(cluster)), np.where(cluster < 80, cluster // 2, 24 + cluster // 5)
    x = np.sin(row**2) + np.cos(cluster**2)
    y = x + 2 * np.sin(3 * cluster**2) + np.cos(7 * row**2) + strata / 10
    return np.column_stack([x**0, x]), y, {"cluster": cluster, "strata": strata}


def regression(loss, design, observed, *, prior=None, through=None, **options):
    """A model with the coefficients ``b`` and the term ``y``."""
    with pm.Model() as model:
        b = (prior or pm.Normal)("b", shape=design.shape[1])
        score = design @ b
        lb.LossLikelihood(
            "y", loss, through(score) if through else score, observed=observed, **options
        )
    return model


def opaque(vector):
    """The same vector, by a route without an elementwise form: it takes the general path."""
    return pt.max(vector[:, None], axis=1)


def least_squares(design, outcome, weights):
    root = np.sqrt(weights)
    return np.linalg.lstsq(design * root[:, None], outcome * root, rcond=None)[0]


def check_loss(residuals, weights, q):
    return weights @ (residuals * (q - (residuals < 0)))


def highs(design, target, above, below, bounds=None):
    """The least ``above @ max(r, 0) + below @ max(−r, 0)``, from SciPy's linear programming."""
    (n, p), scale = design.shape, 1 / np.mean(above + below)
    constraints = sparse.hstack([design, sparse.eye(n), -sparse.eye(n)])
    limits = (bounds or [(None, None)] * p) + [(0, None)] * (2 * n)
    costs = scale * np.concatenate([np.zeros(p), above, below])
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    return (
        optimize.linprog(costs, A_eq=constraints, b_eq=target, bounds=limits, options=tight).fun
        / scale
    )


def fitted(model, **options):
    reading = Reading(model)
    return FittedProblem(Problem(reading, Rows().units(reading), **options))


def all_pairs(factors, refusal, leave_out=lambda case: False):
    """Cases that hold every two settings, in a case that works wherever there is one."""
    rng = np.random.default_rng(0)
    pool = [{key: x[rng.integers(len(x))] for key, x in factors.items()} for _ in range(3000)]
    pool = [(SimpleNamespace(**x), set(itertools.combinations(x.items(), 2))) for x in pool]
    pool = [item for item in pool if not leave_out(item[0])]
    working, seen = [item for item in pool if not refusal(item[0])], set()
    refused_once = [item for item in pool if refusal(item[0]).count("|") < 2]
    for candidates in (working, refused_once):
        while (best := max(candidates, key=lambda item: len(item[1] - seen)))[1] - seen:
            seen |= best[1]
            yield best[0]


def label(case):
    return "-".join(key if value is True else value for key, value in vars(case).items() if value)
