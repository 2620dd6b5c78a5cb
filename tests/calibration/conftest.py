from functools import partial

import numpy as np
import pymc as pm
import pytest

import pymc_lossbayes as lb


@pytest.fixture(scope="session")
def find_eta():
    """calibrate_eta without its pm.sample."""
    return partial(lb.calibrate_eta, draws=0, cores=1, random_seed=0, progressbar=False)


@pytest.fixture(scope="session")
def regression():
    def build(design, y, *, loss=lb.losses.squared, prior_sd=100.0, **options):
        with pm.Model() as model:
            b = pm.Normal("b", 0, prior_sd, shape=design.shape[1])
            lb.LossLikelihood("y", loss, design @ b, observed=y, **options)
        return model

    return build


@pytest.fixture(scope="session")
def line():
    def simulate(n, *, sd=1.0, uneven=False, seed=0):
        rng = np.random.default_rng(seed)
        x = rng.standard_normal(n)
        noise = sd * rng.standard_normal(n) * (np.abs(x) if uneven else 1)
        return np.column_stack([np.ones(n), x]), 1 + 2 * x + noise

    return simulate


@pytest.fixture(scope="session")
def staged():
    """A score regression whose effect is also an Expectation, and its data."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal(400)
    d = (rng.logistic(size=400) < x).astype(float)
    y = d * (1 + x) + x + rng.standard_normal(400)
    with pm.Model(coords={"row": range(400)}) as model:
        score = pm.Normal("g0") + pm.Normal("g1") * x
        lb.LossLikelihood("d", lb.losses.logistic, score, observed=d)
        e = pm.Deterministic("e", pm.math.sigmoid(score), dims="row")
        b = pm.Normal("b", 0, 100, shape=4, initval=np.ones(4))
        effect = b[1] + b[2] * x
        lb.LossLikelihood("y", lb.losses.squared, b[0] + effect * d + b[3] * e, observed=y)
        lb.Expectation("ate", effect)
    return model, x, d, y
