import pickle

import numpy as np
import pytest

from pymc_lossbayes.model.rows import make_units
from pymc_lossbayes.weights import make_jackknife

Y = np.random.default_rng(0).lognormal(size=24)
CLUSTER = np.repeat(np.arange(6), [1, 2, 3, 5, 6, 7])
STRATA = CLUSTER % 2


def jackknife_variance(units, statistic, seed=0, **options):
    plan = pickle.loads(pickle.dumps(make_jackknife(units, np.random.default_rng(seed), **options)))
    weights = np.vstack([plan.weights(0, 3), plan.weights(3, plan.size)])
    assert weights.min() >= 0
    np.testing.assert_allclose(weights.sum(axis=1), 1)
    return (plan.root(statistic(weights)[:, None]) ** 2).sum()


def log_mean(weights):
    return np.log(weights @ Y)


def textbook(estimates):
    return (len(estimates) - 1) * np.var(estimates)


def test_one_observation_at_a_time():
    frequencies = np.arange(24) % 4
    repeated = np.repeat(Y, frequencies)
    expected = textbook([np.log(np.delete(repeated, i).mean()) for i in range(len(repeated))])
    units = make_units(24, frequencies=frequencies)
    assert jackknife_variance(units, log_mean) == pytest.approx(expected)


def test_fractional_frequencies_give_the_unbiased_variance_of_a_mean():
    frequencies = np.linspace(0, 2.5, 24) ** 2
    n = frequencies.sum()
    expected = frequencies @ (Y - frequencies @ Y / n) ** 2 / (n * (n - 1))
    units = make_units(24, frequencies=frequencies)
    assert jackknife_variance(units, lambda weights: weights @ Y) == pytest.approx(expected)


def test_whole_clusters():
    expected = textbook([np.log(Y[c != CLUSTER].mean()) for c in range(6)])
    assert jackknife_variance(make_units(24, cluster=CLUSTER), log_mean) == pytest.approx(expected)


def test_strata_give_the_variance_of_a_stratified_mean():
    groups = [Y[s == STRATA] for s in range(2)]
    expected = sum((len(y) / 24) ** 2 * y.var(ddof=1) / len(y) for y in groups)
    units = make_units(24, strata=STRATA)
    assert jackknife_variance(units, lambda weights: weights @ Y) == pytest.approx(expected)


def test_clusters_within_strata():
    expected = 0
    for s in range(2):
        inside = s == STRATA
        # The other two clusters of the stratum stand for all three.
        replicates = [np.where(inside, 1.5 * (c != CLUSTER), 1) for c in np.unique(CLUSTER[inside])]
        expected += textbook([np.average(Y, weights=weights) for weights in replicates])
    units = make_units(24, cluster=CLUSTER, strata=STRATA)
    assert jackknife_variance(units, lambda weights: weights @ Y) == pytest.approx(expected)


@pytest.mark.parametrize("design", ["plain", "frequencies", "cluster", "strata"])
def test_random_groups_are_unbiased_with_the_stated_noise(design):
    y = np.random.default_rng(1).normal(size=600)
    options = {
        "plain": {},
        "frequencies": {"frequencies": 2 * np.exp(y)},
        "cluster": {"cluster": np.arange(600) // 2},
        "strata": {"strata": y > 0},
    }
    units = make_units(600, **options[design])
    assert make_jackknife(units, np.random.default_rng(0), max_groups=50).size <= 50
    full = jackknife_variance(units, lambda weights: weights @ y)
    ratios = np.array(
        [jackknife_variance(units, lambda w: w @ y, seed, max_groups=50) for seed in range(100)]
    )
    ratios /= full
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 10
    assert np.sqrt(ratios).std() < 1.3 / np.sqrt(2 * 50)


def test_one_observation_is_refused():
    with pytest.raises(ValueError, match="at least two observations"):
        make_jackknife(make_units(1), np.random.default_rng(0))
