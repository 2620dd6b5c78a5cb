import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy import stats

import pymc_lossbayes as lb
from tests.support import (
    UNCOMPILED,
    assert_same_draws,
    data,
    least_squares,
    may_undercover,
    opaque,
    regression,
    sample,
    saved,
    values,
    with_atoms,
)

DESIGN, OUTCOMES = data(30)
Y, LABELS = OUTCOMES["real"], OUTCOMES["labels"]
LEVEL = 1e-3


def linear(through=lambda x: x):
    with pm.Model() as model:
        mu = pm.Data("x", DESIGN) @ pm.Normal("b", 3, 2, shape=3)
        lb.LossLikelihood("y", lb.losses.squared, through(mu), observed=Y)
    return model, mu


@pytest.mark.parametrize("through", [lambda x: x, opaque], ids=["fast", "general"])
@pytest.mark.parametrize("scheme", ["exact", "stick_breaking", "polya_urn", "gamma_process"])
@may_undercover
def test_each_draw_is_the_fit_to_its_rows_and_atoms(scheme, through):
    model, mu = linear(through)
    base = {"y": pm.Normal.dist(mu + 2, 1), "x": pm.MvNormal.dist(np.ones(3), np.eye(3))}
    idata = sample(model, 4, alpha=3, base=base, scheme=scheme, **UNCOMPILED)
    assert_same_draws(
        values(idata, "b"), [least_squares(x, y, w) for w, x, y in with_atoms(idata, x=DESIGN, y=Y)]
    )


@pytest.mark.parametrize("covariates", [False, True])
@may_undercover
def test_a_conditional_base_is_at_the_fit_and_at_the_atoms_own_covariates(covariates):
    model, mu = linear()
    base = {"y": pm.Normal.dist(mu, 0.01)} | (
        {"x": pm.Normal.dist(5, 1, shape=3)} if covariates else {}
    )
    idata = sample(model, 30, alpha=5, base=base)
    x = saved(idata, "atoms_x") if covariates else DESIGN[saved(idata, "atom_rows")]
    noise = saved(idata, "atoms_y") - x @ least_squares(DESIGN, Y, np.ones(30))
    assert stats.kstest(noise.ravel() / 0.01, "norm").pvalue > LEVEL
    assert len(np.unique(noise)) == noise.size


@may_undercover
def test_at_the_prior_each_draw_has_parameters_of_its_own():
    model, mu = linear()
    idata = sample(model, 150, alpha=5, base={"y": pm.Normal.dist(mu, 1e-9)}, base_at="prior")
    pairs = zip(saved(idata, "atom_rows"), saved(idata, "atoms_y"), strict=True)
    fits = [np.linalg.lstsq(DESIGN[rows], y) for rows, y in pairs]
    assert max(fit[1][0] for fit in fits) < 1e-14
    assert stats.kstest(np.ravel([fit[0] for fit in fits]), stats.norm(3, 2).cdf).pvalue > LEVEL


@may_undercover
def test_a_discrete_base_for_an_observed_variable():
    with pm.Model() as model:
        pm.Bernoulli(
            "y", logit_p=DESIGN @ pm.Normal("b", shape=3), observed=pm.Data("labels", LABELS)
        )
    idata = sample(model, alpha=8, base={"y": pm.Bernoulli.dist(0.9)})
    fits = [
        sm.GLM(y, x, sm.families.Binomial(), var_weights=w).fit(tol=1e-14).params
        for w, x, y in with_atoms(idata, x=DESIGN, y=LABELS)
    ]
    assert_same_draws(values(idata, "b"), fits)
    with pytest.raises(ValueError, match=r"base\['y'\] is continuous"):
        sample(model, alpha=1, base={"y": pm.Uniform.dist()})
    with pytest.raises(ValueError, match="not finite at some atoms"):
        sample(model, alpha=1, base={"y": pm.Poisson.dist(3)})
    with pytest.raises(ValueError, match="twice"):
        sample(model, alpha=1, base={"y": pm.Bernoulli.dist(0.9), "labels": pm.Bernoulli.dist(0.9)})


@may_undercover
def test_vector_outcomes_a_mixture_and_whole_number_covariates():
    outcomes, counts = np.column_stack([Y, LABELS]), OUTCOMES["counts"].astype(int)
    with pm.Model() as model:
        mean = pm.Normal("a", shape=2) + pm.Data("x", counts)[:, None] * pm.Normal("b", shape=2)
        lb.LossLikelihood("y", lb.losses.squared, mean, observed=outcomes)
    mixture = pm.Mixture.dist([0.3, 0.7], [pm.Normal.dist(-9, 0.1), pm.Normal.dist(9, 0.1)])
    idata = sample(model, alpha=4, base={"y": pm.Dirichlet.dist([1, 2]), "x": mixture})
    x = saved(idata, "atoms_x").ravel()
    assert stats.binomtest(int((x < 0).sum()), len(x), 0.3).pvalue > LEVEL
    assert (x % 1 != 0).all()
    fits = [
        np.column_stack([least_squares(sm.add_constant(x), column, w) for column in y.T])
        for w, x, y in with_atoms(idata, x=counts, y=outcomes)
    ]
    assert_same_draws(values(idata, "a", "b"), fits)


@may_undercover
def test_a_truncated_dp_stands_for_alpha_base_and_truncation():
    with regression(lb.losses.squared, DESIGN, Y) as model:
        expected = sample(model, alpha=2, base={"y": pm.Normal.dist(4, 1)}, truncation=40)
        process = lb.TruncatedDP("F", 2, pm.Normal.dist(4, 1), 40)
        pm.Deterministic("median", process.quantile(0.5))
    idata = sample(model, dp=process)
    assert list(idata.posterior.data_vars) == ["b"]
    np.testing.assert_array_equal(values(idata, "b"), values(expected, "b"))
    with pytest.raises(ValueError, match="holds the TruncatedDP 'F'"):
        sample(model)
    with pytest.raises(ValueError, match="alpha does not combine with dp"):
        sample(model, dp=process, alpha=1)
    with pytest.raises(ValueError, match="not a part of this model"):
        sample(linear()[0], dp=process)


@pytest.mark.parametrize(
    ("base", "error", "message"),
    [
        (
            lambda _: {"z": pm.Normal.dist()},
            ValueError,
            "base names 'z', but the model has no term or pm.Data",
        ),
        (lambda _: {"y": pm.Normal.dist(shape=4)}, ValueError, r"has shape \(4,\)"),
        (lambda _: {"x": pm.Normal.dist()}, ValueError, r"one row of 'x', \(3,\)"),
        (lambda _: {"y_eta": pm.Normal.dist()}, ValueError, "not one value for each"),
        (lambda _: {"y": 1.0}, TypeError, "unnamed distribution"),
        (lambda model: {"y": model["b"]}, TypeError, "unnamed distribution"),
        (lambda _: pm.Normal.dist(), TypeError, "must map names"),
        (
            lambda _: {"y": pm.Normal.dist(pm.Normal.dist(), 1)},
            ValueError,
            "itself an unnamed distribution",
        ),
        (lambda _: {"y": pm.LogNormal.dist(1e4, 1)}, ValueError, "not finite"),
    ],
)
def test_a_bad_base_is_named(base, error, message):
    model, _ = linear()
    with pytest.raises(error, match=message):
        sample(model, alpha=1, base=base(model))


def test_atoms_that_the_model_cannot_take():
    with pytest.raises(ValueError, match=r"labels of 0 or 1.*base\['y'\] gives other values"):
        sample(
            regression(lb.losses.logistic, DESIGN, LABELS), alpha=1, base={"y": pm.Normal.dist()}
        )
    with pm.Model() as model:
        x, b = pm.Data("x", DESIGN[:, 1]), pm.Flat("b")
        lb.LossLikelihood("y", lb.losses.squared, b * (x - x.mean()), observed=Y)
    with pytest.raises(ValueError, match="a row depends on other rows"):
        sample(model, alpha=1, base={"x": pm.Normal.dist()}, **UNCOMPILED)
    with pytest.raises(ValueError, match="'b' from its prior, which is improper"):
        sample(model, alpha=1, base={"y": pm.Normal.dist(b, 1)}, base_at="prior")
