"""The two-stage draws, against statsmodels and R."""

import logging
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import arviz as az
import formulaic
import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import pymc_lossbayes as lb
from examples.paper import generators


def draws(idata, name="ate", group="posterior"):
    return idata[group][name].to_numpy()[0]


def scores(design, d, weights):
    family = sm.families.Binomial()
    return sm.GLM(d, design, family, var_weights=len(d) * weights).fit(tol=1e-12).fittedvalues


def by_statsmodels(data, weights, modifiers=()):
    """The three effects of the default formulas."""
    d, y = data.d.to_numpy(), data.y.to_numpy()
    z, x, m = (
        np.column_stack([np.ones(len(d)), data[list(names)]])
        for names in (["x1", "x2", "x4"], ["u1", "x2", "x3"], modifiers)
    )
    design = np.hstack([d[:, None] * m, scores(x, d, weights)[:, None] * m, z])
    fit = sm.WLS(y, design, weights).fit()
    effect = m @ fit.params[: m.shape[1]]
    ate = weights @ effect
    return ate, np.average(effect, weights=weights * d), 100 * ate / (weights @ (y - d * effect))


def effects(idata):
    return np.column_stack([draws(idata, name) for name in ("ate", "att", "percent_change")])


def test_nhefs_meets_r_and_each_draw_is_two_statsmodels_fits(regress, nhefs):
    formulas = f"wt82_71 ~ {nhefs.confounders}", f"qsmk ~ {nhefs.confounders}"
    idata = regress(nhefs.data, *formulas, draws=4000, save_weights=True)
    ate, error = draws(idata), 0.461 * np.sqrt(2 / 4000)  # R 4.2; both sides have 4,000 draws.
    assert ate.mean() == pytest.approx(3.449, abs=3 * error)
    assert ate.std() == pytest.approx(0.461, abs=3 * error / np.sqrt(2))

    design = np.asarray(formulaic.model_matrix(nhefs.confounders, nhefs.data), float)
    d, y = (nhefs.data[name].to_numpy(float) for name in ("qsmk", "wt82_71"))
    for ours, weights in zip(ate[:5], draws(idata, "weights", "dp_draws"), strict=False):
        regressors = np.column_stack([d, scores(design, d, weights), design])
        assert ours == pytest.approx(sm.WLS(y, regressors, weights).fit().params[0], abs=1e-5)
    at_fit = np.column_stack([d, idata.constant_data["score"], design])
    assert sm.OLS(y, at_fit).fit().params[0] == pytest.approx(3.46149, abs=1e-5)  # R 4.2


@pytest.mark.parametrize("modifiers", [[], ["x1", "x3"]])
def test_effects_are_averaged_under_the_draws_own_weights(regress, data, modifiers):
    idata = regress(data, modifiers=modifiers, save_weights=True)
    expected = [by_statsmodels(data, w, modifiers) for w in draws(idata, "weights", "dp_draws")]
    assert_allclose(effects(idata), expected, rtol=1e-5)
    assert idata.posterior.attrs["solver"] == "newton, least_squares"


@pytest.mark.parametrize("scheme", ["exact", "stick_breaking", "polya_urn"])
def test_atoms_are_rows_with_another_outcome(regress, data, scheme):
    idata = regress(data, modifiers="x1", alpha=20, scheme=scheme, draws=2, save_weights=True)
    names = ("weights", "atom_weights", "atom_rows", "atoms_outcome")
    saved = (draws(idata, name, "dp_draws") for name in names)
    for ours, weights, extra, rows, y in zip(effects(idata), *saved, strict=True):
        both = data.iloc[np.r_[np.arange(len(data)), rows]].assign(y=np.r_[data.y, y])
        assert_allclose(ours, by_statsmodels(both, np.r_[weights, extra], ["x1"]), rtol=1e-5)


@pytest.mark.parametrize("sigma", [None, 3.0])
def test_the_base_measure_lies_around_the_fit(regress, data, sigma):
    idata = regress(data, alpha=50, sigma=sigma, draws=20, save_weights=True)
    design = np.column_stack([data[["d", "x1", "x2", "x4"]], idata.constant_data["score"]])
    fit = sm.OLS(data.y.to_numpy(), sm.add_constant(design)).fit()
    rows, y, weights = (
        draws(idata, name, "dp_draws") for name in ("atom_rows", "atoms_outcome", "atom_weights")
    )
    assert idata.posterior.attrs["sigma"] == pytest.approx(sigma or np.sqrt(fit.scale))
    noise = (y - fit.fittedvalues[rows])[weights > 0] / idata.posterior.attrs["sigma"]
    assert_allclose([noise.mean(), noise.std()], [0, 1], atol=4 / np.sqrt(len(noise)))


def test_the_base_measure_at_a_prior_draw(regress, data):
    tight = pm.Normal.dist(0, 1e-6)
    priors = {"beta": tight, "x1": pm.Normal.dist(2, 1e-6), "phi": tight}
    priors["psi"] = pm.Normal.dist([7.0], 1e-6)
    idata = regress(data, alpha=5, base_at="prior", priors=priors, sigma=1e-6, save_weights=True)
    rows, y = (draws(idata, name, "dp_draws") for name in ("atom_rows", "atoms_outcome"))
    assert_allclose(y, (7 * data.d + 2 * data.x1).to_numpy()[rows], atol=1e-4)


@pytest.mark.parametrize("alpha", [0, 10])
@pytest.mark.parametrize(("shift", "scale"), [(1e6, 1), (0, 1e-8), (0, 1e8)])
def test_the_effect_ignores_a_shift_and_follows_a_scale(regress, data, alpha, shift, scale):
    moved = regress(data.assign(y=shift + scale * data.y), alpha=alpha, modifiers=["x1"])
    assert_allclose(draws(moved) / scale, draws(regress(data, alpha=alpha, modifiers=["x1"])), 1e-5)


def test_a_year_and_its_square(regress, data):
    formulas = "y ~ t + I(t**2)", "d ~ t + I(t**2) + x3"
    centred = data.assign(t=np.round(3 * data.x2))
    years = centred.assign(t=centred.t + 2000)
    assert_allclose(draws(regress(years, *formulas)), draws(regress(centred, *formulas)), 1e-5)


def test_the_jackknife_goes_through_both_stages(regress, data):
    data, n = data[:60], 60
    left_out = [by_statsmodels(data, w / (n - 1), ["x1"])[:2] for w in 1 - np.eye(n)]
    idata = regress(data, modifiers=["x1"], correction="jackknife", draws=50)
    expected = np.sqrt((n - 1) * np.var(left_out, axis=0))
    assert_allclose(effects(idata)[:, :2].std(axis=0, ddof=1), expected, rtol=1e-4)


def test_clusters_by_name_or_by_label_survive_dropped_rows(regress, data):
    data = data.assign(site=[f"s{row // 4}" for row in range(200)], y=data.y.mask(data.index < 3))
    named, labelled = (
        regress(data, cluster=cluster, missing="drop", save_weights=True)
        for cluster in ("site", data.site)
    )
    weights = draws(named, "weights", "dp_draws")
    assert_allclose(weights[:, 1:5], weights[:, [1, 1, 1, 1]])
    assert (weights[:, 0] != weights[:, 1]).all()
    assert_allclose(draws(named), draws(labelled))


@pytest.mark.parametrize("treatment", ["d ~ 1", "d ~ high"])
def test_a_score_that_the_confounders_span_is_left_out(regress, data, treatment):
    data = data.assign(high=(data.x2 > 0) * 1.0)
    idata = regress(data, "y ~ high", treatment, save_weights=True)
    design = sm.add_constant(data[["d", "high"]])
    fits = [sm.WLS(data.y, design, w).fit() for w in draws(idata, "weights", "dp_draws")]
    assert_allclose(draws(idata), [fit.params["d"] for fit in fits])
    assert "score aliased" in idata.posterior.attrs["account"]


def test_extreme_scores_warn_with_counts(regress):
    data = generators.extreme_scores(np.random.default_rng(0), 500, "C")
    fitted = scores(sm.add_constant(data.iloc[:, :4]), data.d, np.full(500, 1 / 500))
    counts = f"{(fitted < 0.01).sum()} are below 0.01 and {(fitted > 0.99).sum()} above"
    with pytest.warns(UserWarning, match=f"Poor overlap.*{counts}") as caught:
        idata = regress(data, "y ~ 1", "d ~ .", draws=100)
    assert idata.sample_stats["converged"].all()
    assert caught[0].filename.endswith("conftest.py")


def test_the_account_and_the_summary(regress, data, caplog):
    with caplog.at_level(logging.INFO, "pymc"), pm.Model() as outer:
        idata = regress(data, modifiers=["x1"], chains=4, draws=100)
    assert not outer.named_vars
    account = f"200 rows, {data.d.sum()} treated ('d' = 1); score: logistic"
    assert sum(account in message for message in caplog.messages) == 1
    table = az.summary(idata)
    assert table.notna().all(axis=None)
    assert {"ate", "psi[d:x1]", "phi[score]", "beta[x4]", "gamma[u1]"} <= set(table.index)


def test_an_executor_gives_the_same_draws(regress, data):
    with ThreadPoolExecutor(2) as executor:
        pooled = regress(data, executor=executor, cores=None, var_names="ate")
    assert list(pooled.posterior.data_vars) == ["ate"]
    assert_allclose(draws(pooled), draws(regress(data)))


NORMAL = pm.Normal.dist()
AT_PRIOR = {"alpha": 1, "base_at": "prior"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "mcmc"}, "method must be"),
        ({"eta": 1}, "eta does not combine with method='dp'"),
        ({"priors": {"psi": NORMAL}}, "priors are not used"),
        ({"sigma": 1}, "sigma only affects the base measure"),
        ({"base_at": "prior"}, "needs alpha above 0"),
        ({"alpha": 1, "sigma": 0}, "sigma must be"),
        ({"stages": ["y"]}, "no option 'stages'"),
        ({"tune": 10}, "no option 'tune'"),
        ({"method": "gibbs", "alpha": 1}, "no option 'alpha'"),
        ({"method": "gibbs", "eta": 1, "cluster": "x1"}, "cluster affects .* fixed eta"),
        ({"method": "gibbs", "eta": -1}, "eta must be"),
        (AT_PRIOR | {"priors": {"beta": NORMAL, "d": NORMAL}}, "'score' has none"),
        (AT_PRIOR | {"priors": {"x9": NORMAL}}, "'x9', which names no coefficient"),
        (AT_PRIOR | {"priors": {"psi": 1.0}}, "must be a continuous distribution"),
        (AT_PRIOR | {"priors": {"beta": pm.Normal.dist(shape=2)}}, r"has shape \(2,\)"),
        ({"propensity": "probit"}, "propensity must be"),
        ({"propensity": "lasso", "smooth": ["x1"]}, "smooth combines only"),
        ({"missing": "ignore"}, "missing must be"),
        ({"cluster": [1, 2]}, "a label for each of the 200 rows"),
    ],
)
def test_options_that_do_not_combine(regress, data, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        regress(data, **options)


def test_slow_libraries_are_imported_only_inside_functions():
    slow = re.compile(r"^(import|from) (arviz|formulaic|matplotlib|narwhals|sklearn)", re.MULTILINE)
    sources = list(Path(lb.__file__).parent.rglob("*.py"))
    assert sources
    assert [path.name for path in sources if slow.search(path.read_text("utf-8"))] == []
