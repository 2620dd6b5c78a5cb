"""Inverse probability weighting, against its formula and R."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.tree import DecisionTreeClassifier

from tests.support import may_undercover


def by_formula(y, d, scores, weights):
    treated = np.average(y, weights=weights * d / scores)
    untreated = np.average(y, weights=weights * (1 - d) / (1 - scores))
    matched = np.average(y, weights=weights * (1 - d) * scores / (1 - scores))
    att = np.average(y, weights=weights * d) - matched
    return treated - untreated, att, 100 * (treated / untreated - 1)


def test_nhefs_meets_r(weigh, nhefs):
    idata = weigh(nhefs.data, "wt82_71", f"qsmk ~ {nhefs.confounders}", draws=4000)
    ate, error = idata.posterior["ate"].to_numpy(), 0.479 * np.sqrt(2 / 4000)  # R 4.2
    assert ate.mean() == pytest.approx(3.436, abs=3 * error)
    assert ate.std() == pytest.approx(0.479, abs=3 * error / np.sqrt(2))
    y, d = (nhefs.data[name].to_numpy(float) for name in ("wt82_71", "qsmk"))
    point = by_formula(y, d, idata.constant_data["score"].to_numpy(), 1)[0]
    assert point == pytest.approx(3.44054, abs=1e-5)


@pytest.mark.parametrize("plug_in", [False, True])
@pytest.mark.parametrize(("clip", "bounds"), [(None, (0, 1)), (0.2, (0.2, 0.8)), ((0.3, 0.9),) * 2])
@may_undercover
def test_each_draw_is_the_formula(weigh, data, plug_in, clip, bounds):
    idata = weigh(data, plug_in=plug_in, clip=clip, save_weights=True)
    design = sm.add_constant(data[["u1", "x2", "x3"]])

    def scores(weights):
        return sm.GLM(data.d, design, sm.families.Binomial(), var_weights=weights).fit().mu

    once = scores(None)
    expected = [
        by_formula(data.y, data.d, (once if plug_in else scores(200 * w)).clip(*bounds), w)
        for w in idata.dp_draws["weights"].to_numpy()[0]
    ]
    ours = [idata.posterior[name].to_numpy()[0] for name in ("ate", "att", "percent_change")]
    assert_allclose(np.transpose(ours), expected, rtol=1e-5)
    if clip:
        moved = (once != once.clip(*bounds)).sum()
        assert idata.posterior.attrs["clipped"] == moved > 0
        assert f"{moved} scores clipped" in idata.posterior.attrs["account"]


def test_infinite_weights_need_clipping(weigh, data):
    with pytest.raises(ValueError, match=r"no overlap in \d+ of 200 rows.*Pass clip="):
        weigh(data, propensity=DecisionTreeClassifier())
    with pytest.warns(UserWarning, match="Poor overlap"):
        idata = weigh(data, propensity=DecisionTreeClassifier(), clip=0.1, draws=2)
    assert idata.posterior.attrs["clipped"] == 200


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"clip": 0.5}, "clip must be"),
        ({"clip": True}, "clip must be"),
        ({"clip": (0.9, 0.1)}, "clip must be"),
        ({"plug_in": "no"}, "plug_in must be True or False"),
        ({"alpha": 1}, "no option 'alpha'"),
        ({"outcome": "y ~ x1"}, "'y ~ x1', which is not a column"),
        ({"treatment": "d ~ y"}, "outcome 'y' is among the confounders"),
    ],
)
def test_bad_options(weigh, data, options, message):
    with pytest.raises(ValueError, match=message):
        weigh(data, **options)
