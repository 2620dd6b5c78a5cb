import numpy as np
import pymc as pm
import pytest

import pymc_lossbayes as lb
from tests.support import data, may_undercover, opaque, sample, saved, values, with_atoms

DESIGN, OUTCOMES = data(40)
X, Y = DESIGN[:, 1], OUTCOMES["real"]


@pytest.mark.parametrize("through", [lambda x: x, opaque], ids=["elementwise", "general"])
@may_undercover
def test_it_is_the_mean_under_the_weights_of_rows_and_atoms(through):
    with pm.Model(coords={"power": [1, 2]}) as model:
        x, b = pm.Data("x", X), pm.Normal("b")
        lb.LossLikelihood("y", lb.losses.squared, b * x, observed=Y)
        unit = through(pm.math.exp(b * x))
        mean = lb.Expectation("mean", unit)
        lb.Expectation("moments", (unit - mean)[:, None] ** np.array([1, 2]), dims="power")
        pm.Deterministic("double", 2 * mean)
    idata = sample(model, alpha=20, base={"x": pm.Normal.dist(2, 0.5)})
    assert idata.posterior["moments"].dims[2:] == ("power",)
    for (b, *found), (weights, x) in zip(
        values(idata, "b", "mean", "double", "moments"), with_atoms(idata, x=X), strict=True
    ):
        mean = weights @ np.exp(b * x)
        np.testing.assert_allclose(
            found, [mean, 2 * mean, 0, weights @ (np.exp(b * x) - mean) ** 2], atol=1e-12
        )


@pytest.mark.parametrize("weights", [None, np.arange(40) % 3])
def test_outside_sample_dp_it_is_the_plain_mean_of_the_counted_rows(weights):
    with pm.Model() as model:
        lb.LossLikelihood("y", lb.losses.squared, pm.Normal("mu"), observed=Y, weights=weights)
        mean = lb.Expectation("mean", X)
    assert mean.eval(mode="FAST_COMPILE") == pytest.approx(np.average(X, weights=weights))
    assert lb.find_minimum(model=model)["mean"] == pytest.approx(np.average(X, weights=weights))
    idata = sample(model.copy())
    np.testing.assert_allclose(values(idata, "mean")[:, 0], saved(idata) @ X)


def test_misuse_is_refused():
    with pm.Model() as model:
        mu = pm.Normal("mu")
        with pytest.raises(ValueError, match="is a scalar"):
            lb.Expectation("mean", mu)
        lb.LossLikelihood("y", lb.losses.squared, mu, observed=Y)
        lb.Expectation("short", X[:5])
    with pytest.raises(ValueError, match="'short' has 5 rows, but the terms have 40"):
        sample(model)
    with pm.Model() as model:
        centred = X - lb.Expectation("mean", X)
        lb.LossLikelihood("y", lb.losses.squared, pm.Normal("b") * centred, observed=Y)
    with pytest.raises(ValueError, match="depends on an Expectation"):
        sample(model)
