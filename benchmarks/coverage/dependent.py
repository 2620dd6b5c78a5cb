"""Time series, crossed clusters, a panel and a stratified survey."""

from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from benchmarks.coverage.designs import Data, cell


def autoregressive(rho: float, shape: tuple[int, ...], rng: np.random.Generator) -> NDArray:
    """Stationary AR(1) series with a variance of 1, along the last axis."""
    shocks = rng.normal(size=shape)
    shocks[..., 1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], shocks)


def series(rho: float, rng: np.random.Generator) -> Data:
    """The covariate and the noise are both AR(1)."""
    x, noise = autoregressive(rho, (2, 200), rng)
    return Data(x, x + noise, [0, 1], {"time": np.arange(200)})


def level(rng: np.random.Generator) -> Data:
    """The mean of a persistent series."""
    return Data(np.empty((200, 0)), autoregressive(0.9, (200,), rng), [0], {"time": np.arange(200)})


def drift(rng: np.random.Generator) -> Data:
    """The mean of white noise plus a small, slow drift."""
    y = rng.normal(size=2000) + 0.3 * autoregressive(0.98, (2000,), rng)
    return Data(np.empty((2000, 0)), y, [0], {"time": np.arange(2000)})


def seasonal(rho: float, period: int, cycles: int, rng: np.random.Generator) -> Data:
    """The mean of a series in which each value echoes the one a period before."""
    y = autoregressive(rho, (period, cycles), rng).T.ravel()
    return Data(np.empty((len(y), 0)), y, [0], {"time": np.arange(len(y))})


def crossed(shared: float, rng: np.random.Generator) -> Data:
    """The covariate and the noise each have a part by firm and by year, with an sd of `shared`."""
    firm, year = np.divmod(np.arange(600), 20)
    parts = rng.normal(size=(2, 30))[:, firm] + rng.normal(size=(2, 20))[:, year]
    x, noise = shared * parts + rng.normal(size=(2, 600))
    return Data(x, x + noise, [0, 1], {"cluster": (firm, year)})


def panel(rng: np.random.Generator) -> Data:
    """Each state has a series of its own, and all share a persistent shock."""
    state, year = np.divmod(np.arange(20 * 40), 40)
    own = autoregressive(0.7, (2, 20, 40), rng)
    x, noise = (own + 0.7 * autoregressive(0.5, (2, 1, 40), rng)).reshape(2, -1)
    return Data(x, x + noise, [0, 1], {"cluster": state, "time": year})


def survey(rng: np.random.Generator) -> Data:
    """Two villages from each stratum. Rows with a steep slope are over-sampled threefold."""
    village = np.repeat(np.arange(30), rng.integers(5, 25, 30))
    is_steep = rng.random(len(village)) < 0.75
    x, noise = 0.5 * rng.normal(size=(2, 30))[:, village] + rng.normal(size=(2, len(village)))
    y = village // 2 / 10 + np.where(is_steep, 1.5, 0.5) * x + noise
    weights = np.where(is_steep, 1.0, 3.0)
    return Data(
        x, y, [0.7, 1], {"cluster": village, "strata": village // 2, "sampling_weights": weights}
    )


CELLS = [
    *(cell(f"200 times, ρ = {rho}", partial(series, rho)) for rho in (0, 0.7, 0.9)),
    cell("200 times, ρ = 0.9, a mean", level),
    cell("2,000 times, noise and a slow drift, a mean", drift),
    cell("700 times, 0.6 at lag 7, a mean", partial(seasonal, 0.6, 7, 100)),
    cell("600 times, 0.8 at lag 12, a mean", partial(seasonal, 0.8, 12, 50)),
    cell("30 × 20 crossed clusters", partial(crossed, 1)),
    cell("30 × 20 crossed clusters, independent rows", partial(crossed, 0)),
    cell("panel of 20 states and 40 years", panel),
    cell("survey, 15 strata of 2 clusters", survey),
]
