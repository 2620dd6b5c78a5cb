import numpy as np
import pytest
from scipy import stats

from pymc_lossbayes.validity import ValidityReport


def report_of(h):
    return ValidityReport({"x": h}, {"x": [f"x[{i}]" for i in range(h.shape[1])]}, {})


def test_the_level_holds_for_the_whole_table():
    tables = np.random.default_rng(0).random((150, 50, 4))
    alarms = sum((report_of(h).summary(level=0.2)["verdict"] != "passes").any() for h in tables)
    assert 0 < alarms <= stats.binom.ppf(0.99, 150, 0.2)


def test_the_right_mean_and_spread_do_not_hide_a_wrong_shape():
    h = stats.norm.cdf(np.tile([[-1.0], [1.0]], (100, 1)))
    assert report_of(h).summary().at["x[0]", "verdict"] == "wrong shape"


def test_one_replicate_gives_no_verdict():
    assert report_of(np.array([[0.5]])).summary().at["x[0]", "verdict"] == "too few replicates"


def test_percentages_are_refused():
    report = report_of(np.array([[0.2], [0.7]]))
    with pytest.raises(ValueError, match="prob must lie between 0 and 1"):
        report.coverage(95)
    with pytest.raises(ValueError, match="level must lie between 0 and 1"):
        report.summary(level=5)
