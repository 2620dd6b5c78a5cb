import pickle
import re

import numpy as np
import pytest
from scipy import special, stats

from pymc_lossbayes.model.rows import make_units
from pymc_lossbayes.weights import make_scheme
from pymc_lossbayes.weights.schemes import log_inverse_exp1

NAMES = ["exact", "stick_breaking", "polya_urn", "gamma_process"]
DATA = np.linspace(-1, 2, 12) ** 3
FREQUENCIES = np.array([3, 0, 1, 0.5, 2, 1, 1, 7, 0.25, 1, 4, 0])
BASE_MEAN, BASE_SD = 30.0, 10.0


def draw(name, size, *, n=12, frequencies=None, alpha=0.0, truncation=None):
    units = make_units(n, frequencies=frequencies)
    scheme = make_scheme(name, units, alpha=alpha, truncation=truncation)
    return scheme.draw(np.random.default_rng(1), size)


def assert_mean(values, expected):
    assert abs(values.mean() - expected) < 4 * stats.sem(values)


def assert_closed_form(weights, frequencies, alpha):
    """The mean of F has mean E z and variance Var z / (α + n + 1), both under Gₙ."""
    rng = np.random.default_rng(2)
    # Given its weights, the atoms' weighted sum is normal.
    base_sd = BASE_SD * np.linalg.norm(weights.atoms, axis=1)
    means = weights.rows @ DATA + rng.normal(BASE_MEAN * weights.atoms.sum(axis=1), base_sd)
    total = alpha + frequencies.sum()
    first = (frequencies @ DATA + alpha * BASE_MEAN) / total
    second = (frequencies @ DATA**2 + alpha * (BASE_MEAN**2 + BASE_SD**2)) / total
    assert_mean(means, first)
    assert_mean((means - first) ** 2, (second - first**2) / (total + 1))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("frequencies", [np.ones(12), FREQUENCIES], ids=["plain", "frequencies"])
@pytest.mark.parametrize("alpha", [0, 1e-8, 1, 50, 1e4])
def test_the_mean_and_a_probability_follow_the_closed_form(name, frequencies, alpha):
    weights = draw(name, 40 if alpha > 50 else 2000, frequencies=frequencies, alpha=alpha)
    assert weights.rows.dtype == np.float64
    assert weights.rows.flags.c_contiguous
    assert weights.atoms.shape == weights.atom_rows.shape
    assert (weights.atoms.shape[1] == 0) == (alpha == 0)
    assert weights.rows.min() >= 0 <= weights.atoms.min(initial=0)
    assert not weights.rows[:, frequencies == 0].any()
    np.testing.assert_allclose(weights.rows.sum(axis=1) + weights.atoms.sum(axis=1), 1, rtol=1e-12)
    assert_closed_form(weights, frequencies, alpha)

    # A holds the first five rows and 30% of the base measure.
    in_set = np.random.default_rng(3).random(weights.atoms.shape) < 0.3
    mass = weights.rows[:, :5].sum(axis=1) + (weights.atoms * in_set).sum(axis=1)
    beta = stats.beta(frequencies[:5].sum() + 0.3 * alpha, frequencies[5:].sum() + 0.7 * alpha)
    assert stats.kstest(mass, beta.cdf).pvalue > 1e-4


@pytest.mark.parametrize("name", NAMES)
def test_the_base_measure_is_spread_as_by_the_prior(name):
    # E Σw² over the base atoms is α/((α + n)(α + n + 1)), and with α = 1e4 it is sharp.
    for alpha, size in [(2.0, 4000), (1e4, 10)]:
        squares = (draw(name, size, alpha=alpha).atoms ** 2).sum(axis=1)
        assert_mean(squares, alpha / ((alpha + 12) * (alpha + 13)))


@pytest.mark.parametrize("alpha", [0, 1e-8, 1, 50])
def test_very_many_sticks_follow_the_closed_form(alpha):
    weights = draw("stick_breaking", 4000, frequencies=FREQUENCIES, alpha=alpha, truncation=10**6)
    assert_closed_form(weights, FREQUENCIES, alpha)


@pytest.mark.filterwarnings("ignore:`truncation=")
@pytest.mark.parametrize("frequencies", [[1, 1, 1], [2, 0.5, 1]])
def test_the_urn_matches_drawing_ball_by_ball(frequencies):
    alpha, balls = 2.0, 6
    weights = draw("polya_urn", 8000, n=3, frequencies=frequencies, alpha=alpha, truncation=balls)
    rng = np.random.default_rng(4)
    expected = []
    for _ in range(4000):
        urn = [*frequencies]
        for _ in range(balls):
            pick = np.searchsorted(np.cumsum(urn), rng.uniform(0, sum(urn) + alpha))
            if pick == len(urn):
                urn.append(0)
            urn[pick] += 1
        expected.append([urn[0] - frequencies[0], len(urn) - 3, max(urn[3:], default=0)])
    counts = np.rint(balls * weights.atoms)
    actual = [np.rint(balls * weights.rows[:, 0]), (counts > 0).sum(axis=1), counts.max(axis=1)]
    for ours, theirs in zip(actual, np.transpose(expected), strict=True):
        table = [np.bincount(np.minimum(x, 4).astype(int), minlength=5) for x in (ours, theirs)]
        assert stats.chi2_contingency(table).pvalue > 1e-3


@pytest.mark.parametrize("name", NAMES[1:])
@pytest.mark.parametrize("truncation", [1, 10, 100, 200])
def test_a_short_truncation_warns_with_the_factor_that_the_draws_show(name, truncation):
    with pytest.warns(UserWarning, match=f"truncation={truncation}` is too short") as caught:
        rows = draw(name, 2000, n=100, truncation=truncation).rows
    stated = float(re.search(r"about (\d+\.\d+)", str(caught[0].message))[1])
    exact_variance = 0.01 * 0.99 / 101
    assert stated == pytest.approx(rows.var() / exact_variance, rel=0.06)


def test_few_base_atoms_warn_with_the_factor_on_their_part():
    with pytest.warns(UserWarning, match="up to 2.30"):
        atoms = draw("exact", 20_000, alpha=5, truncation=5).atoms
    assert_mean(6 * ((atoms / atoms.sum(axis=1, keepdims=True)) ** 2).sum(axis=1), 2.30)


@pytest.mark.parametrize("name", NAMES)
def test_atoms_take_rows_in_proportion_to_their_frequencies(name):
    picked = draw(name, 500, n=3, frequencies=[3, 0, 1], alpha=5).atom_rows.ravel()
    assert set(picked) == {0, 2}
    assert_mean(picked == 0, 0.75)


@pytest.mark.parametrize("name", NAMES)
def test_a_pickled_scheme_gives_the_same_draws_and_knows_their_width(name):
    scheme = make_scheme(name, make_units(50), alpha=20, truncation=None)
    first, second = (
        s.draw(np.random.default_rng(0), 5) for s in (scheme, pickle.loads(pickle.dumps(scheme)))
    )
    for a, b in zip(first, second, strict=True):
        np.testing.assert_array_equal(a, b)
    assert scheme.typical_atoms == pytest.approx((first.atoms > 0).sum() / 5, rel=0.2)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("alpha", [0, 1e-310, 1])
def test_one_row_is_enough(name, alpha):
    weights = draw(name, 50, n=1, alpha=alpha)
    np.testing.assert_allclose(weights.rows[:, 0] + weights.atoms.sum(axis=1), 1)


def test_the_exact_scheme_leaves_little_to_few_atoms():
    atoms = draw("exact", 500, n=2000, alpha=5).atoms
    assert atoms.shape[1] < 40
    assert atoms[:, -1].mean() < 2e-5
    assert make_scheme("exact", make_units(5), alpha=0, truncation=None).truncation is None


def test_the_inverse_of_the_exponential_integral():
    log_t = np.linspace(-700, 3.5, 5000)
    np.testing.assert_allclose(log_inverse_exp1(special.exp1(np.exp(log_t))), log_t, atol=1e-7)


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"name": "urn"}, ValueError, "Unknown `scheme` 'urn'.*'polya_urn'"),
        ({"alpha": -1}, ValueError, "alpha must be a finite number that is 0 or more"),
        ({"alpha": np.nan}, ValueError, "alpha must be a finite number"),
        ({"alpha": -np.inf}, ValueError, "alpha must be a finite number"),
        ({"alpha": "1"}, ValueError, "alpha must be a finite number"),
        ({"truncation": 0}, ValueError, "truncation must be a whole number, at least 1"),
        ({"truncation": 2.5}, ValueError, "truncation must be a whole number"),
        ({"truncation": 100}, ValueError, "`truncation` does not combine with `scheme='exact'`"),
        ({"alpha": 1e6}, ValueError, "atoms from the base measure.*limit"),
        ({"alpha": 1e308, "name": "polya_urn"}, ValueError, "atoms from the base measure.*limit"),
        ({"truncation": 10**9, "name": "gamma_process"}, ValueError, "limit is 20,000,000"),
    ],
)
def test_bad_settings_are_refused(settings, error, message):
    with pytest.raises(error, match=message):
        make_scheme(
            units=make_units(4), **{"name": "exact", "alpha": 0, "truncation": None, **settings}
        )


@pytest.mark.parametrize("option", ["cluster", "strata"])
def test_labels_need_the_bayesian_bootstrap(option):
    units = make_units(4, **{option: [0, 0, 1, 1]})
    with pytest.raises(ValueError, match=f"`{option}` does not combine with `alpha`"):
        make_scheme("exact", units, alpha=1, truncation=None)
    with pytest.raises(ValueError, match=f"`{option}` does not combine with `scheme='polya_urn'"):
        make_scheme("polya_urn", units, alpha=0, truncation=None)
