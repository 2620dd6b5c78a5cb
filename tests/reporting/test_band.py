import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy import stats

from pymc_lossbayes import plot_band
from pymc_lossbayes._compat import inference_data

GRID = np.array([0.9, 0.1, 0.5])
NOISE = np.random.default_rng(0).normal(size=(2, 4000, 3, 2))
DRAWS = xr.Dataset(
    {"b": (("chain", "draw", "q", "term"), NOISE + GRID[:, None] * [10, -10])},
    {"q": GRID, "term": [r"$\no$", "age"]},
)


def limits(band):
    x, y = band.get_paths()[0].vertices.T
    return np.array([[y[x == at].min(), y[x == at].max()] for at in np.unique(x)]).T


def test_each_curve_has_its_estimate_and_both_bands():
    point = xr.Dataset({"b": DRAWS["b"].mean(["chain", "draw"]) + 0.25})
    idata = inference_data({"posterior": DRAWS, "point_estimate": point})
    _, ax = plot_band(idata, "b", x="q", prob=0.9)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("q", "b[age]")
    expected = point["b"].sel(term="age").sortby("q")
    np.testing.assert_array_equal(ax.lines[0].get_data(), [np.sort(GRID), expected])
    for band, prob in zip(ax.collections, [0.9, 0.9 ** (1 / 3)], strict=True):
        exact = stats.norm(-10 * np.sort(GRID)).interval(prob)
        # Four standard errors of the 98.3% quantile of 8,000 normal draws.
        np.testing.assert_allclose(limits(band), exact, atol=0.14)


@pytest.mark.parametrize(
    ("x", "shown", "order"),
    [([3, 1, 2], [1, 2, 3], [1, 2, 0]), (list("cab"), list("cab"), [0, 1, 2])],
)
def test_a_dict_of_draws_is_plotted_at_the_given_positions(x, shown, order):
    _, ax = plt.subplots()
    assert list(plot_band({"f": NOISE[0, :, :, 0]}, "f", x=x, ax=ax)) == [ax]
    assert list(ax.lines[0].get_xdata()) == shown
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.median(NOISE[0, :, :, 0], axis=0)[order])


@pytest.mark.parametrize(
    ("draws", "name", "x", "message"),
    [
        (DRAWS, "c", None, "variables are 'b'"),
        (DRAWS, "b", None, "Name the one along which"),
        (DRAWS.sel(term="age"), "b", "time", "x='q'"),
        (DRAWS.sel(term="age"), "b", [1, 2], "each of the 3 points"),
        (DRAWS.sel(term="age"), "b", [1, 2, np.nan], "none missing"),
        (DRAWS.sel(term="age", q=0.5), "b", None, "no curve"),
    ],
)
def test_bad_input_is_explained(draws, name, x, message):
    with pytest.raises(ValueError, match=message):
        plot_band(draws, name, x=x)
