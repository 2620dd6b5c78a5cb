import numpy as np
import pytest

from pymc_lossbayes.reporting import plot_validity
from pymc_lossbayes.validity import ValidityReport

UNIFORM = (np.arange(200) + 0.5) / 200
REPORT = ValidityReport(
    h={"b": np.column_stack([UNIFORM, UNIFORM / 2])},
    labels={"b": ["b[age]", "b[sex]"]},
    errors={7: "singular"},
)


def test_each_element_gets_its_density_ecdf_and_verdict():
    (flat, _), (density, ecdf) = plot_validity(REPORT)
    assert flat.get_title() == "b[age]: passes"
    assert density.get_title().startswith("b[sex]: shifted up")
    assert "1 more failed" in ecdf.get_title()
    assert [density.patches[end].get_height() for end in (0, -1)] == pytest.approx([2, 0], abs=0.1)
    x, difference = ecdf.lines[0].get_data()
    np.testing.assert_allclose(difference, np.minimum(x, 1 - x), atol=1e-12)


@pytest.mark.parametrize("prob", [0.8, 0.95])
def test_the_band_holds_whole_uniform_curves_at_its_rate(prob):
    [[_, ax]] = plot_validity(REPORT, var_names="b[age]", prob=prob)
    outline = ax.collections[0].get_paths()[0].vertices
    samples = np.random.default_rng(1).random((4000, 200))
    inside = np.ones(4000, dtype=bool)
    for x in np.unique(outline[:, 0]):
        limits = outline[outline[:, 0] == x, 1]
        difference = (samples <= x).mean(axis=1) - x
        inside &= (limits.min() - 1e-9 <= difference) & (difference <= limits.max() + 1e-9)
    # Both the band and this rate are estimated from 4,000 curves.
    assert inside.mean() == pytest.approx(prob, abs=3 * np.sqrt(2 * prob * (1 - prob) / 4000))


def test_labels_are_not_parsed_and_may_repeat():
    label = r"b[$\no$]"
    axes = plot_validity(ValidityReport(REPORT.h, {"b": [label, label]}, {}))
    assert [ax.get_title().partition(":")[0] for ax in axes[:, 0]] == [label, f"{label} (2)"]


def test_bad_input_is_explained():
    with pytest.raises(TypeError, match="must come from check_validity"):
        plot_validity(REPORT.h)
    with pytest.raises(ValueError, match="prob must lie"):
        plot_validity(REPORT, prob=95)
