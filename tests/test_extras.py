"""Models from pymc-extras, which holds PyMC back and so has an environment of its own."""

import numpy as np
import pymc as pm
import pytest
from scipy import optimize, stats

from tests.support import UNCOMPILED, assert_same_draws, sample, saved, values

pmx = pytest.importorskip("pymc_extras", reason="`make test-extras` installs it")


@pytest.mark.parametrize("count", [1, 2])
def test_a_marginalised_mixture(count):
    rng = np.random.default_rng(1)
    y = rng.normal(4 * rng.binomial(1, 0.3, 100), size=(count, 100))
    with pm.Model() as model:
        mean = pm.Bernoulli("z", pm.Beta("p", 1, 1), shape=100) * pm.Normal("shift", 3)
        for at, column in enumerate(y):
            pm.Normal(f"y{at}", mean, 1, observed=column)
    idata = sample(pmx.marginalize(model, ["z"]), 5, **UNCOMPILED)

    def loss(theta, weights):
        high, low = (stats.norm.pdf(y, mean).prod(axis=0) for mean in (theta[1], 0))
        return -weights @ np.log(theta[0] * high + (1 - theta[0]) * low)

    options = {"method": "Nelder-Mead", "options": {"xatol": 1e-9, "fatol": 1e-14}}
    fits = [optimize.minimize(loss, [0.3, 4], (w,), **options).x for w in saved(idata)]
    assert_same_draws(values(idata, "p", "shift"), fits, 1e-4)
