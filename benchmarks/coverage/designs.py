"""What the cells of flat models share: their data, both calls of the sampler, and the peer."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from scipy import stats

import pymc_lossbayes as lb
from benchmarks.coverage.study import Cell, Interval

DRAWS = 1000


class Data(NamedTuple):
    """A regression whose last coefficient is the quantity, and the options that describe it."""

    columns: NDArray
    y: NDArray
    truth: float
    options: Mapping[str, Any] = {}


def cell(name: str, simulate: Callable[[np.random.Generator], Data], loss: Any = None) -> Cell:
    """The plain call beside ``correction="t"``, by default for least squares.

    The plain call is given the clusters, or the first of two, and no other option.
    """

    def run(seed: int) -> dict[str, Interval]:
        columns, y, truth, options = simulate(np.random.default_rng(seed))
        design = np.column_stack([np.ones(len(y)), columns])
        with pm.Model() as model:
            score = design @ pm.Flat("b", shape=design.shape[1])
            lb.LossLikelihood("y", loss or lb.losses.squared, score, observed=y)
        cluster = options.get("cluster")
        first = cluster[0] if isinstance(cluster, tuple) else cluster
        has_peer = loss is None and set(options) <= {"cluster"} and first is cluster
        peer = cr2_width(design, y, cluster) if has_peer else np.nan
        plain = last_draws(model, seed, cluster=first)
        corrected = last_draws(model, seed, correction="t", **options)
        return {"plain": Interval.of(plain, truth), "t": Interval.of(corrected, truth, peer)}

    return Cell(name, run)


def last_draws(model: pm.Model, seed: int, **options: Any) -> NDArray:
    """The draws of the last entry of ``b``, with any that failed, as ArviZ would read them."""
    idata = lb.sample_dp(
        DRAWS, chains=1, cores=1, random_seed=[seed, 1], progressbar=False, model=model, **options
    )
    return idata.posterior["b"].values[0, :, -1]


def cr2(design: NDArray, y: NDArray, cluster: NDArray | None) -> tuple[float, float]:
    """The last coefficient's CR2 error and Satterthwaite's degrees, as in R's clubSandwich."""
    cluster = np.arange(len(y)) if cluster is None else cluster
    inverse = np.linalg.pinv(design)
    residual = np.eye(len(y)) - design @ inverse
    contrasts = []
    for label in np.unique(cluster):
        rows = cluster == label
        values, vectors = np.linalg.eigh(residual[np.ix_(rows, rows)])
        root = vectors / np.sqrt(np.where(values > 1e-9, values, np.inf)) @ vectors.T
        contrasts.append(inverse[-1, rows] @ root @ residual[rows])
    form = np.inner(contrasts, contrasts)
    return np.linalg.norm(np.dot(contrasts, y)), np.trace(form) ** 2 / (form**2).sum()


def cr2_width(design: NDArray, y: NDArray, cluster: NDArray | None) -> float:
    """The width of that 95% interval."""
    error, degrees = cr2(design, y, cluster)
    return 2 * error * stats.t.ppf(0.975, degrees)
