import contextlib
import itertools
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from pymc_lossbayes._compat import inference_data
from pymc_lossbayes.validity import check_validity
from tests.forking import share_all_work


def simulate(rng):
    mu = rng.normal()
    return rng.normal(mu), {"mu": mu}


def conjugate(width=1.0, shift=0.0, draws=100):
    """The exact posterior is N(y / 2, 1 / 2); the shift is in its sds."""
    return lambda y, rng: {"mu": y / 2 + np.sqrt(0.5) * rng.normal(shift, width, draws)}


def check(simulate=simulate, infer=None, **options):
    options = {"replicates": 500, "random_seed": 1, "cores": 1, "progressbar": False} | options
    return check_validity(simulate, infer or conjugate(), **options)


@pytest.mark.parametrize(
    ("width", "shift", "verdict"),
    [
        (1, 0, "passes"),
        (0.7, 0, "too narrow"),
        (0.01, 0, "too narrow"),
        (1.4, 0, "too wide"),
        (1, 0.4, "shifted up"),
        (1, -0.4, "shifted down"),
        (1, 10, "shifted up"),
        (0.6, 0.4, "shifted up and too narrow"),
        (2, -0.5, "shifted down and too wide"),
    ],
)
def test_the_summary_names_the_fault(width, shift, verdict):
    report = check(infer=conjugate(width, shift))
    assert report.summary().at["mu", "verdict"] == verdict
    assert verdict in repr(report)
    assert (report.ks_pvalue["mu"] > 0.05) == (verdict == "passes")


def test_coverage_matches_the_closed_form():
    report = check(infer=conjugate(width=0.5, draws=1000), replicates=2000)
    expected = 2 * stats.norm.cdf(0.5 * stats.norm.ppf(0.95)) - 1
    assert report.coverage(0.9)["mu"] == pytest.approx(expected, abs=3 * np.sqrt(0.25 / 2000))


@pytest.mark.parametrize("distribution", [stats.norm(), stats.bernoulli(0.3)], ids=["real", "tied"])
def test_an_exact_posterior_is_rejected_at_the_nominal_rate_with_few_draws(distribution):
    # Each of the 1,000 elements is an independent check, of a posterior that is the prior.
    report = check(
        lambda rng: (None, {"x": distribution.rvs(1000, random_state=rng)}),
        lambda _, rng: {"x": distribution.rvs((5, 1000), random_state=rng)},
        replicates=100,
    )
    rate = np.mean(report.ks_pvalue["x"] < 0.05)
    assert rate == pytest.approx(0.05, abs=3 * np.sqrt(0.05 * 0.95 / 1000))


def test_the_report_is_the_same_wherever_it_runs(monkeypatch):
    share_all_work(monkeypatch)
    expected = check(replicates=50).h["mu"]
    np.testing.assert_array_equal(check(replicates=50, cores=2).h["mu"], expected)
    with ThreadPoolExecutor(2) as pool:
        threaded = check(replicates=50, cores=None, executor=pool)
    np.testing.assert_array_equal(threaded.h["mu"], expected)
    assert not np.isin(check(replicates=50, random_seed=2).h["mu"], expected).any()


@pytest.mark.parametrize(
    "wrap",
    [
        lambda posterior: inference_data({"posterior": posterior}),
        lambda posterior: inference_data({"posterior": posterior}).posterior,
        lambda posterior: posterior.stack(sample=["chain", "draw"]),
    ],
    ids=["idata", "group", "stacked"],
)
def test_matrix_variables_keep_their_shape_and_coordinates(wrap):
    draws = np.broadcast_to(np.arange(10.0).reshape(2, 5, 1, 1), (2, 5, 2, 2))
    posterior = xr.Dataset({"b": (("chain", "draw", "x", "y"), draws)}, {"x": ["age", "sex"]})
    truth = {"b": [[-1, 2.5], [6.5, 20]]}
    report = check(lambda _: (None, truth), lambda *_: wrap(posterior), replicates=3)
    np.testing.assert_array_equal(np.floor(11 * report.h["b"]), [[[0, 3], [7, 10]]] * 3)
    assert report.ks_pvalue["b"].shape == report.coverage(0.9)["b"].shape == (2, 2)
    summary = report.summary()
    assert list(summary.index) == ["b[age, 0]", "b[age, 1]", "b[sex, 0]", "b[sex, 1]"]
    assert summary["mean_h"].is_monotonic_increasing


def test_failures_are_counted_and_leave_the_other_replicates_alone():
    numbers = itertools.count()

    def infer(y, rng):
        number = next(numbers)
        if number == 2:
            raise np.linalg.LinAlgError("singular")
        return {5: {"mu": [0, np.nan]}, 6: {"mu": []}}.get(number) or conjugate()(y, rng)

    with pytest.warns(UserWarning, match="3 of 10 replicates failed.*LinAlgError: singular"):
        report = check(infer=infer, replicates=10)
    assert report.failures == report.summary().at["mu", "failures"] == 3
    assert list(report.errors) == [2, 5, 6]
    assert "not finite" in report.errors[5]
    others = np.delete(check(replicates=10).h["mu"], [2, 5, 6])
    np.testing.assert_array_equal(report.h["mu"], others)


def test_an_interrupt_keeps_the_finished_replicates():
    numbers = itertools.count()

    def infer(y, rng):
        if next(numbers) == 4:
            raise KeyboardInterrupt
        return conjugate()(y, rng)

    with pytest.warns(UserWarning, match="holds 4 of 500"):
        assert len(check(infer=infer).h["mu"]) == 4


def test_an_interrupt_that_the_sampler_catches_still_stops_the_check():
    numbers = itertools.count()

    def infer(y, rng):
        if next(numbers) == 4:
            with contextlib.suppress(KeyboardInterrupt):
                signal.raise_signal(signal.SIGINT)
        return conjugate()(y, rng)

    # A shell switches Ctrl-C off in a background job.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.warns(UserWarning, match="holds 4 of 500"):
            check(infer=infer)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)


def test_draws_that_did_not_converge_are_reported():
    draws = xr.DataArray([np.arange(5.0)], dims=("chain", "draw"))
    groups = {"posterior": {"mu": draws}, "sample_stats": {"converged": draws < 3}}
    result = inference_data({name: xr.Dataset(group) for name, group in groups.items()})
    with pytest.warns(UserWarning, match="In 3 of 3 replicates.*did not converge: 6 in all"):
        check(infer=lambda *_: result, replicates=3)


def test_progress_is_shown(capsys):
    check(replicates=7, progressbar=True)
    assert "7/7" in capsys.readouterr().err


def varying_shape(rng):
    size = rng.integers(1, 4)
    return size, {"mu": np.zeros(size)}


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"infer": lambda *_: 1 / 0}, RuntimeError, "(?s)20 of 20.*`infer` raised Zero.*lambda"),
        ({"simulate": lambda _: 1 / 0}, RuntimeError, "`simulate` raised ZeroDivisionError"),
        ({"simulate": lambda _: (0, {"mu": np.nan})}, RuntimeError, "true value of 'mu' is not"),
        ({"simulate": lambda _: (0, 1)}, TypeError, r"must return \(data, truth\)"),
        ({"infer": lambda *_: np.ones(9)}, TypeError, "result of `infer` must be InferenceData"),
        ({"infer": lambda *_: {"m": np.ones(9)}}, ValueError, r"'mu'.*\['m'\]"),
        ({"infer": lambda *_: {"mu": np.ones((9, 2))}}, ValueError, r"'mu' has shape \(\)"),
        (
            {"simulate": varying_shape, "infer": lambda size, _: {"mu": np.ones((9, size))}},
            ValueError,
            "the same variables, shapes",
        ),
        ({"infer": "nuts"}, TypeError, "`infer` must be a function"),
        ({"replicates": 1}, ValueError, "replicates must"),
        ({"replicates": 2.5}, ValueError, "replicates must"),
        ({"cores": 0}, ValueError, "`cores`"),
    ],
)
def test_bad_input_is_explained(options, error, message):
    with pytest.raises(error, match=message):
        check(**{"replicates": 20} | options)


@pytest.mark.parametrize("label", [lambda x: x, xr.DataArray], ids=["pandas", "xarray"])
def test_a_labelled_truth_is_matched_by_its_labels(label):
    truth = pd.Series([10.0, -10.0], pd.Index(["high", "low"], name="term"))

    def infer(data, rng):
        draws = rng.normal([-10, 10], size=(1, 50, 2))
        return xr.Dataset({"b": (("chain", "draw", "term"), draws)}, {"term": ["low", "high"]})

    found, expected = (
        check(lambda rng, value=value: (None, {"b": value}), infer, replicates=30).summary()
        for value in (label(truth), np.array([-10.0, 10.0]))
    )
    pd.testing.assert_frame_equal(found, expected)
