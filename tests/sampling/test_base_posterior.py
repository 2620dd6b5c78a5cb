"""A parametric posterior as the base measure, and the Bayes estimate."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import optimize, stats

import pymc_lossbayes as lb
from pymc_lossbayes._compat import inference_data
from tests.support import assert_sd, data, least_squares, regression, sample, saved, values

N = 30
Y = np.random.default_rng(0).exponential(size=N)
#: The posterior of a normal mean with a known sd of 1. Its centre is not that of the data.
CENTRE, SD = 3.0, N**-0.5


def posterior(converged=None, **draws):
    def dataset(arrays):
        arrays = {
            name: (("chain", "draw", f"{name}_dim")[: np.ndim(x) + 1], np.asarray(x)[None])
            for name, x in arrays.items()
        }
        return xr.Dataset(arrays, {"chain": [0], "draw": range(len(next(iter(draws.values()))))})

    stats = {} if converged is None else {"sample_stats": dataset({"converged": converged})}
    return inference_data({"posterior": dataset(draws), **stats})


IDATA = posterior(mu=stats.norm(CENTRE, SD).ppf((np.arange(2000) + 0.5) / 2000))


def location(loss=lb.losses.squared):
    """A loss model, and a base measure from a separate parametric model."""
    with pm.Model():
        mu = pm.Normal("mu", pm.Normal("unsampled_parent"))
    with pm.Model() as model:
        lb.LossLikelihood("y", loss, pm.Flat("theta"), observed=Y)
    return model, {"base": {"y": pm.Normal.dist(mu, 1)}, "base_at": IDATA}


def test_at_infinite_alpha_a_mean_has_the_parametric_posterior():
    model, options = location()
    idata = sample(model, 600, alpha=np.inf, **options)
    draws = values(idata, "theta")
    assert abs(draws.mean() - CENTRE) < 4 * SD / np.sqrt(600)
    assert_sd(draws, SD)
    assert not saved(idata).any()
    # The variance of a mean of the atoms, given mu, is under 1% of the posterior's.
    assert (saved(idata, "atom_weights") ** 2).sum(axis=1).max() < 0.01 * SD**2
    assert idata.posterior.attrs["base_at"] == "posterior"


@pytest.mark.filterwarnings("ignore::pymc_lossbayes.CoverageWarning")
def test_a_finite_alpha_has_the_mean_and_variance_of_the_mixture():
    model, options = location()
    draws = values(sample(model, 1500, alpha=N, **options), "theta")
    within = (Y.var() + 1) / 2 + ((Y.mean() - CENTRE) ** 2 + SD**2) / 4
    sd = np.sqrt(within / (2 * N + 1) + SD**2 / 4)
    assert abs(draws.mean() - (Y.mean() + CENTRE) / 2) < 4 * sd / np.sqrt(1500)
    assert_sd(draws, sd)


def test_a_regression_takes_one_joint_draw_and_skips_failed_ones():
    design, outcomes = data(20)
    model = regression(lb.losses.squared, design, outcomes["real"])
    given = posterior([True, True, False], b=[[1.0, 2, 3], [4, 5, 6], [99, 99, 99]])
    base = {"y": pm.Normal.dist(design @ model["b"], 1e-6)}
    draws = values(sample(model, 12, alpha=np.inf, base=base, base_at=given), "b")
    assert set(map(tuple, draws.round(4))) == {(1, 2, 3), (4, 5, 6)}


@pytest.mark.parametrize("alpha", [10, np.inf])
def test_the_bayes_estimate_of_a_quantile_is_that_of_the_predictive(alpha):
    model, options = location(lb.losses.Quantile(0.9))
    share = 1 / (1 + N / alpha)
    predictive = stats.norm(CENTRE, np.hypot(1, SD))
    expected = optimize.brentq(
        lambda x: share * predictive.cdf(x) + (1 - share) * (x >= Y).mean() - 0.9, 0, 9
    )
    found = lb.find_minimum(model=model, alpha=alpha, random_seed=1, **options)["theta"]
    idata = sample(model, 400, alpha=alpha, save_weights=False, **options)
    # The stated simulation error is 5% of a posterior sd.
    assert abs(found - expected) < 4 * 0.05 * values(idata, "theta").std()
    assert idata.point_estimate["theta"] == found


def test_the_bayes_estimate_honours_sampling_weights_and_transforms():
    design, outcomes = data(40)
    y, weights = outcomes["real"], 1 + np.arange(40) % 4
    with pm.Model() as model:
        pm.Normal("y", design @ pm.Flat("b", shape=3), pm.HalfNormal("sigma"), observed=y)
    options = {"alpha": 40, "base": {"y": pm.Normal.dist(0, 1e-9)}, "random_seed": 0}
    found = lb.find_minimum(model=model, sampling_weights=weights, **options)
    np.testing.assert_allclose(found["b"], least_squares(design, y, weights) / 2, atol=1e-5)
    assert found["sigma_log__"] == pytest.approx(np.log(found["sigma"]))


def test_a_fixed_base_at_infinite_alpha_warns():
    with pytest.warns(lb.CoverageWarning, match="Pass base_at=idata"):
        sample(location()[0], 2, alpha=np.inf, base={"y": pm.Normal.dist()})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"base_at": posterior(other=[1.0, 2.0])}, "depends on 'mu'"),
        ({"base_at": posterior(mu=[[1.0, 2.0]])}, r"shape \(\) in base"),
        ({"base": {"y": pm.Normal.dist()}}, "would have no effect"),
        ({"base_at": {"mu": 1.0}}, "or a result with a posterior"),
        ({"base": None, "alpha": 0}, "base_at=idata needs a base measure"),
        ({"alpha": np.inf, "scheme": "polya_urn"}, "does not combine"),
    ],
)
def test_bad_input(change, message):
    model, options = location()
    with pytest.raises(ValueError, match=message):
        sample(model, **{"alpha": 1} | options | change)
