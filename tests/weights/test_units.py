import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm

from pymc_lossbayes.inference.influence import Influence
from pymc_lossbayes.model.rows import make_units
from pymc_lossbayes.weights import make_scheme

RNG = np.random.default_rng(0)
CLUSTER = RNG.permutation(np.repeat(np.arange(120), RNG.integers(1, 9, 120)))
N = len(CLUSTER)
X = sm.add_constant(RNG.normal(size=N))
Y = X @ [1, 2] + RNG.normal(size=120)[CLUSTER] + RNG.normal(size=N) + 3 * (CLUSTER % 3)
FREQUENCIES = RNG.integers(0, 4, N)
DESIGNS = [{}, {"cluster": CLUSTER}, {"strata": CLUSTER % 3}]
DESIGNS.append(DESIGNS[1] | DESIGNS[2])


def draw_rows(units, size):
    scheme = make_scheme("exact", units, alpha=0, truncation=None)
    return scheme.draw(np.random.default_rng(1), size).rows


def covariance(units, rows):
    return Influence.of_rows(units, rows).covariance()


@pytest.mark.parametrize("clustered", [False, True])
def test_the_meat_gives_the_sandwich_of_statsmodels(clustered):
    options = {"groups": CLUSTER, "use_correction": False} if clustered else None
    fit = sm.OLS(Y, X).fit(cov_type="cluster" if clustered else "HC0", cov_kwds=options)
    units = make_units(N, cluster=CLUSTER if clustered else None)
    meat = covariance(units, X * fit.resid[:, None])
    bread = np.linalg.inv(X.T @ X)
    np.testing.assert_allclose(bread @ meat @ bread, fit.cov_params(), rtol=1e-9)


def test_the_meat_of_a_stratified_mean_is_the_variance_within():
    meat = covariance(make_units(N, strata=CLUSTER % 3), Y[:, None])
    strata = [Y[k == CLUSTER % 3] for k in range(3)]
    np.testing.assert_allclose(meat, sum(len(y) * y.var(ddof=1) for y in strata))


@pytest.mark.parametrize("design", DESIGNS, ids=lambda design: "+".join(design))
def test_frequencies_stand_for_repeated_rows(design):
    rows = np.repeat(np.arange(N), FREQUENCIES)
    scores = X * Y[:, None]
    repeated = make_units(len(rows), **{key: labels[rows] for key, labels in design.items()})
    np.testing.assert_allclose(
        covariance(make_units(N, frequencies=FREQUENCIES, **design), scores),
        covariance(repeated, scores[rows]),
    )


@pytest.mark.parametrize("design", DESIGNS, ids=lambda design: "+".join(design))
def test_the_draws_vary_as_the_meat_says(design):
    units = make_units(N, frequencies=FREQUENCIES, **design)
    means = draw_rows(units, 4000) @ Y
    sandwich = np.sqrt(covariance(units, Y[:, None])[0, 0]) / units.total
    # Four Monte Carlo errors of 1.1%, and 1/(2 · 40) for the 40 clusters of a stratum.
    assert means.std() == pytest.approx(sandwich, rel=0.06)


def test_rows_share_their_clusters_weight_and_strata_keep_their_mass():
    units = make_units(
        8,
        frequencies=[1, 3, 1, 2, 2, 1, 0, 0],
        cluster=list("aabccdef"),
        strata=[1, 1, 1, 2, 2, 2, 2, 3],
    )
    rows = draw_rows(units, 20)
    np.testing.assert_allclose(rows[:, 1], 3 * rows[:, 0])
    # Each stratum has two clusters, and their masses have the same sum in both.
    np.testing.assert_allclose(rows[:, 0] + rows[:, 2], rows[:, 3] / 2 + rows[:, 5])
    assert not rows[:, 6:].any()


@pytest.mark.parametrize("size", [2, 2.001, 2.5, 3, 6])
def test_a_small_stratum_has_the_variance_of_its_design(size):
    y = np.array([0.0, 1, 0, 0])
    units = make_units(4, frequencies=np.full(4, size / 2), strata=[0, 0, 1, 1])
    means = draw_rows(units, 20_000) @ y
    # Half of the mean, with s²/m = 1/(4(m − 1)). The tolerance is four Monte Carlo errors.
    assert means.var() == pytest.approx(1 / 16 / (size - 1), rel=0.04)


LETTERS = ["b", "a", "b", "c"]


@pytest.mark.parametrize(
    "labels",
    [
        LETTERS,
        np.array(LETTERS),
        pd.Series(LETTERS, index=[3, 2, 1, 0]),
        pd.Categorical(LETTERS, categories=["z", "c", "b", "a"]),
        pd.Series([7, 5, 7, 9], dtype="Int64"),
        pd.to_datetime(["2020", "2019", "2020", "2021"]),
        pl.Series(LETTERS),
        pl.Series(LETTERS, dtype=pl.Categorical),
        [1, "a", 1, 2.5],
    ],
)
def test_every_kind_of_label_gives_the_same_draws(labels):
    np.testing.assert_array_equal(
        draw_rows(make_units(4, cluster=labels), 3),
        draw_rows(make_units(4, cluster=[0, 1, 0, 2]), 3),
    )


@pytest.mark.parametrize(
    "labels",
    [
        ["a", "b", None, "a"],
        ["a", "b", np.nan, "a"],
        np.array([1, 2, np.nan, 1]),
        np.ma.array([1, 2, 2, 1], mask=[0, 0, 1, 0]),
        pd.Series([1, 2, None, 1], dtype="Int64"),
        pd.Categorical(["a", "b", None, "a"]),
        pl.Series(["a", "b", None, "a"]),
        pl.Series([1, 2, None, 1]),
    ],
)
def test_a_missing_label_is_refused_with_its_row(labels):
    with pytest.raises(ValueError, match="`cluster` has missing labels in row 2"):
        make_units(4, cluster=labels)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": [1, 2, 3]}, r"`cluster` needs one label for each of the 4 rows.*\(3,\)"),
        ({"strata": "firm"}, "`strata` needs one label for each of the 4 rows, got 'firm'"),
        ({"cluster": [1, 1, 1, 1]}, "single cluster"),
        ({"cluster": [1, 1, 2, 2], "frequencies": [1, 1, 0, 0]}, "single cluster"),
        ({"cluster": list("abbc"), "strata": [0, 0, 1, 1]}, r"Cluster 'b' \(rows 1, 2\) spans"),
        ({"strata": list("xxxy")}, r"Stratum 'y' of `strata` \(row 3\) has only one observation"),
        ({"cluster": [1, 1, 2, 3], "strata": list("xxyy")}, "Stratum 'x'.*only one cluster"),
        ({"frequencies": [1, -1, np.nan, 1]}, "`weights` is negative or not finite in rows 1, 2"),
        ({"frequencies": [1, 1]}, "`weights` needs one value for each of the 4 rows"),
        ({"frequencies": [0, 0, 0, 0]}, "less than one observation"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        make_units(4, **options)
