"""The public function: its result, its one pm.sample, and its errors."""

import pickle
from dataclasses import replace

import numpy as np
import pymc as pm
import pytest

import pymc_lossbayes as lb
from pymc_lossbayes._compat import inference_data
from pymc_lossbayes.sampling.sample import draw
from tests.support import may_undercover

SHORT = {"draws": 500, "tune": 300, "chains": 1, "compute_convergence_checks": False}


def test_idata_shows_the_pull_of_a_tight_prior(find_eta, regression, line):
    design, y = line(2000)
    model = regression(design, y, prior_sd=0.01, eta=7)
    fit = find_eta(model=model, nuts_sampler="pymc", **SHORT)
    precision = 1e4 * np.eye(2) + 2 * fit.eta * design.T @ design
    mean = np.linalg.solve(precision, 2 * fit.eta * design.T @ y)
    z = (fit.idata.posterior["b"].values[0] - mean) @ np.linalg.cholesky(precision)
    assert mean[1] < 0.4
    np.testing.assert_allclose(z.mean(axis=0), 0, atol=4 / np.sqrt(250))
    np.testing.assert_allclose(z.std(axis=0), 1, atol=4 / np.sqrt(500))
    assert fit.idata.constant_data["y_eta"] == fit.eta
    assert model["y_eta"].get_value() == 7
    assert pickle.loads(pickle.dumps(fit)).eta == fit.eta


def test_stages_under_nutpie_and_their_adjustment(find_eta, staged):
    model, x, *_ = staged
    options = SHORT | {"draws": 5000, "nuts_sampler": "nutpie"}
    fit = find_eta(model=model, stages=["d", "y"], match=["ate"], **options)
    posterior, point = fit.idata.posterior, lb.find_minimum(model=model, stages=["d", "y"])
    assert set(posterior.data_vars) == {"g0", "g1", "b", "e", "ate"}
    assert posterior["e"].dims == ("chain", "draw", "row")
    for name in ("g0", "g1", "e"):
        np.testing.assert_allclose(posterior[name][0] - point[name], 0, atol=1e-6)
    b = posterior["b"].values
    np.testing.assert_allclose(posterior["ate"], b[..., 1] + b[..., 2] * x.mean())
    # Four standard errors. From seed to seed, the sd varies as if every seventh draw counted.
    assert posterior["ate"].values.std() == pytest.approx(
        fit.reference.posterior["ate"].values.std(), rel=4 / np.sqrt(2 * 5000 / 7)
    )

    adjusted = lb.adjust_posterior(fit.idata, fit.reference, model=model).posterior
    np.testing.assert_array_equal(adjusted["g1"], posterior["g1"])
    goal = fit.reference.posterior["b"].values.reshape(-1, 4)
    np.testing.assert_allclose(np.cov(adjusted["b"].values[0].T), np.cov(goal.T))


@pytest.fixture
def sampler(monkeypatch):
    """In place of pm.sample: it records its calls, and every draw diverges."""
    calls = []

    def sample(**options):
        calls.append(options)
        result = lb.sample_dp(20, model=options["model"], progressbar=False)
        stats = result.sample_stats["converged"].to_dataset(name="diverging")
        posterior = result.posterior["b"].to_dataset()
        return inference_data({"posterior": posterior, "sample_stats": stats})

    monkeypatch.setattr(pm, "sample", sample)
    return calls


def test_one_sampler_call_gets_the_options(sampler, find_eta, regression, line):
    with regression(*line(50)) as model:
        pm.Deterministic("total", model["b"].sum())
        with pytest.warns(UserWarning, match="80 divergences"):
            fit = find_eta(draws=9, target_accept=0.9, initvals={"b": [1, 2]}, var_names=["total"])
    (options,) = sampler
    assert (options["draws"], options["target_accept"]) == (9, 0.9)
    np.testing.assert_array_equal(options["initvals"]["b"], [1, 2])
    assert list(fit.idata.posterior.data_vars) == ["total"]


def test_a_deterministic_reads_the_chosen_eta(sampler, find_eta, regression, line):
    with regression(*line(50), eta=7) as model:
        pm.Deterministic("scaled", model["b"] * model["y_eta"])
        with pytest.warns(UserWarning, match="divergences"):
            fit = find_eta(draws=9)
    posterior = fit.idata.posterior
    np.testing.assert_allclose(posterior["scaled"], fit.eta * posterior["b"].values)


def test_ctrl_c_in_the_reference_stops_the_calibration(monkeypatch, find_eta, regression, line):
    def interrupted(fitted, reading, plan):
        return draw(fitted, reading, replace(plan, draws=plan.draws // 2))

    monkeypatch.setattr("pymc_lossbayes.calibration.from_minimum.draw", interrupted)
    with pytest.raises(KeyboardInterrupt):
        find_eta(model=regression(*line(50)))


def test_ctrl_c_leaves_the_model_as_it_was(monkeypatch, find_eta, regression, line):
    def interrupt(**options):
        raise KeyboardInterrupt

    monkeypatch.setattr(pm, "sample", interrupt)
    model = regression(*line(50), eta=3)
    before = dict(model.named_vars)
    with pytest.raises(KeyboardInterrupt):
        find_eta(model=model, draws=10)
    assert model["y_eta"].get_value() == 3
    assert model.named_vars == before


@pytest.mark.filterwarnings("ignore:safe_bayes chose the top")
@pytest.mark.parametrize("method", ["dp", "information", "magnitude", "coverage", "safe_bayes"])
def test_every_method_prints_plots_and_repeats(method, find_eta, line, capsys):
    design, y = line(100)
    with pm.Model("outer", coords={"term": ["one", "age"]}):
        x = pm.Data("x", design[:7])
        b = pm.Normal("b", 0, 3, dims="term")
        lb.LossLikelihood("y", lb.losses.squared, x @ b, observed=pm.Data("seen", y[:7]))
        pm.set_data({"x": design, "seen": y})
        fit, again = find_eta(method, progressbar=True), find_eta(method)
    assert "Calibrating" in capsys.readouterr().err
    assert fit.eta == again.eta
    assert fit.eta in fit.history["eta"].to_numpy()
    assert fit.idata is None
    assert list(fit.widths.columns) == ["outer::b[one]", "outer::b[age]"]
    sd = np.sqrt(np.diag(np.linalg.inv(2 * fit.eta * design.T @ design)))
    np.testing.assert_allclose(fit.widths.loc[fit.eta], 3.92 * sd, rtol=0.06)
    lines = repr(fit).splitlines()
    assert (lines[0], len(lines)) == (f"eta = {fit.eta:.4g} (method {method!r})", 4)
    axes = lb.plot_calibration(fit)
    assert axes[1].get_title() == "outer::b[age]"
    axes[0].figure.clear()


def test_a_given_reference_sets_eta(find_eta, regression, line):
    model = regression(*line(200))
    fit = find_eta(model=model)
    wider = inference_data({"posterior": 3 * fit.reference.posterior["b"].to_dataset()})
    assert find_eta(model=model, reference=wider).eta == pytest.approx(fit.eta / 9, rel=0.06)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "bayes"}, "method must be one of 'dp'"),
        ({"prob": 0.9}, "prob belongs to method='coverage'"),
        ({"method": "coverage", "max_eta": 1}, "max_eta belongs to method='safe_bayes'"),
        ({"method": "coverage", "prob": 95}, "prob must lie between 0 and 1"),
        ({"method": "coverage", "resamples": 19}, "resamples must be a whole number, at least 20"),
        ({"method": "safe_bayes", "max_eta": 0}, "max_eta must be a finite number above 0"),
        ({"match": ["c"]}, "match names 'c'"),
        ({"match": []}, "match is empty"),
        ({"step": 1}, "does not take step"),
        ({"draws": 5, "correction": "jackknife"}, "does not take correction.*reference="),
        ({"name": "z"}, "name names 'z'"),
        ({"method": "posterior", "stages": ["y"]}, "stages does not combine"),
        ({"tune": 5}, "tune would be ignored"),
        ({"draws": 5, "var_names": ["c"]}, "var_names names 'c'"),
    ],
)
def test_bad_options(options, message, find_eta, regression, line):
    with pytest.raises(ValueError, match=message):
        find_eta(model=regression(*line(50)), **options)


def test_bad_models(find_eta, regression, line, staged):
    design, y = line(50)
    with pm.Model():
        pm.Normal("y", pm.Normal("m"), observed=y)
        lb.LossLikelihood("z", lb.losses.squared, pm.Normal("k"), observed=y)
        with pytest.raises(ValueError, match=r"several terms.*stages=.*'posterior'"):
            find_eta("dp")
        with pytest.raises(ValueError, match="stages must end with the loss term"):
            find_eta(stages=["z", "y"])
        assert list(find_eta(stages=["y", "z"]).mismatch.index) == ["k"]
    with pm.Model():
        m = pm.Uniform("m", -9, pm.HalfNormal("top", 9))
        lb.LossLikelihood("y", lb.losses.squared, m, observed=y)
        with pytest.raises(ValueError, match="support of 'm' depends on 'top'"):
            find_eta("dp")
    with pm.Model():
        a = pm.Normal("a")
        with pm.Model("inner"):
            lb.LossLikelihood("y", lb.losses.squared, a + pm.Normal("b") * design[:, 1], observed=y)
            with pytest.raises(ValueError, match=r"'a'.*nested model"):
                find_eta()
        assert list(find_eta().mismatch.index) == ["a", "inner::b"]
    with pytest.raises(ValueError, match="'g1', which is constant in the Gibbs posterior"):
        find_eta(model=staged[0], stages=["d", "y"], match=["g1"])
    with pytest.raises(ValueError, match="the same under all weights"):
        find_eta(model=regression(design, design @ [1, 2]))


@may_undercover
def test_bad_references(find_eta, regression, line, staged):
    design, y = line(50)
    model = regression(design, y)

    def reference(model, draws=50, **options):
        return lb.sample_dp(draws, model=model, random_seed=0, progressbar=False, **options)

    clusters = np.arange(50) // 2
    cases = {
        "no draws of 'b'": {"reference": reference(staged[0], var_names=["ate"])},
        "holds 'g0', which the model": {"reference": reference(staged[0], var_names=["b", "g0"])},
        r"shape \(1,\) in reference": {"reference": reference(regression(design[:, :1], y))},
        "8 draws, too few for a covariance": {"reference": reference(model, 2)},
        "cluster was given, but reference was made without": {
            "reference": reference(model),
            "cluster": clusters,
        },
        "same cluster=": {"reference": reference(model, cluster=clusters), "method": "magnitude"},
    }
    for message, options in cases.items():
        with pytest.raises(ValueError, match=message):
            find_eta(model=model, **options)
    with pytest.warns(UserWarning, match="priors will count twice"):
        find_eta(model=model, reference=reference(model, 500, prior_weight=1))
    with pytest.warns(UserWarning, match="made without stages"):
        find_eta(
            model=staged[0],
            stages=["d", "y"],
            match=["ate"],
            reference=reference(staged[0], var_names=["ate"]),
        )
    with pytest.raises(TypeError, match="reference must be InferenceData"):
        find_eta(model=model, reference={"b": y})
