import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm

import pymc_lossbayes as lb
from pymc_lossbayes.weights.batch import Batch
from tests.support import (
    assert_same_draws,
    data,
    least_squares,
    may_undercover,
    regression,
    sample,
    saved,
    values,
)

DESIGN, OUTCOMES = data(600)
Y = OUTCOMES["real"]
CLUSTER = np.random.default_rng(1).integers(24, size=600)
SURVEY = {"strata": CLUSTER % 4, "sampling_weights": 1.0 + np.arange(600) % 3}


def normal(design=DESIGN, y=Y):
    with pm.Model() as model:
        mean = design @ pm.Normal("b", shape=design.shape[1])
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=y)
    return model


def with_sigma(design, y, weights):
    b = least_squares(design, y, weights)
    return [*b, np.sqrt(weights @ (y - design @ b) ** 2)]


@pytest.mark.parametrize("options", [{}, SURVEY])
@may_undercover
def test_a_normal_likelihood_is_least_squares_with_its_noise_scale(options):
    idata = sample(normal(), cluster=CLUSTER, **options)
    assert idata.posterior.attrs["solver"] == "least_squares"
    expected = np.array([with_sigma(DESIGN, Y, w) for w in saved(idata)])
    assert_same_draws(values(idata, "b", "sigma"), expected)
    loss = 600 * (np.log(2 * np.pi * expected[:, -1] ** 2) + 1) / 2
    np.testing.assert_allclose(idata.sample_stats["loss"][0], loss)


@pytest.mark.parametrize("model", [normal(), regression(lb.losses.squared, DESIGN, Y)])
@may_undercover
def test_a_draw_of_least_squares_reads_no_rows(model, monkeypatch):
    expected = values(sample(model, 1200, cluster=CLUSTER), "b")
    monkeypatch.delattr(Batch, "with_rows")
    found = values(sample(model, 1200, cluster=CLUSTER, save_weights=False), "b")
    np.testing.assert_array_equal(found, expected)


def test_the_weights_are_those_of_a_loss_that_reads_its_rows():
    design, outcomes = data(3000)
    losses = lb.losses.squared, lb.losses.logistic
    models = (regression(loss, design, outcomes["labels"]) for loss in losses)
    summed, plain = (saved(sample(x, 200, cluster=np.arange(3000) % 30)) for x in models)
    np.testing.assert_allclose(summed, plain, rtol=1e-12)


@pytest.mark.parametrize("options", [{}, SURVEY])
def test_other_losses_go_on_from_the_sums_to_their_minimum(options):
    labels = OUTCOMES["labels"]
    idata = sample(regression(lb.losses.logistic, DESIGN, labels), cluster=CLUSTER, **options)
    fits = (sm.GLM(labels, DESIGN, sm.families.Binomial(), var_weights=w) for w in saved(idata))
    assert_same_draws(values(idata, "b"), [x.fit(tol=1e-13).params for x in fits])


@may_undercover
def test_frequencies_priors_and_expectations_count():
    frequencies = 1 + np.arange(600) % 2
    with pm.Model() as model:
        mean = DESIGN @ pm.Normal("b", 0, 0.1, shape=3)
        lb.LossLikelihood("y", lb.losses.squared, mean, observed=Y, weights=frequencies)
        lb.Expectation("average", mean)
    idata = sample(model, cluster=CLUSTER, prior_weight=1)
    expected = []
    for w in saved(idata):
        b = np.linalg.solve(DESIGN.T * w @ DESIGN + np.eye(3) / 18, DESIGN.T * w @ Y)
        expected.append([*b, w @ DESIGN @ b])
    assert_same_draws(values(idata, "b", "average"), expected)


def test_a_bound_that_holds_in_some_draws_is_kept():
    with pm.Model() as model:
        mean = pm.Truncated("mean", pm.Normal.dist(), lower=Y.mean() - 0.01)
        lb.LossLikelihood("y", lb.losses.squared, mean, observed=Y)
    idata = sample(model, cluster=CLUSTER)
    assert_same_draws(values(idata, "mean"), np.maximum(saved(idata) @ Y, Y.mean() - 0.01))


@may_undercover
def test_the_noise_scale_is_found_when_one_cluster_has_all_the_noise():
    y = 1e4 + DESIGN @ [1, 2, 3] + Y * np.where(CLUSTER == 0, 1, 1e-6)
    idata = sample(normal(y=y), cluster=CLUSTER, strata=CLUSTER // 2)
    expected = [with_sigma(DESIGN, y, w)[-1] for w in saved(idata)]
    assert min(expected) < 1e-5 < max(expected)
    assert_same_draws(values(idata, "sigma"), expected)
