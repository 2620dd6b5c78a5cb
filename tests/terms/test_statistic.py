"""A Statistic in a model, and models that have nothing to minimise."""

import numpy as np
import pymc as pm
import pytest
from sklearn.metrics import roc_auc_score

import pymc_lossbayes as lb
from pymc_lossbayes.compiler.graph.interpreter import Interpreter
from pymc_lossbayes.terms.marks import summaries
from tests.support import data, least_squares, sample, saved, values, with_atoms

pytestmark = pytest.mark.filterwarnings("ignore::pymc_lossbayes.CoverageWarning")

X, OUTCOMES = data(60)
Y = OUTCOMES["real"]
CLUSTER = np.arange(60) // 4


def mean_square(values, weights):
    return np.average(values**2, weights=weights)


def median(values, weights):
    order = np.argsort(values)
    return values[order][np.searchsorted(weights[order].cumsum(), weights.sum() / 2)]


def regression(**options):
    with pm.Model() as model:
        fitted = X @ pm.Normal("b", shape=3)
        lb.LossLikelihood("y", lb.losses.squared, fitted, observed=Y, **options)
        statistic = lb.Statistic("statistic", mean_square, fitted)
        lb.Expectation("mean", fitted**2)
        pm.Deterministic("root", statistic**0.5)
    return model, fitted


def test_draws_use_each_draws_weights_and_parameters():
    model, fitted = regression()
    lb.Statistic("auc", roc_auc_score, Y > 0, fitted, model=model)
    idata = sample(model, cluster=CLUSTER)
    for weights, auc, root in zip(saved(idata), *values(idata, "auc", "root").T, strict=True):
        score = X @ least_squares(X, Y, weights)
        assert auc == pytest.approx(roc_auc_score(Y > 0, score, sample_weight=weights))
        assert root == pytest.approx(np.sqrt(weights @ score**2))


@pytest.mark.parametrize(
    "options",
    [{}, {"cluster": CLUSTER}, {"sampling_weights": np.arange(60) % 3}, {"sample_priors": True}],
)
def test_the_sandwich_of_a_mean_is_that_of_the_expectation(options):
    model, _ = regression()
    found = lb.sandwich_cov(model=model, var_names=["statistic", "mean"], **options).to_numpy()
    np.testing.assert_allclose(found, found[1, 1], rtol=1e-5)


def test_the_sandwich_refuses_a_quantile_only_if_it_is_reported():
    model, fitted = regression()
    lb.Statistic("median", median, Y - fitted, model=model)
    assert lb.sandwich_cov(model=model, var_names=["b", "statistic"]).shape == (4, 4)
    with pytest.raises(ValueError, match="'median' does not change smoothly"):
        lb.sandwich_cov(model=model, var_names=["median"])
    assert values(sample(model), "median").std() > 0


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_mcmc_and_the_minimum_honour_frequency_weights():
    counts = 1 + np.arange(60) % 3
    model, _ = regression(weights=counts)
    expected = np.average((X @ least_squares(X, Y, counts)) ** 2, weights=counts)
    assert lb.find_minimum(model=model)["statistic"] == pytest.approx(expected)
    with model:
        options = {"compile_kwargs": {"mode": "FAST_COMPILE"}}
        idata = pm.sample(
            5,
            tune=0,
            chains=1,
            step=pm.Metropolis(scaling=0.01, **options),
            progressbar=False,
            compute_convergence_checks=False,
            random_seed=0,
            **options,
        )
    expected = np.average((values(idata, "b") @ X.T) ** 2, weights=counts, axis=1)
    np.testing.assert_allclose(values(idata, "statistic")[:, 0], expected)


def test_both_kinds_of_summary_give_their_value_under_other_weights():
    model, _ = regression()
    weights, evaluate = np.arange(60.0), Interpreter({model["b"]: np.ones(3)})
    found = [evaluate(item.under(weights, {})) for item in summaries(model).values()]
    np.testing.assert_allclose(found, [mean_square(X.sum(axis=1), weights)] * 2)


def test_a_model_with_nothing_to_minimise():
    with pm.Model() as model:
        centre = lb.Expectation("mean", Y)
        lb.Statistic("variance", lambda y, at, weights: mean_square(y - at, weights), Y, centre)
    idata = sample(model, cluster=CLUSTER)
    expected = [[w @ Y, np.cov(Y, aweights=w, ddof=0)] for w in saved(idata)]
    np.testing.assert_allclose(values(idata, "mean", "variance"), expected)
    assert lb.find_minimum(model=model)["variance"] == pytest.approx(Y.var())
    covariance = np.cov(Y, (Y - Y.mean()) ** 2, ddof=0) / 60
    np.testing.assert_allclose(lb.sandwich_cov(model=model), covariance, rtol=1e-5)
    for options in ({"correction": "t"}, {"time": np.arange(60)}):
        assert np.isfinite(values(sample(model, **options), "mean", "variance")).all()


def test_summaries_of_different_lengths_are_separate_samples():
    with pm.Model() as model:
        lb.Expectation("first", Y[:20])
        lb.Statistic("second", np.average, Y[20:])
    idata = sample(model)
    expected = [np.average(Y[20:], weights=w[20:]) for w in saved(idata)]
    np.testing.assert_allclose(values(idata, "second")[:, 0], expected)


def test_base_atoms_are_further_rows():
    with pm.Model() as model:
        lb.Statistic("median", median, pm.Data("y", Y) * X[:, 1])
    idata = sample(model, 5, alpha=20, base={"y": pm.Normal.dist(5, 1)})
    expected = [median(y * x, w) for w, y, x in with_atoms(idata, y=Y, x=X[:, 1])]
    np.testing.assert_allclose(values(idata, "median")[:, 0], expected)


def test_draws_in_which_the_function_raises_are_marked():
    def fragile(y, weights):
        if weights[0] > 1.5:
            raise ZeroDivisionError
        return np.average(y, weights=weights)

    with pm.Model() as model:
        lb.Statistic("mean", fragile, Y)
    with pytest.warns(UserWarning, match="of 20 draws"):
        idata = sample(model)
    np.testing.assert_array_equal(
        idata.sample_stats["converged"][0], saved(idata)[:, 0] <= 1.5 / 60
    )


def test_a_function_may_refuse_the_start_values():
    def standardised(score, weights):
        return float(np.average(score, weights=weights)) / float(score.std())

    model, fitted = regression()
    lb.Statistic("ratio", standardised, fitted, model=model)
    score = X @ least_squares(X, Y, np.ones(60))
    assert lb.find_minimum(model=model)["ratio"] == pytest.approx(score.mean() / score.std())


@pytest.mark.parametrize(
    ("function", "inputs", "message"),
    [
        (np.mean, [Y], "no argument named `weights`"),
        (np.average, [Y, Y[:5]], "same number of rows"),
        (np.average, [], "same number of rows"),
        (lambda y, weights: {"a": 1.0}, [Y], "returns a dict"),
        (lambda y, weights: None, [Y], "must return a real number"),
    ],
)
def test_bad_input_leaves_the_model_unchanged(function, inputs, message):
    with pm.Model() as model, pytest.raises((TypeError, ValueError), match=message):
        lb.Statistic("bad", function, *inputs)
    assert not model.named_vars
