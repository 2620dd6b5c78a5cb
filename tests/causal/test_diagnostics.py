"""Balance and overlap, also after a round trip through netCDF."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from statsmodels.stats.weightstats import DescrStatsW

import pymc_lossbayes as lb
from tests.support import may_undercover


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("clip", [None, 0.3])
@may_undercover
def test_balance_by_its_definition(weigh, data, clip):
    idata = weigh(data, clip=clip)
    table, columns = lb.causal.balance(idata), data[["u1", "x2", "x3"]]
    scores = idata.constant_data["score"].to_numpy().clip(clip or 0, 1 - (clip or 0))
    arm = data.d.to_numpy() == 1
    treated = DescrStatsW(columns[arm], 1 / scores[arm])
    untreated = DescrStatsW(columns[~arm], 1 / (1 - scores[~arm]))
    by_arm = columns.groupby(data.d)
    spread = np.sqrt(by_arm.var().mean())
    assert list(table.index) == list(columns)
    assert_allclose(table["before"], by_arm.mean().diff().iloc[1] / spread)
    assert_allclose(table["after"], (treated.mean - untreated.mean) / spread)
    for name, weights in (("ess_treated", treated.weights), ("ess_untreated", untreated.weights)):
        assert_allclose(table[name], len(weights) / (1 + np.var(weights / weights.mean())))


def test_a_saturated_score_balances_exactly(regress, data):
    table = lb.causal.balance(regress(data.assign(high=data.x3 > 0), "y ~ x2", "d ~ high"))
    assert table.loc["high", "before"] > 0.3
    assert table.loc["high", "after"] == pytest.approx(0, abs=1e-6)
    assert table.loc["x2", "after"] > 0.1


def test_all_work_on_a_result_from_netcdf(weigh, regress, data, tmp_path):
    frame = data.rename(columns={"x3": "coût $/jour_^$"}).assign(d=data.d == 1)
    treatment = "d ~ x2 + `coût $/jour_^$`"
    results = weigh(frame, "y", treatment, clip=0.2), regress(frame, "y ~ 1", treatment, alpha=1)
    for at, idata in enumerate(results):
        idata.to_netcdf(path := tmp_path / f"{at}.nc")
        back = az.from_netcdf(path)
        table = lb.causal.balance(back)
        assert_frame_equal(table, lb.causal.balance(idata), rtol=1e-12, atol=0)

        ax = lb.causal.plot_balance(back)
        ax.figure.canvas.draw()
        shown = table.loc[[label.get_text() for label in ax.get_yticklabels()]]
        assert_allclose(ax.lines[-1].get_xdata(), shown["after"])
        assert_allclose(ax.lines[-2].get_xdata(), shown["before"])

        ax = lb.causal.plot_overlap(back)
        above, below = (patch.get_data().values for patch in ax.patches)
        assert_allclose([above.sum(), below.sum()], [100, -100])
        assert above.cumsum().sum() < -below.cumsum().sum()  # The treated have the higher scores.
        assert "d = True" in ax.get_xlabel()


def test_results_without_confounders_or_scores(weigh, data):
    idata = weigh(data, treatment="d ~ 1")
    assert lb.causal.balance(idata).empty
    with pytest.raises(ValueError, match="no confounders"):
        lb.causal.plot_balance(idata)
    with pytest.raises(ValueError, match="holds no propensity scores"):
        lb.causal.balance(idata.posterior)
