"""The check that draws come from the model's posterior, on exact and on distorted draws."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import signal, stats

import pymc_lossbayes as lb
from pymc_lossbayes.model.latent import SampledReading
from pymc_lossbayes.model.rows import Rows
from pymc_lossbayes.robust.pairing import check_pairing
from pymc_lossbayes.robust.posterior import Posterior
from tests.robust import exact
from tests.robust.exact import WIDE, as_idata, draws_of, robustify, sandwich_sd, sd

pytestmark = pytest.mark.filterwarnings("error::pymc_lossbayes.CoverageWarning")

RNG = np.random.default_rng(0)
DESIGN = np.column_stack([np.ones(200), RNG.normal(2, 1, 200)])
Y = DESIGN @ [1, 1] + RNG.normal(size=200)
PRECISION = DESIGN.T @ DESIGN
CENTRE = np.linalg.solve(PRECISION, DESIGN.T @ Y)
ROOT = np.linalg.cholesky(np.linalg.inv(PRECISION))
#: Three standard errors of an sd from 1,000 draws, and the rounding to two digits.
RATIO_ERROR = 3 / np.sqrt(2 * 1000) + 0.025


def reported_ratio(caught):
    return float(str(caught[0].message).split("is about ")[1].split()[0])


def check(model, **draws):
    reading = SampledReading(model)
    check_pairing(Posterior(reading, Rows().units(reading), draws, {}))


@pytest.mark.parametrize(
    "change",
    [{"X": DESIGN * [1, 2]}, {"X": DESIGN - [0, 2]}, {"X": DESIGN[:50], "Y": np.zeros(50)}],
    ids=["rescaled", "centred", "placeholders"],
)
def test_changed_data_are_refused_without_a_record_of_them(change):
    idata = as_idata(b=exact.flat_draws(DESIGN, Y))
    with pm.Model() as model:
        mean = pm.Data("X", DESIGN) @ pm.Normal("b", 0, WIDE, shape=2)
        pm.Normal("y", mean, observed=pm.Data("Y", Y))
        pm.set_data(change)
        with pytest.raises(ValueError, match="not from this model's posterior.*pm.set_data"):
            robustify(idata, model)
        pm.set_data({"X": DESIGN, "Y": Y})
    found = sd(robustify(idata, model, narrow=True), "b")
    np.testing.assert_allclose(found, sandwich_sd(DESIGN, Y), rtol=0.05)


def test_a_shift_is_measured_along_a_ridge_and_in_any_units():
    for units in (1, 1e6):
        model, idata = exact.flat(DESIGN * [1, units], Y)
        with pytest.warns(lb.CoverageWarning, match=r"lie about 1\.5 posterior standard dev"):
            check(model, b=draws_of(idata, "b") + 1.5 * ROOT[:, 0] / [1, units])


def test_draws_far_along_a_linear_loss_are_refused():
    with pm.Model() as model:
        lb.LossLikelihood("y", lb.losses.absolute, pm.Flat("m"), observed=Y)
    with pytest.raises(ValueError, match="most clearly in 'm'"):
        check(model, m=np.random.default_rng(0).normal(20, 0.1, 400))


def test_mean_field_draws_get_a_warning():
    # At its optimum, the approximation has the right mean and the conditional variances.
    model, _ = exact.flat(DESIGN, Y)
    draws = np.random.default_rng(0).normal(CENTRE, np.diag(PRECISION) ** -0.5, (1000, 2))
    ratio = np.sqrt(1 - PRECISION[0, 1] / np.sqrt(np.diag(PRECISION).prod()))
    with pytest.warns(lb.CoverageWarning, match="variational") as caught:
        robustify(as_idata(b=draws), model)
    assert reported_ratio(caught) == pytest.approx(ratio, rel=RATIO_ERROR)


def test_draws_at_another_eta_get_a_warning():
    with pm.Model() as model:
        lb.LossLikelihood("y", lb.losses.squared, DESIGN @ pm.Flat("b", shape=2), observed=Y, eta=2)
    draws = exact.flat_draws(DESIGN, Y)
    with pytest.warns(lb.CoverageWarning, match="times the posterior's") as caught:
        check(model, b=draws)
    assert reported_ratio(caught) == pytest.approx(2, rel=RATIO_ERROR)
    lb.set_eta(0.5, model=model)
    check(model, b=draws)


@pytest.mark.parametrize("rho", [0, 0.9, 0.99, 0.9999])
def test_a_valid_chain_passes_however_poorly_it_mixes(rho):
    model, _ = exact.flat(DESIGN, Y)
    rng = np.random.default_rng(0)
    for _ in range(8):
        steps = rng.normal(size=(600, 2))
        steps[1:] *= np.sqrt(1 - rho**2)
        check(model, b=CENTRE + signal.lfilter([1], [1, -rho], steps, axis=0) @ ROOT.T)


@pytest.mark.parametrize("drop", [-np.inf, -50.0], ids=["wall", "jump"])
def test_a_posterior_that_is_cut_off_passes(drop):
    # The mean gradient is far from 0 here, although the draws are exact.
    scale = 200**-0.5
    edge = Y.mean() + 2 * scale
    with pm.Model() as model:
        m = pm.Flat("m")
        pm.Potential("edge", pt.switch(m > edge, 0, drop))
        pm.Normal("y", m, observed=Y)
    check(model, m=stats.truncnorm(2, np.inf, Y.mean(), scale).rvs(2000, random_state=0))


def test_more_effects_than_draws():
    rng = np.random.default_rng(0)
    y = rng.normal(0, np.sqrt(2), 1000)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("u", shape=1000), observed=pm.Data("Y", y))
    draws = rng.normal(y / 2, np.sqrt(0.5), (400, 1000))
    check(model, u=draws)
    pm.set_data({"Y": y[::-1]}, model=model)
    with pytest.raises(ValueError, match="not from this model's posterior"):
        check(model, u=draws)


@pytest.mark.parametrize("rho", [0, 0.5])
def test_noise_in_a_large_covariance_is_no_mismatch(rho):
    # In some direction, the sd of these exact draws is about 0.6 times the posterior's.
    rng = np.random.default_rng(0)
    y = rng.normal(size=100)
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("u", shape=100), observed=y)
    steps = rng.normal(0, np.sqrt(1 - rho**2), (1050, 100))
    check(model, u=y + signal.lfilter([1], [1, -rho], steps, axis=0)[50:])


def test_draws_that_never_vary_keep_their_own_error():
    model, _ = exact.flat(DESIGN, Y)
    with pytest.raises(ValueError, match="nothing to widen"):
        robustify(as_idata(b=np.tile(CENTRE, (100, 1))), model)
