"""Exact posteriors of linear models, so that most tests need no sampler and no compiler."""

import numpy as np
import pymc as pm
import xarray as xr
from scipy import special, stats

import pymc_lossbayes as lb
from pymc_lossbayes._compat import inference_data

#: The sd of every coefficient's normal prior, and of every scale's half-normal prior.
WIDE = 1000.0


def as_idata(**draws):
    """Draws by name as two chains."""
    variables = {}
    for name, values in draws.items():
        dims = ["chain", "draw", *(f"{name}_dim_{k}" for k in range(values.ndim - 1))]
        variables[name] = dims, values.reshape(2, -1, *values.shape[1:])
    coords = {"chain": [0, 1], "draw": np.arange(len(values) // 2)}
    return inference_data({"posterior": xr.Dataset(variables, coords)})


def robustify(idata, model, **options):
    return lb.robustify(idata, model=model, **{"random_seed": 1, "progressbar": False} | options)


def draws_of(idata, name):
    values = idata.posterior[name].values
    return values.reshape(-1, *values.shape[2:])


def sd(idata, name):
    return draws_of(idata, name).std(axis=0)


def width(idata, name):
    """Of the central 95% intervals."""
    return np.ptp(np.quantile(draws_of(idata, name), [0.025, 0.975], axis=0), axis=0)


def t_corrected(model, **options):
    options |= {"correction": "t", "random_seed": 0, "cores": 1, "progressbar": False}
    return lb.sample_dp(model=model, **options)


def resampled(log_density, mode, covariance, draws=4000):
    """Draws from a posterior of few dimensions, by importance resampling from a t distribution."""
    rng = np.random.default_rng(0)
    proposal = stats.multivariate_t(mode, 1.3 * covariance, df=5, seed=rng)
    candidates = proposal.rvs(10 * draws)
    densities = np.concatenate([log_density(x) for x in np.split(candidates, 40)])
    return rng.choice(candidates, draws, p=special.softmax(densities - proposal.logpdf(candidates)))


def flat(design, y, sigma=1.0, draws=4000, prior=WIDE):
    """A regression with known noise, and its posterior."""
    with pm.Model() as model:
        b = pm.Normal("b", 0, prior, shape=design.shape[1])
        pm.Normal("y", design @ b, sigma, observed=y)
    return model, as_idata(b=flat_draws(design, y, sigma, draws, prior))


def flat_draws(design, y, sigma=1.0, draws=4000, prior=WIDE):
    cov = np.linalg.inv(design.T @ design / sigma**2 + np.eye(design.shape[1]) / prior**2)
    return np.random.default_rng(0).multivariate_normal(cov @ design.T @ y / sigma**2, cov, draws)


def mixed_draws(fixed, random, y, draws=4000):
    """y = fixed b + random u + sigma e, with u ~ N(0, tau²). The scales come from a grid."""
    rng = np.random.default_rng(0)
    design = np.hstack([fixed, random])
    gram, moment = design.T @ design, design.T @ y
    is_random = np.arange(len(gram)) >= fixed.shape[1]

    def conditional(tau, sigma):
        prior = np.where(is_random, tau[:, None], WIDE) ** -2.0
        root = np.linalg.cholesky(
            gram / sigma[:, None, None] ** 2 + prior[:, None] * np.eye(len(gram))
        )
        half = np.linalg.solve(root, (moment / sigma[:, None] ** 2)[..., None])[..., 0]
        density = (half**2).sum(1) / 2 - np.log(np.einsum("kii->ki", root)).sum(1)
        density += np.log(prior).sum(1) / 2 - len(y) * np.log(sigma) - y @ y / 2 / sigma**2
        return root, half, density + np.log(tau * sigma) - (tau**2 + sigma**2) / 2 / WIDE**2

    low, high = np.log(y.std()) + np.array([[-6.0, -4.0], [3.0, 1.0]])
    for _ in range(3):
        step = (high - low) / 24
        grid = low + step * np.indices((25, 25)).reshape(2, -1).T
        mass = special.softmax(conditional(*np.exp(grid).T)[2])
        low, high = grid[mass > 1e-6].min(0) - step, grid[mass > 1e-6].max(0) + step
    tau, sigma = np.exp(
        rng.choice(grid, draws, p=mass) + step * rng.uniform(-0.5, 0.5, (draws, 2))
    ).T
    root, half, _ = conditional(tau, sigma)
    noisy = (half + rng.normal(size=half.shape))[..., None]
    both = np.linalg.solve(root.swapaxes(1, 2), noisy)[..., 0]
    return {"b": both[:, ~is_random], "u": both[:, is_random], "tau": tau, "sigma": sigma}


def mixed(fixed, spread, y, draws, *, centred):
    """The model of `mixed_draws`, in which ``spread(u)`` gives each row's effect."""
    size = draws["u"].shape[1]
    with pm.Model() as model:
        tau = pm.HalfNormal("tau", WIDE)
        if centred:
            u = pm.Normal("u", 0, tau, shape=size)
        else:
            u = pm.Deterministic("u", tau * pm.Normal("z", shape=size))
            draws = draws | {"z": draws["u"] / draws["tau"][:, None]}
        mean = fixed @ pm.Normal("b", 0, WIDE, shape=fixed.shape[1]) + spread(u)
        pm.Normal("y", mean, pm.HalfNormal("sigma", WIDE), observed=y)
    return model, as_idata(**draws)


def sandwich_sd(design, y, cluster=None):
    """Of least squares: HC0, or CR1 without its factor for the columns."""
    scores = design * (y - design @ np.linalg.lstsq(design, y)[0])[:, None]
    moves = scores @ np.linalg.inv(design.T @ design)
    if cluster is None:
        return np.linalg.norm(moves, axis=0)
    count = cluster.max() + 1
    return np.linalg.norm(np.eye(count)[cluster].T @ moves, axis=0) * np.sqrt(count / (count - 1))


def t_sd(freedom):
    """How much t tails widen an sd."""
    return np.sqrt(freedom / (freedom - 2))
