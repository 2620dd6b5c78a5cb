from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from pymc_lossbayes.reporting import plot_calibration

WIDTHS = pd.DataFrame({"a": [9.0, 5, 3], "b[0]": [0.9, 0.7, 0.5]}, index=[1.0, 4, 9])


def calibration(widths, eta):
    reference = pd.Series({"b[0]": 0.01, "a": 5.5})
    return SimpleNamespace(eta=eta, method="dp", widths=widths, reference_widths=reference)


@pytest.mark.parametrize("widths", [WIDTHS, WIDTHS.loc[[4]]], ids=["three runs", "one run"])
def test_the_law_passes_through_the_chosen_run(widths):
    ax, _ = plot_calibration(calibration(widths, eta=4))
    measured, law, reference, chosen = ax.lines
    assert (ax.get_title(), ax.get_xscale(), ax.get_yscale()) == ("a", "log", "log")
    np.testing.assert_array_equal(measured.get_data(), [widths.index, widths["a"]])
    np.testing.assert_allclose(law.get_ydata(), 10 / np.sqrt(law.get_xdata()))
    assert (reference.get_ydata()[0], chosen.get_xdata()[0]) == (5.5, 4)


def test_the_axes_reach_the_eta_that_a_parameter_would_choose():
    [ax] = plot_calibration(calibration(WIDTHS, eta=9), var_names="b")
    low, high = ax.get_xlim()
    assert low < 1
    assert high > 9 * (0.5 / 0.01) ** 2


def test_labels_are_not_parsed_and_may_repeat_and_no_run_need_have_settled():
    labels = [r"b[$\no$]"] * 2
    fit = calibration(pd.DataFrame([[np.nan, np.nan]], [4.0], labels), eta=4)
    fit.reference_widths = pd.Series([1.0, 2], labels)
    assert [ax.lines[2].get_ydata()[0] for ax in plot_calibration(fit)] == [1, 2]


def test_another_object_is_refused():
    with pytest.raises(TypeError, match="must come from calibrate_eta"):
        plot_calibration(0.3)


@pytest.mark.parametrize("name", ["a", "b"])
def test_tick_labels_are_plain_numbers(name):
    [ax] = plot_calibration(calibration(WIDTHS, eta=4), var_names=name)
    ax.figure.canvas.draw()
    for axis in (ax.xaxis, ax.yaxis):
        assert not any(label.get_text() for label in axis.get_minorticklabels())
        shown = [float(label.get_text()) for label in axis.get_majorticklabels()]
        np.testing.assert_allclose(shown, axis.get_majorticklocs())
