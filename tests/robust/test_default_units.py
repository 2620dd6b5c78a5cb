"""The units that robustify takes from a model's random effects."""

import numpy as np
import pymc as pm
import pytest

import pymc_lossbayes as lb
from tests.robust.exact import WIDE, as_idata, robustify, sd

pytestmark = pytest.mark.filterwarnings("error::pymc_lossbayes.CoverageWarning")


def intercepts(factors, x, y, parts=(slice(None),)):
    """Random intercepts for some factors. A tight prior holds their scale at 1."""
    columns = [x[:, None], *(np.eye(codes.max() + 1)[codes] for codes in factors.values())]
    design = np.hstack(columns)
    cov = np.linalg.inv(design.T @ design + np.diag([WIDE**-2, *[1] * (design.shape[1] - 1)]))
    rng = np.random.default_rng(0)
    draws = rng.multivariate_normal(cov @ design.T @ y, cov, 1500)
    b, *effects = np.split(draws, np.cumsum([x.shape[1] for x in columns])[:-1], axis=1)
    with pm.Model() as model:
        tau = pm.LogNormal("tau", 0, 1e-3)
        mean = pm.Normal("b", 0, WIDE) * x
        for name, codes in factors.items():
            mean += pm.Normal(name, 0, tau, shape=int(codes.max()) + 1)[codes]
        for at, rows in enumerate(parts):
            pm.Normal(f"y{at}", mean[rows], 1, observed=y[rows])
    named = dict(zip(factors, effects, strict=True))
    return model, as_idata(b=b[:, 0], tau=rng.lognormal(0, 1e-3, 1500), **named)


@pytest.fixture(scope="module")
def trial():
    """Subjects by items. The subjects differ in their slopes."""
    rng = np.random.default_rng(0)
    subject, item = np.indices((20, 16)).reshape(2, -1)
    x = rng.normal(size=320)
    y = rng.normal(size=20)[subject] * x + rng.normal(size=20)[subject] + rng.normal(size=320)
    slopes = [np.polyfit(x[subject == at], y[subject == at], 1)[0] for at in range(20)]
    return subject, item, x, y, np.std(slopes, ddof=1) / np.sqrt(20)


def test_crossed_effects_are_crossed_clusters(trial):
    subject, item, x, y, expected = trial
    model, idata = intercepts({"subject": subject, "item": item}, x, y)
    robust = robustify(idata, model)
    assert robust.posterior.attrs["robust_to"] == (
        "the 16 groups of 'item', crossed with the 20 groups of 'subject'"
    )
    assert sd(idata, "b") < expected / 3
    assert sd(robust, "b") == pytest.approx(expected, rel=0.25)
    with pytest.warns(lb.CoverageWarning, match=r"split the groups.*'subject' \(20 groups\)"):
        robustify(idata, model, cluster=item)
    given = robustify(idata, model, cluster=(subject, item))
    assert sd(given, "b") == pytest.approx(sd(robust, "b"), rel=0.02)


def test_of_three_crossed_effects_the_largest_is_left_with_a_warning(trial):
    subject, item, x, y, _ = trial
    third = np.random.default_rng(1).permutation(320) % 40
    model, idata = intercepts({"third": third, "subject": subject, "item": item}, x, y)
    with pytest.warns(lb.CoverageWarning, match=r"random effect 'third' \(40 groups\)\."):
        assert "third" not in robustify(idata, model).posterior.attrs["robust_to"]


def test_few_groups_get_a_warning_until_they_are_the_clusters(trial):
    subject, _, x, y, _ = trial
    model, idata = intercepts({"site": subject // 4}, x, y)
    with pytest.warns(lb.CoverageWarning, match=r"'site' \(5 groups\)"):
        robustify(idata, model, cluster=subject)
    robustify(idata, model, cluster=subject // 4)


def test_the_groups_survive_a_split_of_the_rows(trial):
    subject, _, x, y, _ = trial
    model, idata = intercepts({"subject": subject}, x, y)
    expected = sd(robustify(idata, model), "b")
    order = np.random.default_rng(0).permutation(320)
    for cut in (159, 160):
        parts = np.split(order, [cut])
        model, idata = intercepts({"subject": subject}, x, y, parts)
        clusters = {"y0": subject[parts[0]], "y1": subject[parts[1]]}
        for options in ({}, {"paired": False}, {"cluster": clusters}):
            assert sd(robustify(idata, model, **options), "b") == pytest.approx(expected, rel=0.01)
    with pytest.warns(lb.CoverageWarning, match="pass paired=False"):
        robustify(idata, model, paired=True)


def test_strata_never_cost_the_groups(trial):
    subject, item, x, y, _ = trial
    model, idata = intercepts({"subject": subject}, x, y)
    expected = sd(robustify(idata, model), "b")
    with pytest.warns(lb.CoverageWarning, match="`strata` was ignored.*cut across"):
        assert sd(robustify(idata, model, strata=item % 2), "b") == expected
    with pytest.raises(ValueError, match="20 of the 20 strata hold a single group of.*'subject'"):
        robustify(idata, model, strata=subject)
    assert robustify(idata, model, strata=subject // 4).degrees_of_freedom["b"] <= 15
