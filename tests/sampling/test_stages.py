import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from statsmodels.tools.numdiff import approx_fprime_cs

import pymc_lossbayes as lb
from tests.support import (
    UNCOMPILED,
    assert_same_draws,
    check_loss,
    data,
    highs,
    least_squares,
    may_undercover,
    opaque,
    regression,
    sample,
    saved,
    values,
    with_atoms,
)

DESIGN, OUTCOMES = data(150)
TREATED, X = OUTCOMES["labels"], DESIGN[:, 1]
Y, STAGES = OUTCOMES["real"] + TREATED, ["y", "outcome"]


def two_stages(loss=lb.losses.squared, outcome=Y, first=None, second=lambda x: x):
    with regression(lb.losses.logistic, DESIGN, TREATED, through=first) as model:
        score, c = pm.math.sigmoid(DESIGN @ model["b"]), pm.Normal("c", shape=5)
        mean = c[0] + c[1] * TREATED + c[2] * TREATED * X + c[3] * score + c[4] * score * X
        lb.LossLikelihood("outcome", loss, second(mean), observed=outcome)
        lb.Expectation("ate", c[1] + c[2] * X)
    return model


def second_design(b, design=DESIGN, treated=TREATED):
    score, x = 1 / (1 + np.exp(-design @ b)), design[:, 1]
    return np.column_stack([x**0, treated, treated * x, score, score * x])


def two_fits(w, design=DESIGN, treated=TREATED, y=Y):
    b = sm.GLM(treated, design, sm.families.Binomial(), var_weights=150 * w).fit(tol=1e-13).params
    c = least_squares(second_design(b, design, treated), y, w)
    return np.concatenate([b, c, [c[1] + c[2] * w @ design[:, 1]]])


@pytest.mark.parametrize(
    ("routes", "solver"),
    [
        ({}, "newton, least_squares"),
        ({"first": opaque}, "general, least_squares"),
        ({"second": opaque}, "newton, general"),
    ],
)
def test_each_draw_is_two_fits_in_turn(routes, solver):
    idata = sample(two_stages(**routes), stages=STAGES, **UNCOMPILED)
    assert idata.posterior.attrs["solver"] == solver
    assert_same_draws(values(idata, "b", "c", "ate"), [two_fits(w) for w in saved(idata)])


def test_with_base_atoms():
    idata = sample(
        two_stages(), 40, stages=STAGES, alpha=10, base={"outcome": pm.Normal.dist(3, 1)}
    )
    expected = [
        two_fits(*columns)
        for columns in with_atoms(idata, design=DESIGN, treated=TREATED, outcome=Y)
    ]
    assert_same_draws(values(idata, "b", "c", "ate"), expected)


@may_undercover
def test_there_is_no_feedback():
    first, second = (sample(two_stages(outcome=y), stages=STAGES) for y in (Y, Y**2))
    np.testing.assert_array_equal(values(first, "b"), values(second, "b"))
    together = lb.find_minimum(model=two_stages())["b"]
    assert np.abs(together - lb.find_minimum(model=two_stages(), stages=STAGES)["b"]).max() > 0.01


def test_a_quantile_loss_in_the_second_stage():
    idata = sample(two_stages(lb.losses.Quantile(0.7)), 6, stages=STAGES)
    assert idata.posterior.attrs["solver"] == "newton, simplex"
    for w, b, c in zip(saved(idata), values(idata, "b"), values(idata, "c"), strict=True):
        design = second_design(b)
        assert check_loss(Y - design @ c, w, 0.7) == pytest.approx(
            highs(design, Y, 0.7 * w, 0.3 * w), rel=1e-9
        )


@may_undercover
def test_three_stages_each_with_its_own_prior():
    with pm.Model() as model:
        centre, spread, skew = pm.Normal("centre", 5), pm.Flat("spread"), pm.Flat("skew")
        lb.LossLikelihood("first", lb.losses.squared, centre, observed=Y)
        lb.LossLikelihood(
            "second", lambda y, m, v: ((y - m) ** 2 - v) ** 2, centre, spread, observed=Y
        )
        lb.LossLikelihood(
            "third",
            lambda y, m, v, s: ((y - m) ** 3 / v**1.5 - s) ** 2,
            centre,
            spread,
            skew,
            observed=Y,
        )
    idata = sample(
        model, stages=["first", "second", "third"], prior_weight=1, initvals={"spread": 1}
    )
    w = saved(idata)
    centre = (300 * w @ Y + 5) / 301
    spread, third = ((w * (Y - centre[:, None]) ** k).sum(axis=1) for k in (2, 3))
    assert_same_draws(
        values(idata, "centre", "spread", "skew"),
        np.column_stack([centre, spread, third / spread**1.5]),
    )


def test_the_sandwich_stacks_the_estimating_equations():
    def equations(theta):
        b, c, design = theta[:3], theta[3:8], second_design(theta[:3])
        first = (1 / (1 + np.exp(-DESIGN @ b)) - TREATED)[:, None] * DESIGN
        return np.column_stack(
            [first, (design @ c - Y)[:, None] * design, c[1] + c[2] * X - theta[8]]
        )

    model, point = two_stages(), two_fits(np.full(150, 1 / 150))
    bread = np.linalg.inv(approx_fprime_cs(point, lambda theta: equations(theta).sum(axis=0)))
    expected = bread @ equations(point).T @ equations(point) @ bread.T
    found = lb.sandwich_cov(model=model, stages=STAGES, var_names=["b", "c", "ate"])
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-8)
    assert lb.find_minimum(model=model, stages=STAGES)["ate"] == pytest.approx(point[8])


@pytest.mark.parametrize("cluster", [None, np.arange(150) % 17])
@may_undercover
def test_the_jackknife_goes_through_stages_clusters_and_expectations(cluster):
    labels = np.arange(150) if cluster is None else cluster
    options = {"stages": STAGES, "cluster": cluster}
    plain, corrected = (
        values(sample(two_stages(), 100, correction=x, **options), "b", "c", "ate")
        for x in (None, "jackknife")
    )
    fits = np.array([two_fits((labels != k) / (labels != k).sum()) for k in np.unique(labels)])
    covariance = (len(fits) - 1) * np.cov(fits.T, ddof=0)
    scale = np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    np.testing.assert_allclose(np.cov(corrected.T) / scale, covariance / scale, atol=1e-4)
    # The draws are a linear map of the plain ones, about the point estimate.
    point = two_fits(np.full(150, 1 / 150))
    mapping = np.linalg.lstsq(plain - point, corrected - point, rcond=None)[0]
    assert_same_draws(corrected, point + (plain - point) @ mapping, 1e-4)


@pytest.mark.parametrize(
    ("stages", "message"),
    [
        (["y", "other"], "stages names 'other', but the model has no term"),
        (["y", "y", "outcome"], "'y' more than once"),
        (["y"], "leaves out the term 'outcome'"),
        (
            ["outcome", "y"],
            "'y' depends on no free variable that an earlier stage has not fixed|determines",
        ),
    ],
)
def test_bad_stages(stages, message):
    with pytest.raises(ValueError, match=message):
        sample(two_stages(), stages=stages)


def test_terms_that_share_their_rows_must_share_their_frequencies():
    with regression(lb.losses.squared, DESIGN, Y) as model:
        lb.LossLikelihood("z", lb.losses.squared, model["b"][0], observed=Y, weights=TREATED + 1)
    with pytest.raises(ValueError, match="different frequency weights"):
        sample(model)
