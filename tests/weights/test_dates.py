"""Times given as text are ranked as the dates that they spell, or refused."""

import numpy as np
import pandas as pd
import pytest

from pymc_lossbayes.weights.labels import rank_times

DAYS = pd.date_range("2019-11-20", periods=60, freq="9D")
HOURS = pd.date_range("2020-12-30", periods=60, freq="7h")
WEEKS = pd.date_range("2020-10-05", periods=30, freq="7D")
MONTHS = pd.date_range("1989-07-01", periods=30, freq="MS")
QUARTERS = pd.period_range("1999Q3", periods=9, freq="Q")


def ranks(text):
    return rank_times(text, len(text)).tolist()


def assert_in_order(text):
    """Check text that is given in order, with its rows repeated and shuffled."""
    rows = np.random.default_rng(0).permutation(2 * len(text)) // 2
    assert ranks([text[at] for at in rows]) == rows.tolist()


@pytest.mark.parametrize(
    ("times", "layout"),
    [
        *[(DAYS, x) for x in ("%Y-%m-%d", "%Y%m%d", "%Y.%m.%d", "%G-W%V-%u", "%GW%V%u")],
        *[(DAYS, x) for x in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%Y", "%d%b%Y")],
        *[(DAYS, x) for x in ("%d %B %Y", "%b %d, %Y", "%A, %d %B %Y", "%Y %b %d")],
        *[(HOURS, x) for x in ("%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M:%S %p", "%Y-%m-%dT%H:%M")],
        *[(WEEKS, x) for x in ("%G-W%V", "%GW%V")],
        *[(MONTHS, x) for x in ("%Y.%m", "%Y%m", "%m/%Y", "%b %Y", "%B-%Y", "%YM%m")],
        *[(QUARTERS, x) for x in ("%YQ%q", "%Y-Q%q", "Q%q %Y", "%Y.%q")],
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_dates_that_read_in_one_way(times, layout):
    assert_in_order(list(times.strftime(layout)))


@pytest.mark.parametrize(
    "text",
    [
        ["31st Dec 2020", "3 Jan 2021", "1 Sept. 2021", "2 OCTOBER 2021"],
        ["02/01/2021", "20/01/2021", "01/02/2021"],
        ["01/02/2021", "01/20/2021", "02/01/2021"],
        # Day first or month first, the order is the same.
        ["01/01/2021", "01/02/2021", "01/03/2021"],
        ["-1", "9", "10", "1e2"],
        ["1.25", "1.5", "2.10"],
        ["2020.0", "2020.25", "2020.5", "2020.75"],
        ["2020.25", "2020.5", "2020.75"],
        [b"9", b"10"],
        [9, "10"],
    ],
    ids=str,
)
def test_text_with_one_order(text):
    assert_in_order(text)


def test_two_spellings_of_a_date_are_tied():
    assert ranks(["3 Jan 2021", "03 January 2021", "2 Jan 2021"]) == [1, 1, 0]


@pytest.mark.parametrize(
    ("text", "layout"),
    [
        ([f"{x.year}.{x.month}" for x in MONTHS], "%Y.%m"),
        (["2020.9", "2020.11"], "%Y.%m"),
        (["2020.1", "2020.10"], "%Y.%m"),
        (list(MONTHS.strftime("%m.%Y")), "%m.%Y"),
        (list(MONTHS.strftime("%m.%y")), "%m.%y"),
        (list(MONTHS.strftime("%m%Y")), "%m%Y"),
        (list(DAYS.strftime("%d%m%Y")), "%d%m%Y"),
        (["02/01/2021", "01/02/2021"], "%d/%m/%Y"),
    ],
)
def test_text_with_two_orders_is_refused_until_it_is_converted(text, layout):
    with pytest.raises(ValueError, match=r"two readings disagree.*pd.to_datetime"):
        ranks(text)
    assert_in_order(list(pd.to_datetime(text, format=layout)))


def test_the_refusal_names_a_disputed_pair_and_its_other_remedies_work():
    text = ["2019.3", "2020.9", "2020.30"]
    words = r"numbers, or as year and week.*'2020.30' and '2020.9'.*Categorical.*to_numeric"
    with pytest.raises(ValueError, match=words):
        ranks(text)
    assert ranks(pd.to_numeric(text)) == [0, 2, 1]
    assert ranks(pd.Categorical(text, text, ordered=True)) == [0, 1, 2]


@pytest.mark.parametrize(
    "text",
    [
        ["20/01/2021", "01/20/2021"],
        ["30/02/2021", "20/01/2021"],
        ["20/01/21", "21/01/20"],
        ["Dec 30", "Jan 02"],
        ["2020-W01", "2020-W54"],
        ["before", "after"],
    ],
    ids=str,
)
def test_text_that_no_format_fits_is_refused(text):
    with pytest.raises(ValueError, match="no known format"):
        ranks(text)


def test_labels_that_are_one_decimal_number_get_a_warning():
    with pytest.warns(UserWarning, match="'3.1' and '3.10'.*same time"):
        assert ranks(["3.1", "3.2", "3.10"]) == [0, 1, 0]
