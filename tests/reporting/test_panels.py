import matplotlib.pyplot as plt
import pytest

from pymc_lossbayes.reporting.draws import select
from pymc_lossbayes.reporting.panels import panels, select_for_plot

LABELS = ["a", "b[0]", "b[1]", "beta"]


@pytest.mark.parametrize(
    ("var_names", "expected"),
    [
        (None, LABELS),
        ("b", ["b[0]", "b[1]"]),
        (["b[1]", "a", "a"], ["b[1]", "a"]),
        ("~b", ["a", "beta"]),
        (["b", "~b[0]"], ["b[1]"]),
    ],
)
def test_selection(var_names, expected):
    assert select(LABELS, var_names) == expected


def test_a_bad_selection_is_explained():
    with pytest.raises(ValueError, match=r"'c'.*'a', 'b', 'beta'"):
        select(LABELS, "c")
    with pytest.raises(ValueError, match="selects no variable"):
        select(LABELS, [])


def test_a_long_selection_is_cut_with_a_warning():
    with pytest.warns(UserWarning, match="first 24 of 100"):
        assert len(select_for_plot([f"mu[{i}]" for i in range(100)], None)) == 24


def test_a_new_figure_has_the_size_asked_for_and_no_spare_axes():
    figure = panels(5, None, (7, 4))[0].figure
    assert (len(figure.axes), *figure.get_size_inches()) == (5, 7, 4)


def test_the_users_axes_are_used():
    _, ax = plt.subplots()
    assert list(panels(1, ax, None)) == [ax]
    with pytest.raises(ValueError, match="needs 2 axes, but `ax` has 1"):
        panels(2, ax, None)
    with pytest.raises(ValueError, match="`ax` and `figsize`"):
        panels(1, ax, (3, 3))
