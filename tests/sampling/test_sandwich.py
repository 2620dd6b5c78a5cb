import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm

import pymc_lossbayes as lb
from tests.support import (
    UNCOMPILED,
    assert_sd,
    data,
    may_undercover,
    opaque,
    regression,
    sample,
    saved,
    survey,
    values,
)

DESIGN, OUTCOMES = data(3000)
Y = OUTCOMES["real"]
UNEQUAL = np.random.default_rng(0).choice(
    600, 3000, p=np.random.default_rng(1).dirichlet(np.full(600, 3))
)


@pytest.mark.parametrize("through", [None, opaque])
def test_hc0_of_a_logistic_model(through):
    expected = sm.Logit(OUTCOMES["labels"], DESIGN).fit(cov_type="HC0", disp=0).cov_params()
    found = lb.sandwich_cov(
        model=regression(lb.losses.logistic, DESIGN, OUTCOMES["labels"], through=through, eta=7),
        **UNCOMPILED,
    )
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    assert list(found.index) == list(found.columns) == ["b[0]", "b[1]", "b[2]"]


def test_clusters_of_unequal_size():
    y = Y + np.random.default_rng(2).standard_normal(600)[UNEQUAL]
    peer = sm.OLS(y, DESIGN).fit(
        cov_type="cluster", cov_kwds={"groups": UNEQUAL, "use_correction": False}
    )
    model, labels = regression(lb.losses.squared, DESIGN, y), [f"firm {k}" for k in UNEQUAL]
    np.testing.assert_allclose(
        lb.sandwich_cov(model=model, cluster=labels), peer.cov_params(), rtol=1e-6
    )
    assert_sd(values(sample(model, 3000, cluster=labels, save_weights=False), "b"), peer.bse)


def test_small_strata_of_unequal_clusters_against_r():
    """The references are from svyglm of R's survey 4.1, linearised and with type = "JKn"."""
    design, y, labels = survey()
    model, linearised = regression(lb.losses.squared, design, y), [0.176298325497, 0.148740492289]
    np.testing.assert_allclose(np.diag(lb.sandwich_cov(model=model, **labels)) ** 0.5, linearised)
    assert_sd(values(sample(model, 4000, **labels), "b"), linearised)
    corrected = values(sample(model, 50, correction="jackknife", **labels), "b")
    # R centres the replicates on their overall mean, and we on that of each stratum.
    np.testing.assert_allclose(corrected.std(axis=0, ddof=1), [0.17675, 0.14916], rtol=1e-3)


def test_strata_keep_their_mass_and_take_away_the_variance_between_them():
    strata = np.arange(3000) < 1000
    y = Y + 10 * strata
    model = regression(lb.losses.squared, DESIGN[:, :1], y)
    variance = (1000 * y[strata].var(ddof=1) + 2000 * y[~strata].var(ddof=1)) / 3000**2
    assert lb.sandwich_cov(model=model, strata=strata).iloc[0, 0] == pytest.approx(variance)
    idata = sample(model, 2000, strata=strata)
    np.testing.assert_allclose(saved(idata) @ strata, 1 / 3)
    assert_sd(values(idata, "b"), np.sqrt(variance))


@may_undercover
def test_constrained_parameters_are_on_their_own_scale():
    labels = np.minimum(OUTCOMES["counts"], 2).astype(int)
    with pm.Model() as model:
        pm.Categorical("kind", pm.Dirichlet("p", np.ones(3)), observed=labels)
        pm.Normal("y", 0, pm.HalfNormal("sigma"), observed=Y)
    influence = np.column_stack([np.eye(3)[labels], Y**2 / (2 * np.sqrt(np.mean(Y**2)))])
    np.testing.assert_allclose(
        lb.sandwich_cov(model=model, **UNCOMPILED), np.cov(influence.T, ddof=0) / 3000, rtol=1e-5
    )


@may_undercover
@pytest.mark.parametrize(("loss", "scale"), [("squared", np.positive), ("exponential", np.log)])
def test_the_jackknife_takes_the_scale_on_which_the_loss_is_symmetric(loss, scale):
    y = np.exp(Y[:15])
    with pm.Model() as model:
        mean = pm.HalfNormal("mean")
        if loss == "squared":
            lb.LossLikelihood("y", lb.losses.squared, mean, observed=y)
        else:
            pm.Exponential("y", scale=mean, observed=y)
        pm.Deterministic("square", mean**2)
    mean, square = values(sample(model, 200, correction="jackknife"), "mean", "square").T
    assert scale(mean).var(ddof=1) == pytest.approx(14 * scale((y.sum() - y) / 14).var(), rel=1e-4)
    np.testing.assert_allclose(square, mean**2)


@may_undercover
def test_kinks_and_boundaries_are_refused():
    design, y = DESIGN[:100], Y[:100]
    laplace = regression(
        lb.losses.squared, design, y, prior=lambda *a, **k: pm.Laplace(*a, 0, 1, **k)
    )
    for model in (regression(lb.losses.absolute, design, y), laplace):
        with pytest.raises(ValueError, match="kinks.*sample_dp"):
            lb.sandwich_cov(model=model, prior_weight=1)
        with pytest.raises(ValueError, match="jackknife.*inconsistent"):
            sample(model, prior_weight=1, correction="jackknife")
    bounded = regression(lb.losses.squared, design, y, prior=pm.HalfNormal)
    with pytest.raises(ValueError, match=r"'b\[2\]' on the boundary"):
        lb.sandwich_cov(model=bounded)
    assert sample(bounded, correction="jackknife").posterior["b"].min() == 0
    with pytest.raises(ValueError, match="1 of its 100 leave-one-out fits"):
        sample(
            regression(lb.losses.squared, np.column_stack([design, np.eye(100)[0]]), y),
            correction="jackknife",
        )
    with pytest.raises(ValueError, match="does not combine with alpha"):
        sample(bounded, correction="jackknife", alpha=1, base={"y": pm.Normal.dist()})


def test_a_hessian_that_rests_on_a_few_rows_is_refused():
    model = regression(lb.losses.Huber(0.02), np.ones((5, 1)), [-2.0, -1, 0, 1, 2])
    with pytest.raises(ValueError, match="few rows nearest"):
        lb.sandwich_cov(model=model)
