"""A category with many levels gives a sparse design, and the same results as a dense one."""

import tracemalloc

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_lossbayes as lb
from pymc_lossbayes.causal.tables import formulas
from pymc_lossbayes.causal.tables.designs import unexplained
from pymc_lossbayes.causal.tables.study import read_study
from pymc_lossbayes.model.rows import Rows
from tests.support import assert_same_draws, saved, values

pytestmark = pytest.mark.filterwarnings("ignore::pymc_lossbayes.CoverageWarning")

OPTIONS = {"draws": 12, "chains": 1, "cores": 1, "random_seed": 0, "progressbar": False}


def clinics(n=2400, levels=48):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(-1, 1, n), "g": np.arange(n) % levels})
    data["year"] = rng.integers(2000, 2020, n)
    data["coin"] = rng.integers(2, size=n)
    data["d"] = (data.x + rng.logistic(size=n) > 0).astype(int)
    data["y"] = data.x + data.d + rng.normal(size=levels)[data.g] + rng.normal(size=n)
    data["event"] = (data.d + rng.logistic(size=n) > 0).astype(int)
    return data


@pytest.fixture
def sparse(monkeypatch):
    """Keep even a small design sparse."""
    monkeypatch.setattr(formulas, "SPARSE_ENTRIES", 0)


WIDE = "x + year + I(year**2) + C(g)"
CALLS = {
    "aipw": (lb.causal.aipw, f"y ~ {WIDE}", f"d ~ {WIDE}", {}),
    "binary outcome": (lb.causal.aipw, "event ~ x + C(g)", "d ~ x", {"modifiers": "x"}),
    "ipw": (lb.causal.ipw, "y", "d ~ x + C(g)", {}),
    "regression": (lb.causal.ps_regression, f"y ~ {WIDE}", "d ~ x + C(g)", {}),
    "base measure": (lb.causal.ps_regression, "y ~ C(g)", "d ~ x", {"alpha": 2}),
    "trial": (lb.causal.ps_regression, f"y ~ {WIDE}", "coin ~ x", {}),
}


@pytest.mark.parametrize(("estimate", "outcome", "treatment", "own"), CALLS.values(), ids=CALLS)
def test_sparse_and_dense_designs_give_the_same_result(
    estimate, outcome, treatment, own, monkeypatch
):
    results = []
    for entries in (np.inf, 0):
        monkeypatch.setattr(formulas, "SPARSE_ENTRIES", entries)
        results.append(estimate(clinics(), outcome, treatment, **OPTIONS, **own))
    dense, sparse = results
    names = list(dense.posterior.data_vars)
    assert_same_draws(values(sparse, *names), values(dense, *names), sds=1e-4)
    pd.testing.assert_frame_equal(lb.causal.balance(sparse), lb.causal.balance(dense), atol=1e-8)


def test_the_effect_is_that_of_weighted_least_squares(sparse):
    data = clinics()
    idata = lb.causal.ps_regression(data, "y ~ x + C(g)", "d ~ 1", save_weights=True, **OPTIONS)
    design = np.column_stack([data.d, data.x, np.eye(48)[data.g]])
    roots = np.sqrt(saved(idata))
    expected = [np.linalg.lstsq(x[:, None] * design, x * data.y)[0][:1] for x in roots]
    assert_same_draws(values(idata, "ate"), np.array(expected))


def test_a_sparse_design_has_the_same_aliased_columns(sparse):
    data = clinics().assign(size=lambda x: 1e6 + np.sqrt(x.g))
    design = read_study(data, f"y ~ {WIDE} + size", "d ~ x", rows=Rows()).outcome_design
    weights = np.random.default_rng(0).dirichlet(np.ones(len(data)))
    shares = unexplained(design.stored, weights)
    assert design.take(shares == 0).labels == ["size"]
    np.testing.assert_allclose(shares, unexplained(design.matrix, weights), rtol=1e-6)


def test_errors_name_the_rows_of_a_sparse_design(sparse):
    data = clinics()
    with pytest.raises(ValueError, match=r"infinite or undefined at the row positions 7\."):
        lb.causal.ipw(data.assign(x=data.index - 7), "y", "d ~ I(1 / x) + C(g)")
    with pytest.raises(ValueError, match="Each term must give a number for each row"):
        lb.causal.ipw(data, "y", "d ~ I(2) + C(g)")
    data.loc[data.g == 5, "d"] = 1
    with pytest.raises(
        ValueError, match=r"of 'g' has 50 rows, all in one arm, so by 'C\(g\)\[T.5\]'"
    ):
        lb.causal.ipw(data, "y", "d ~ x + C(g)")


def test_too_many_levels_are_refused_before_the_design_is_dense():
    data = clinics(60_000, 2000)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"limit for 60,000 rows is 1,825.*'g' has 2,000 lev"):
            lb.causal.aipw(data, "y ~ x + C(g)", "d ~ x")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 60_000 * 2000 * 8 / 10


def test_the_remedies_for_too_many_levels(sparse, monkeypatch):
    monkeypatch.setattr(formulas, "MAX_WORK", 2400 * 45**2)
    data = clinics()
    with pytest.raises(ValueError, match=r"the limit for 2,400 rows is 45\..*Merge levels"):
        lb.causal.ipw(data, "y", "d ~ x + C(g)")
    merged = lb.causal.ipw(data.assign(g=data.g // 12), "y", "d ~ x + C(g)", **OPTIONS)
    with pm.Model():
        mu = pm.Flat("effect", shape=48)[data.g.to_numpy()] + pm.Flat("slope") * data.x.to_numpy()
        mu += pm.Flat("ate") * data.d.to_numpy()
        lb.LossLikelihood("y", lb.losses.squared, mu, observed=data.y.to_numpy())
        absorbed = lb.sample_dp(**OPTIONS)
    for draws in (values(merged, "ate"), values(absorbed, "ate")):
        assert abs(draws.mean() - 1) < 4 * draws.std()
