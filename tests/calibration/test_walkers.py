import numpy as np
from scipy import stats

from pymc_lossbayes.calibration import walkers


def test_a_badly_scaled_normal_in_30_dimensions_from_a_wrong_start():
    rng = np.random.default_rng(0)
    root = (np.eye(30) + 0.9) * np.geomspace(1e-6, 1e6, 30)
    whitener = np.linalg.inv(root)
    start = (3 + 0.2 * rng.standard_normal((1, 512, 30))) @ root
    draws, ess = walkers.sample(lambda x, _: -((x @ whitener) ** 2).sum(axis=2) / 2, start, rng)
    z = draws.reshape(-1, 30) @ whitener
    assert ess[0] >= 2048
    np.testing.assert_allclose(z.mean(axis=0), 0, atol=4 / np.sqrt(ess[0]))
    np.testing.assert_allclose(np.cov(z.T), np.eye(30), atol=5 * np.sqrt(2 / ess[0]))
    assert abs(z.var(axis=0).mean() - 1) < 4 * np.sqrt(2 / ess[0] / 30)


def test_each_target_gets_its_own_skewed_density_and_an_improper_one_is_marked():
    rng, shapes = np.random.default_rng(0), np.array([1.0, 3.0, np.nan, 50.0])

    def density(points, targets):
        levels = stats.gamma.logpdf(points[..., 0], shapes[targets, None])
        return np.where(np.isnan(shapes[targets, None]), 0.0, levels)

    draws, ess = walkers.sample(density, rng.uniform(1, 2, (4, 512, 1)), rng)
    assert ess[2] == 0
    for at in (0, 1, 3):
        assert ess[at] > 0
        assert stats.kstest(draws[at, :, -1, 0], stats.gamma(shapes[at]).cdf).pvalue > 1e-3


def test_chains_that_are_still_entering_a_long_tail_have_not_settled():
    def density(points, _):
        # The first coordinate is asymmetric Laplace, with the scales 1 and 20.
        first, others = points[..., 0], points[..., 1:]
        return np.minimum(first, -first / 20) - np.abs(others).sum(axis=2)

    rng = np.random.default_rng(0)
    draws, ess = walkers.sample(density, rng.standard_normal((4, 1024, 9)), rng)
    assert ess.all()
    # Within the tenth that the manual states. The Monte Carlo error alone is 2%.
    np.testing.assert_allclose(draws[..., 0].std(axis=(1, 2)), np.hypot(1, 20), rtol=0.1)
