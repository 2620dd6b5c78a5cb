import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

from pymc_lossbayes.model.reading import find_truncated_dps
from pymc_lossbayes.terms.truncated_dp import TruncatedDP

DATA = np.array([0.5, -1.0, 2.0, 2.0, 4.0])


def draw(variables, draws=1):
    """Prior draws, without the wait for a compiler."""
    return pm.draw(variables, draws=draws, random_seed=1, mode="FAST_COMPILE")


def assert_follows(values, distribution):
    assert stats.kstest(np.ravel(values), distribution.cdf).pvalue > 1e-3


def test_a_probability_is_beta_under_the_prior():
    with pm.Model():
        F = TruncatedDP("F", 3, pm.Normal.dist(1, 2), 60)
    mass, weights = draw([F.cdf(0), F.weights], 800)
    share = stats.norm(1, 2).cdf(0)
    assert_follows(mass, stats.beta(3 * share, 3 * (1 - share)))
    np.testing.assert_allclose(weights.sum(axis=1), 1)
    theirs = draw(pm.StickBreakingWeights.dist(3, 59, size=800))
    for k in (0, 7, 59):
        assert stats.ks_2samp(weights[:, k], theirs[:, k]).pvalue > 1e-3


@pytest.mark.parametrize("alpha", [1e-8, 1, 50])
def test_data_give_the_conjugate_posterior(alpha):
    with pm.Model():
        F = TruncatedDP("F", alpha, pm.Normal.dist(3, 5), 300, data=DATA)
    mass, mean = draw([F.cdf(2), F.expect(lambda x: x)], 500)
    share = stats.norm(3, 5).cdf(2)
    assert_follows(mass, stats.beta(4 + alpha * share, 1 + alpha * (1 - share)))
    first = (DATA.sum() + 3 * alpha) / (5 + alpha)
    variance = ((DATA @ DATA + 34 * alpha) / (5 + alpha) - first**2) / (6 + alpha)
    for values, expected in [(mean, first), ((mean - first) ** 2, variance)]:
        assert abs(values.mean() - expected) < 4 * stats.sem(values)


def test_nuts_samples_a_random_alpha_and_a_posterior():
    with pm.Model():
        alpha = pm.Gamma("alpha", 4, 4)
        F = TruncatedDP("F", alpha, pm.Normal.dist(), 20, dims="component")
        G = TruncatedDP("G", 0.5, pm.Normal.dist(), 10, data=DATA)
        pm.Deterministic("uniform", (1 - F.weights[0]) ** alpha)
        pm.Deterministic("mass", G.cdf(0))
        idata = pm.sample(
            1000,
            tune=300,
            chains=1,
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
        )
    posterior = idata.posterior.isel(draw=slice(None, None, 3))
    assert (
        posterior["F_weights"].dims == posterior["F_atoms"].dims == ("chain", "draw", "component")
    )
    assert_follows(posterior["alpha"], stats.gamma(4, scale=1 / 4))
    assert_follows(posterior["uniform"], stats.uniform())
    assert_follows(posterior["mass"], stats.beta(1.25, 4.25))


def test_a_mixture_has_a_gradient_where_the_weights_underflow():
    with pm.Model() as model:
        F = TruncatedDP("F", 0.001, pm.Normal.dist(), 10)
        pm.NormalMixture("y", F.weights, F.atoms, 1.0, observed=DATA)
    gradient = model.compile_dlogp(mode="FAST_COMPILE")
    point = {"F_breaks_log__": np.zeros(9), "F_atoms": np.arange(10.0)}
    with np.errstate(all="ignore"):
        assert np.isfinite(gradient(point)).all()


@pytest.mark.parametrize("base", [pm.Gamma.dist(2, 1), pm.Poisson.dist(3)], ids=["real", "ties"])
def test_summaries_agree_with_numpy(base):
    levels, grid = [0, 0.1, 0.5, 0.93, 1], np.array([[0.5, 1], [2, 3.3]])
    with pm.Model():
        F = TruncatedDP("F", 4, base, 30, data=[1, 2, 2])
    summaries = [F.quantile(levels), F.quantile(0.5), F.cdf(grid)]
    summaries.append(F.expect(lambda x: x[:, None] ** np.arange(3)))
    weights, atoms, quantiles, median, cdf, moments = draw([F.weights, F.atoms, *summaries])
    assert atoms.dtype == base.dtype
    np.testing.assert_array_equal(atoms[:3], [1, 2, 2])
    expected = np.quantile(atoms, levels, weights=weights, method="inverted_cdf")
    np.testing.assert_array_equal(quantiles, expected)
    assert median == expected[2]
    np.testing.assert_allclose(cdf, (atoms <= grid[..., None]) @ weights)
    np.testing.assert_allclose(moments, weights @ np.vander(atoms, 3, increasing=True))


def test_vector_atoms_with_dims():
    with pm.Model(coords={"axis": ["x", "y"]}) as model:
        base = pm.MvNormal.dist(pm.Normal("centre", shape=2), np.eye(2))
        F = TruncatedDP("F", 1, base, 12, data=[[0, 1], [1, 0]], dims=("atom", "axis"))
    points = np.array([[0.0, 1.0], [2.0, 2.0], [-1.0, 0.0]])
    weights, atoms, mean, cdf = draw([F.weights, F.atoms, F.expect(lambda x: x), F.cdf(points)])
    assert atoms.shape == (14, 2)
    assert tuple(model.named_vars_to_dims["F_atoms"]) == ("atom", "axis")
    np.testing.assert_allclose(mean, weights @ atoms)
    np.testing.assert_allclose(cdf, [weights[(atoms <= x).all(axis=1)].sum() for x in points])
    with pytest.raises(ValueError, match="no quantiles"):
        F.quantile(0.5)


def test_its_variables_are_found_in_copies_and_nested_models():
    with pm.Model() as model:
        F = TruncatedDP("F", 1, pm.Normal.dist(), 10)
        with pm.Model("inner"):
            G = TruncatedDP("G", 1, pm.Normal.dist(), 10, data=DATA)
        added = set(model.named_vars)
        pm.Normal("mine_breaks")
        pm.Deterministic("mine_weights", -F.weights)
    assert (G.name, G.alpha, G.truncation, G.has_data) == ("inner::G", 1.0, 10, True)
    for copy in (model, model.copy().copy(), cloudpickle.loads(cloudpickle.dumps(model))):
        found = find_truncated_dps(copy)
        assert set(found) == {"F", "inner::G"}
        assert {*found["F"], *found["inner::G"]} == added


def test_alpha_may_be_data_or_have_an_improper_prior():
    with pm.Model():
        F = TruncatedDP("F", pm.Data("alpha", 1.0), pm.Normal.dist(), 10, data=DATA)
        TruncatedDP("G", pm.HalfFlat("flat"), pm.Normal.dist(), 10)
        pm.set_data({"alpha": 1e-9})
    assert draw(F.weights)[:5].sum() == pytest.approx(1)


def test_too_much_mass_on_the_last_atom_warns():
    with pm.Model():
        with pytest.warns(UserWarning, match=r"'F' leaves 42\.4% .* from 10 to about 57"):
            TruncatedDP("F", 10, pm.Normal.dist(), 10)  # (10/11)⁹ = 0.424
        with pytest.warns(UserWarning, match="'G' leaves"):
            TruncatedDP("G", pm.Gamma("alpha", 20, 2), pm.Normal.dist(), 10)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (lambda m: {"alpha": 0}, ValueError, "`alpha` must be above 0"),
        (lambda m: {"alpha": -1}, ValueError, "alpha must be a finite number that is 0"),
        (lambda m: {"alpha": m["real"]}, ValueError, "`alpha` must be positive"),
        (lambda m: {"alpha": pm.Gamma.dist(2, 1)}, TypeError, "needs a name"),
        (lambda m: {"alpha": m["real"] ** 2, "data": DATA}, ValueError, "cannot be used with"),
        (lambda m: {"base": m["real"]}, TypeError, "`base` must be an unnamed distribution"),
        (lambda m: {"base": stats.norm()}, TypeError, "`base` must be an unnamed distribution"),
        (lambda m: {"truncation": 1}, ValueError, "truncation must be .* at least 2"),
        (lambda m: {"data": [1, np.nan]}, ValueError, "data is missing, NaN or infinite in row 1"),
        (lambda m: {"data": np.ma.array([1, 2], mask=[1, 0])}, ValueError, "masked in row 0"),
        (lambda m: {"data": []}, ValueError, "`data` has no rows"),
        (lambda m: {"data": DATA[:, None]}, ValueError, r"`data` has shape \(5, 1\)"),
        (lambda m: {"data": pytensor.shared(DATA)}, TypeError, "not a variable"),
        (lambda m: {"dims": "three"}, ValueError, "'three' has length 3"),
        (lambda m: {"dims": ("a", "b")}, ValueError, "`dims` must name each axis"),
        (lambda m: {"name": "taken"}, ValueError, "'taken_weights', which the model already has"),
    ],
)
def test_bad_input_leaves_the_model_as_it_was(change, error, message):
    with pm.Model(coords={"three": range(3)}) as model:
        pm.Normal("real")
        pm.Normal("taken_weights")
        settings = {"name": "F", "alpha": 1, "base": pm.Normal.dist(), "truncation": 20}
        with pytest.raises(error, match=message):
            TruncatedDP(**settings | change(model))
    assert set(model.named_vars) == {"real", "taken_weights"}


def test_bad_summaries_are_refused():
    F = TruncatedDP("F", 1, pm.Normal.dist(), 10, model=pm.Model())
    with pytest.raises(ValueError, match="`q` must be between 0 and 1"):
        F.quantile(50)
    with pytest.raises(ValueError, match="for each of the 10 atoms"):
        F.expect(lambda x: x.mean())
