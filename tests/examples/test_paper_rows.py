from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_lossbayes as lb
from examples.paper import (
    example1,
    example2,
    example3,
    extreme_scores,
    measures,
    quantile_regression,
    results,
    two_stages,
    validity,
    validity_plot,
)
from examples.paper.command import main
from examples.paper.study import Trial
from examples.paper.two_stages import Regression, effect_draws
from tests.support import UNCOMPILED, may_undercover

EXAMPLE1_A = ("y ~ x1 + x2 + x4", "d ~ u1 + x2 + x3")
EXAMPLE1_B = ("y ~ u1 + x2 + x4", "d ~ x1 + x2 + x3")
SCORE_ONLY = ("y ~ 1", "d ~ x1 + x2 + x3 + x4")

pytestmark = pytest.mark.filterwarnings("ignore:Poor overlap")


def run(study, setting, options, output, methods=()):
    chosen = ["--methods", *methods] if methods else []
    arguments = [*options.split(), "--replicates", "1", "--output", str(output), *chosen]
    main(replace(study, settings=[setting]), arguments)
    outcomes = results.read(output / f"{study.name}.jsonl")
    assert [outcome.refusal for outcome in outcomes.values()] == [None] * len(outcomes)
    return {key.method: outcome.record for key, outcome in outcomes.items()}


@pytest.mark.parametrize(
    ("study", "setting", "row", "formulas", "options"),
    [
        (example1, {"scenario": "A"}, "Method II", EXAMPLE1_A, {}),
        (example1, {"scenario": "B"}, "Method III", EXAMPLE1_B, {"alpha": 1, "sigma": 1}),
        (extreme_scores, {"scenario": "C"}, "Method III", SCORE_ONLY, {"alpha": 1, "sigma": 1}),
        (example3, {}, "Method II", SCORE_ONLY, {"modifiers": ["x1"]}),
        (example3, {}, "Method III", SCORE_ONLY, {"modifiers": ["x1"], "alpha": 5, "sigma": 1}),
    ],
)
def test_a_row_draws_what_ps_regression_does(study, setting, row, formulas, options, tmp_path):
    setting = setting | {"n": 100}
    record = run(study.STUDY, setting, "--draws 39", tmp_path, [row])[row]
    trial = Trial(study.STUDY, setting, 0, 39)
    idata = lb.causal.ps_regression(trial.data, *formulas, **trial.sampler_options, **options)
    assert record == pytest.approx(measures.posterior_record(idata.posterior["ate"]), abs=1e-5)


def test_the_jackknife_row_has_the_spread_of_ps_regression():
    """Their parameters are laid out differently, so the joint map gives other draws."""
    trial = Trial(example1.STUDY, {"scenario": "A", "n": 100}, 0, 39)
    regression = Regression(score=("u1", "x2", "x3"), confounders=("x1", "x2", "x4"))
    ours = effect_draws(trial, regression, correction="jackknife")
    options = trial.sampler_options | {"correction": "jackknife"}
    theirs = lb.causal.ps_regression(trial.data, *EXAMPLE1_A, **options).posterior["ate"]
    assert ours.std() == pytest.approx(float(theirs.std()), rel=1e-4)
    assert np.corrcoef(ours, theirs.values.ravel())[0, 1] > 0.95


def test_the_reused_model_forgets_the_last_data():
    first, second = (Trial(example1.STUDY, {"scenario": "A", "n": 100}, r, 5) for r in range(2))
    before, other, after = (
        two_stages.effect_draws(trial, example1.SCENARIOS["A"]) for trial in (first, second, first)
    )
    np.testing.assert_array_equal(before, after)
    assert (before != other).all()


@pytest.mark.parametrize(
    ("row", "options"),
    [("Gibbs", {"eta": 1}), ("Method I informative", {"priors": {"psi": pm.Normal.dist(1, 2)}})],
)
@may_undercover
def test_a_closed_form_is_what_the_packages_mcmc_samples(row, options):
    trial = Trial(example1.STUDY, {"scenario": "B", "n": 20}, 0, 4000)
    exact = example1.STUDY.rows[row].fit(trial)
    sd = (exact["upper"] - exact["lower"]) / (2 * stats.norm.ppf(0.975))
    sampler = (
        trial.sampler_options | UNCOMPILED | {"draws": 1000, "tune": 150, "var_names": ["ate"]}
    )
    idata = lb.causal.ps_regression(trial.data, *EXAMPLE1_B, method="gibbs", **sampler, **options)
    draws = idata.posterior["ate"].values
    # Three errors at 500 effective draws.
    assert draws.mean() == pytest.approx(exact["estimate"], abs=3 * sd / 500**0.5)
    assert draws.std() == pytest.approx(sd, rel=3 / 1000**0.5)


def test_the_informative_prior_pulls_by_its_share_of_the_precision(tmp_path):
    records = run(example1.STUDY, {"scenario": "C", "n": 20}, "--draws 39", tmp_path)
    flat, informed = records["Method I"], records["Method I informative"]
    grid = np.linspace(-20, 20, 40_001)
    sd = (flat["upper"] - flat["estimate"]) / stats.norm.ppf(0.975)
    density = stats.norm.pdf(grid, flat["estimate"], sd) * stats.norm.pdf(grid, 1, 2)
    assert informed["estimate"] == pytest.approx(np.average(grid, weights=density))


def test_the_extreme_score_script_runs(tmp_path):
    records = run(extreme_scores.STUDY, {"scenario": "A", "n": 500}, "--draws 39", tmp_path)
    assert records.keys() == extreme_scores.STUDY.rows.keys()
    # The paper's variance is 0.03.
    assert all(abs(record["estimate"]) < 4 * 0.03**0.5 for record in records.values())


def test_the_quantile_script_gives_intervals_of_the_asymptotic_length(tmp_path):
    records = run(quantile_regression.STUDY, {"n": 200}, "--draws 300", tmp_path)
    # The slope's variance is (π/2) / (n Var x). A sample's density of residuals is noisy.
    length = 2 * 1.96 * np.sqrt(np.pi / 2 / (200 * 8))
    assert len(records) == 3
    for record in records.values():
        assert length / 2 < record["slope_upper"] - record["slope_lower"] < 2 * length
        assert record["slope_estimate"] == pytest.approx(1, abs=length)


@pytest.mark.parametrize("variant", ["", "--authors-code"])
def test_the_lasso_script_runs(variant, tmp_path):
    records = run(example2.STUDY, {"n": 50}, f"--draws 5 {variant}", tmp_path)
    assert len(records) == 3
    assert all(x["lower"] < x["estimate"] < x["upper"] for x in records.values())


def test_a_refit_under_the_saved_atoms_gives_the_packages_draws():
    trial = Trial(example2.STUDY, {"n": 50}, 0, 10)
    idata = example2.fit_lasso(trial, alpha=2, scheme="stick_breaking", save_weights=True)
    atoms = idata.dp_draws["atoms_outcome"].values[0]
    effects = example2.effects_under_base(trial.data, idata, lambda rows: atoms)
    assert idata.sample_stats["score_dropped"].any()
    np.testing.assert_allclose(effects, idata.posterior["ate"].values[0], atol=1e-6)


def test_the_validity_plot_shows_the_saved_ranks(tmp_path):
    records = run(validity.STUDY, {"score": "right", "n": 100}, "--draws 19", tmp_path)
    *curves, _ = validity_plot.density_plot(tmp_path, 19).axes[0].lines
    peaks = {line.get_label(): line.get_xdata()[line.get_ydata().argmax()] for line in curves}
    assert peaks == pytest.approx({row: x["h"] for row, x in records.items()}, abs=0.05)
    validity_plot.main(["--draws", "19", "--output", str(tmp_path)])
    assert (tmp_path / "validity.png").exists()
    with pytest.raises(ValueError, match="no fits .* at --draws 20"):
        validity_plot.density_plot(tmp_path, 20)


def test_an_interval_from_few_draws_holds_95_percent():
    draws = np.random.default_rng(0).uniform(size=(1000, 39))
    masses = [x["upper"] - x["lower"] for x in map(measures.posterior_record, draws)]
    assert np.mean(masses) == pytest.approx(0.95, abs=4 * stats.sem(masses))
