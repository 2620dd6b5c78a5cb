import importlib
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from threadpoolctl import threadpool_info

from examples.paper import comparators, generators, measures, results
from examples.paper.command import main
from examples.paper.published import Published
from examples.paper.study import Row, Study, Trial

SCRIPTS = ["validity", "quantile_regression", "example1", "example2", "example3", "extreme_scores"]


def study_of(script):
    return importlib.import_module(f"examples.paper.{script}").STUDY


def sample_mean(trial):
    mean = trial.data["y"].mean()
    return measures.interval_record(mean, mean - 1, mean + 1)


def toy_study(**rows):
    return Study(
        name="toy",
        title="Toy",
        settings=[{"n": 4}, {"n": 9}],
        simulate=lambda rng, n: pd.DataFrame({"y": rng.normal(size=n)}),
        simulate_as_authors=lambda rng, n: pd.DataFrame({"y": rng.normal(100, size=n)}),
        rows=rows,
        measures=measures.moments_and_coverage(truth=0.0),
        published=Published(1000, {"Mean": {"a": "0.0 7.0", "far": "0.5 -"}}, quoted=("far",)),
    )


@pytest.fixture
def run(tmp_path):
    def run_study(study, options, output=tmp_path):
        main(study, [*options.split(), "--output", str(output)])
        return results.read(output / f"{study.name}.jsonl")

    return run_study


@pytest.fixture
def calls():
    return []


@pytest.fixture
def spy(calls):
    def fit(trial):
        calls.append((trial.replicate, trial.setting["n"]))
        return sample_mean(trial)

    return fit


def line_of(table, start):
    return next(line for line in table.splitlines() if line.startswith(start))


def test_runs_replicate_by_replicate_and_never_twice(run, spy, calls):
    study = toy_study(a=Row(spy))
    run(study, "--replicates 2")
    run(study, "--replicates 3")
    run(study, "--replicates 9 --table-only")
    assert calls == [(replicate, n) for replicate in range(3) for n in (4, 9)]


def test_a_line_cut_short_is_run_again(run, spy, calls, tmp_path):
    study = toy_study(a=Row(spy))
    run(study, "--replicates 1")
    path = tmp_path / "toy.jsonl"
    path.write_text(path.read_text()[:-20])
    assert len(run(study, "--replicates 1")) == 2
    assert calls == [(0, 4), (0, 9), (0, 9)]


def test_rows_run_apart_see_the_same_data_and_replicates_do_not(run):
    def vandal(trial):
        data = trial.data
        data["y"] = 0.0
        return sample_mean(trial)

    study = toy_study(a=Row(vandal), b=Row(sample_mean))
    assert {key.method for key in run(study, "--replicates 3 --methods a")} == {"a"}
    saved = run(study, "--replicates 3 --methods b --draws 7")
    a, b = ([fit.record["estimate"] for key, fit in saved.items() if key.method == m] for m in "ab")
    assert a == b
    assert len(set(a)) == 6


@pytest.mark.parametrize(
    ("uses_draws", "option", "shown"),
    [(True, "--draws 7", 0), (False, "--draws 7", 2), (False, "--authors-code", 0)],
)
def test_other_draws_and_variants_do_not_mix(run, capsys, uses_draws, option, shown):
    study = toy_study(a=Row(sample_mean, uses_draws=uses_draws))
    run(study, f"--replicates 2 {option}")
    capsys.readouterr()
    run(study, "--replicates 2 --table-only")
    assert f"| a | {shown} (0) | {shown} (0) |" in capsys.readouterr().out


def test_authors_code_changes_the_generator(run):
    saved = run(toy_study(a=Row(sample_mean)), "--replicates 1 --authors-code")
    assert min(fit.record["estimate"] for fit in saved.values()) > 90


def test_a_row_can_be_limited_to_some_settings(run, spy, calls):
    run(toy_study(a=Row(spy, only={"n": 9})), "--replicates 1")
    assert calls == [(0, 9)]


def test_refusals_and_warnings_are_counted(run, capsys):
    def picky(trial):
        if trial.replicate == 0:
            raise ValueError("separated")
        if trial.replicate == 1 and trial.setting["n"] == 4:
            return measures.posterior_record([1.0, np.float64(0) / 0])
        return measures.interval_record(5, 4, 6)

    run(toy_study(a=Row(picky)), "--replicates 4")
    table = capsys.readouterr().out
    assert "| a | 4 (2) | 4 (1) |" in table
    assert "a: 3 refused, most often `ValueError: separated`" in table
    assert "a: 1 warning(s), most often `RuntimeWarning: invalid value" in table
    assert line_of(table, "| a |").startswith("| a | 5.000 ± 0.000")


def test_any_other_error_stops_the_run(run):
    with pytest.raises(KeyError, match="absent"):
        run(toy_study(a=Row(lambda trial: trial.data["absent"])), "--replicates 1")


def test_workers_have_one_thread_and_give_the_same_results(run, tmp_path):
    def fit(trial):
        threads = max((pool["num_threads"] for pool in threadpool_info()), default=1)
        return {"estimate": trial.data["y"].mean(), "lower": trial.seed, "upper": threads}

    serial, parallel = (
        {
            key: outcome.record
            for key, outcome in run(
                toy_study(a=Row(fit)), f"--replicates 3 --cores {cores}", tmp_path / str(cores)
            ).items()
        }
        for cores in (1, 2)
    )
    assert serial == parallel
    assert {record["upper"] for record in parallel.values()} == {1}


@pytest.mark.parametrize("options", ["--replicates 0", "--cores -1", "--draws x", "--methods c"])
def test_bad_options_are_named(run, capsys, options):
    with pytest.raises(SystemExit):
        run(toy_study(a=Row(sample_mean)), options)
    assert f"argument {options.split()[0]}" in capsys.readouterr().err


def test_the_table_marks_only_what_is_off_and_labels_quoted_rows(run, capsys):
    run(toy_study(a=Row(sample_mean)), "--replicates 20")
    table = capsys.readouterr().out
    _, near, far = line_of(table, "| a |").strip("| ").split(" | ")
    assert near.endswith("[0.0]")
    assert far.endswith("[7.0] †")
    assert "| far (quoted from the paper) | – [0.5] | – |" in table


@pytest.mark.parametrize(
    ("published", "replicates", "off"),
    [
        ("0.350", 10**9, True),
        ("0.350", 100, False),  # 3 √(0.1² + 0.1²) = 0.426
        ("0.450", 100, True),
        ("0.31", 10**9, True),
        ("0.3", 10**9, False),
    ],
)
def test_a_gap_allows_for_the_papers_error_and_rounding(published, replicates, off):
    records = pd.DataFrame({"estimate": [-1.0, 1.0] * 50})
    mean = measures.moments_and_coverage(truth=0.0)["Mean"]
    assert mean.cell(records, published, replicates) == ("0.000 ± 0.101", off)


@pytest.mark.parametrize(
    ("name", "value", "error"),
    # Normal theory for 10,000 estimates of sd 2: σ/√R, σ/√(2R), σ²√(2/R) and √(pq/R).
    [("Bias", 0, 0.02), ("RMSE", 2, 0.01414), ("Variance", 4, 0.0566), ("Coverage, %", 50, 0.5)],
)
def test_measures_and_their_errors_match_normal_theory(name, value, error):
    estimates = np.random.default_rng(0).normal(3, 2, 10_000)
    half = 2 * stats.norm.ppf(0.75)
    records = pd.DataFrame(measures.interval_record(estimates, estimates - half, estimates + half))
    measure = (measures.moments_and_coverage(3.0) | measures.errors_and_coverage(3.0))[name]
    ours, our_error = map(float, measure.cell(records, None, 1000).text.split(" ± "))
    assert ours == pytest.approx(value, abs=4 * error)
    assert our_error == pytest.approx(error, rel=0.1)


def test_joint_coverage_needs_every_interval():
    wide, high = np.linspace(-5, 5, 50), np.linspace(4, 5, 50)
    records = pd.DataFrame(
        measures.posterior_record(a, prefix="a_") | measures.posterior_record(b, prefix="b_")
        for a, b in [(wide, wide), (wide, high), (high, wide), (high, high)]
    )
    assert measures.Coverage({"a_": 0, "b_": 0}).cell(records, None, 1).text.startswith("25.0")


@pytest.mark.parametrize(("sd", "off"), [(1.0, False), (0.5, True)])
def test_ranks_are_uniform_only_for_a_valid_posterior(sd, off):
    rng = np.random.default_rng(0)
    ranks = [measures.rank_record(rng.normal(0, sd, 5), rng.normal(), rng) for _ in range(1000)]
    assert measures.Uniformity().cell(pd.DataFrame(ranks), "0.5", 1000).off == off


@pytest.mark.parametrize("script", SCRIPTS)
def test_each_study_fits_its_published_table(script, run, capsys):
    study = study_of(script)
    assert study.published.figures.keys() == study.measures.keys()
    for rows in study.published.figures.values():
        assert {len(line.split()) for line in rows.values()} == {len(study.settings)}
    for setting in study.settings:
        assert len(Trial(study, setting, 0, 1).data) == setting["n"]
    run(study, "--replicates 1 --table-only")
    assert study.title in capsys.readouterr().out


def assert_coefficients(fit, expected):
    np.testing.assert_array_less(np.abs(fit.params - expected), 4 * fit.bse)


EXAMPLE3_SCORE = ("x1 + x2 + x3 + x4", [0, 0.3, 0.9, -1.25, 1.5])
EXAMPLE3_OUTCOME = "d + d:x1 + x1 + x2 + x3 + x4 + I(x1**2) + x2:x4 + x3:x4"
EXAMPLE3_SLOPES = [1, 2, 1, 1, 1, 1, 0.25, 0.75, 0.75]


@pytest.mark.parametrize(
    ("generator", "options", "means", "score", "outcome"),
    [
        (
            generators.example1,
            {},
            [0, 0, 0, 0],
            ("I(abs(x1) / 0.60281) + x2 + x3", [0, 0.4, 0.4, 0.8]),
            ("d + u1 + x2 + x4", [0, 1, -1, -1, -1]),
        ),
        (
            generators.example2,
            {},
            [0, 0, 0, 0],
            ("x1 + x2 + x5 + x2:x5 + x1:x2", [0, 0.45, 0.9, -0.4, 1.3, 1.8]),
            (
                "d + x1 + x3 + x4 + x7 + x3:x4 + I(x7**2) + x1:x3",
                [0, 1, 0.5, 1, -0.1, -0.2, 1.5, 0.6, 1.2],
            ),
        ),
        (
            generators.example3,
            {},
            [1, -0.5, 1, -0.5],
            EXAMPLE3_SCORE,
            (EXAMPLE3_OUTCOME, [10, *EXAMPLE3_SLOPES]),
        ),
        (
            generators.example3,
            {"authors_code": True},
            [1, 1, -1, -1],
            EXAMPLE3_SCORE,
            (EXAMPLE3_OUTCOME, [0, *EXAMPLE3_SLOPES]),
        ),
        (
            generators.extreme_scores,
            {"scenario": "B"},
            [1, 1, -1, -1],
            ("x1 + x2 + x3 + x4", [0.5, 0.5, 0.75, 1, 1]),
            ("d + x1 + x2 + x3 + x4 + x3:x4", [0, 0, 0.25, 0.25, 0.25, 0.25, 1.5]),
        ),
    ],
)
def test_regressions_recover_the_papers_equations(generator, options, means, score, outcome):
    n = 20_000
    data = generator(np.random.default_rng(0), n, **options)
    np.testing.assert_allclose(data[["x1", "x2", "x3", "x4"]].mean(), means, atol=4 / n**0.5)
    assert_coefficients(smf.logit(f"d ~ {score[0]}", data).fit(disp=False), score[1])
    fit = smf.ols(f"y ~ {outcome[0]}", data).fit()
    assert_coefficients(fit, outcome[1])
    assert fit.scale == pytest.approx(1, abs=4 * (2 / n) ** 0.5)


def test_example2_has_equal_correlations():
    x = generators.example2(np.random.default_rng(0), 20_000).filter(regex=r"^x")
    np.testing.assert_allclose(x.cov(), 0.1 + 0.9 * np.eye(20), atol=4 * (2 / len(x)) ** 0.5)


@pytest.mark.parametrize(("authors_code", "freedom", "sd"), [(False, 4, 1), (True, 2, 2)])
def test_quantile_regression_data(authors_code, freedom, sd):
    data = generators.quantile_regression(np.random.default_rng(0), 5000, authors_code=authors_code)
    assert stats.kstest(data["x"] + 2, stats.chi2(freedom).cdf).pvalue > 1e-3
    assert stats.kstest((data["y"] - 2 - data["x"]) / sd, "norm").pvalue > 1e-3


def test_validity_data_carry_an_effect_drawn_from_the_prior():
    rng = np.random.default_rng(0)
    frames = [generators.validity(rng, 200) for _ in range(200)]
    effects = [data.attrs["effect"] for data in frames]
    assert stats.kstest(effects, stats.norm(1, 100).cdf).pvalue > 1e-3
    fit = smf.ols("y ~ d + u1 + x2 + x4", frames[0]).fit()
    assert fit.params["d"] == pytest.approx(effects[0], abs=4 * fit.bse["d"])


def test_bayes_or_is_the_flat_prior_posterior(run):
    study = replace(study_of("extreme_scores"), settings=[{"scenario": "C", "n": 30}])
    (outcome,) = run(study, "--replicates 1 --methods Bayes-OR").values()
    data = Trial(study, study.settings[0], 0, 1).data
    design = np.column_stack(
        [data[["d", "x1", "x2", "x3", "x4"]], data["x3"] * data["x4"], np.ones(30)]
    )
    coefficients, (squares,), *_ = np.linalg.lstsq(design, data["y"])
    scale = np.sqrt(squares / 23 * np.linalg.inv(design.T @ design)[0, 0])
    expected = stats.t(23, coefficients[0], scale).ppf([0.5, 0.025, 0.975])
    np.testing.assert_allclose(list(outcome.record.values()), expected)


@pytest.mark.parametrize(
    ("package", "fit"),
    [("stochtree", comparators.causal_forest), ("doubleml", comparators.double_ml_best)],
)
def test_a_missing_comparator_names_its_dependency_group(monkeypatch, package, fit):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=f"{package}.*`comparators` dependency group"):
        fit(Trial(study_of("example3"), {"n": 200}, 0, 1))
