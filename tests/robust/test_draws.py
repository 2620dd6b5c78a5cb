"""Every reader of draws goes by their labels, and leaves stored predictions alone or says so."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_lossbayes as lb
from pymc_lossbayes._compat import SAMPLE_DIMS, dataset, groups_of, inference_data
from pymc_lossbayes.robust.draws import aligned, label_order
from pymc_lossbayes.sampling.outputs import data_groups
from tests.robust import exact
from tests.support import sample

RNG = np.random.default_rng(0)
X = RNG.normal(size=(80, 4))
Y = X @ [3, 0, -2, 1] + 2 * RNG.normal(size=80)
B = exact.flat_draws(X, Y, draws=400).reshape(2, 200, 2, 2)
COORDS = {"term": ["income", "age"], "arm": [1, 0], "row": range(80)}


@pytest.fixture(scope="module")
def model():
    with pm.Model(coords=COORDS) as model:
        b = pm.Flat("b", dims=("term", "arm"))
        design = pm.Data("X", X.reshape(80, 2, 2), dims=("row", "term", "arm"))
        mu = pm.Deterministic("mu", (design * b).sum(axis=(1, 2)), dims="row")
        lb.LossLikelihood("y", lb.losses.squared, mu, observed=Y, eta=0.5, dims="row")
    return model


def result(model, change=lambda group: group, *, only=None):
    """The exact posterior with its data, after a change to `only` one group or to all."""
    arrays = {"b": B, "mu": B.reshape(2, 200, 4) @ X.T}
    groups = {"posterior": dataset(arrays, model, leading=SAMPLE_DIMS), **data_groups(model)}
    return inference_data({k: change(x) if only in (None, k) else x for k, x in groups.items()})


def shuffled(group):
    orders = {"term": [1, 0], "arm": [1, 0], "row": np.roll(np.arange(80), 7)}
    return group.isel(orders, missing_dims="ignore").transpose()


def posterior(idata):
    return groups_of(idata)["posterior"]


@pytest.mark.parametrize("only", ["posterior", None])
@pytest.mark.parametrize("function", ["robustify", "adjust_posterior"])
def test_corrections_keep_the_labels_and_their_order(model, function, only):
    reference = sample(model, 60)

    def correct(idata):
        if function == "robustify":
            return posterior(exact.robustify(idata, model))
        return posterior(lb.adjust_posterior(idata, reference, model=model))

    expected = shuffled(correct(result(model))).transpose(*SAMPLE_DIMS, ...)
    xr.testing.assert_allclose(correct(result(model, shuffled, only=only)), expected)


def test_the_log_likelihood_goes_by_labels(model):
    with pytest.warns(UserWarning, match="not comparable"):
        idata = lb.compute_log_likelihood(result(model, shuffled), model=model)
    expected = -0.5 * (Y - B.reshape(2, 200, 4) @ X.T) ** 2
    np.testing.assert_allclose(idata.log_likelihood["y"], expected)


def test_the_plot_goes_by_labels(model):
    pytest.importorskip("matplotlib")
    from matplotlib.figure import Figure

    results = {"first": result(model), "second": result(model, shuffled)}
    for panel in lb.plot_posteriors(results, var_names="b", ax=Figure().subplots(4)):
        assert panel.get_legend().get_texts()[1].get_text().endswith("(1.00×)")


def test_labels_that_are_not_the_models(model):
    own = posterior(result(model))
    with pytest.warns(UserWarning, match="'term' of 'b'.*matched by position"):
        np.testing.assert_array_equal(aligned(own.assign_coords(term=["I", "A"]), model)["b"], B)
    for unlabelled in (own.assign_coords(term=[0, 1]), own.drop_vars("term")):
        np.testing.assert_array_equal(aligned(unlabelled, model)["b"], B)
    np.testing.assert_array_equal(aligned(own.sortby("term").rename(term="t"), model)["b"], B)
    for other in (own.assign_coords(term=["age", "sex"]), own.sel(term=["age"])):
        with pytest.raises(ValueError, match="'term' of 'b'.*cannot be matched"):
            exact.robustify(inference_data({"posterior": other}), model)


@pytest.mark.parametrize(
    ("found", "expected"),
    [
        (pd.Index(["2", "1"]), (1, 2)),
        (pd.to_datetime(["2021", "2020"]), tuple(np.array(["2020", "2021"], "datetime64[D]"))),
        (pd.MultiIndex.from_tuples([("b", 1), ("a", 1)]), (("a", 1), ("b", 1))),
        (pd.CategoricalIndex(["b", "a"]), ("a", "b")),
    ],
)
def test_labels_of_any_type_are_matched(found, expected):
    np.testing.assert_array_equal(label_order(found, expected), [1, 0])


def test_replacing_stored_predictions_gets_a_warning(model):
    idata = result(model, lambda x: x.assign(mu=x["mu"] + 0.01), only="posterior")
    with pytest.warns(UserWarning, match="'mu' in idata.*predictions for other data"):
        exact.robustify(idata, model)
    with pytest.warns(UserWarning, match="'mu' in idata.*predictions for other data"):
        lb.adjust_posterior(idata, sample(model, 60), model=model)


@pytest.mark.parametrize("origin", ["robustify", "adjust_posterior", "sample_dp"])
def test_the_log_likelihood_of_corrected_draws_gets_a_warning(model, origin):
    corrected = {
        "robustify": lambda: exact.robustify(result(model), model),
        "adjust_posterior": lambda: lb.adjust_posterior(
            result(model), sample(model, 60), model=model
        ),
        "sample_dp": lambda: sample(model, correction="t"),
    }[origin]()
    with (
        pytest.warns(UserWarning, match="not comparable"),
        pytest.warns(UserWarning, match=f"corrected draws from lb.{origin}.*original draws"),
    ):
        lb.compute_log_likelihood(corrected, model=model)
    with pytest.raises(ValueError, match=f"lb.{origin}, so it is robust already"):
        exact.robustify(corrected, model)


def test_only_draws_that_are_no_posterior_get_advice_on_loo(model):
    for idata, expected in (result(model), False), (sample(model), True):
        with pytest.warns(UserWarning, match="not comparable") as caught:
            lb.compute_log_likelihood(idata, model=model)
        assert ["az.loo" in str(x.message) for x in caught] == [expected]
