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
    """A regression, and the options that describe how its rows were sampled."""

    #: The columns beside the intercept.
    columns: NDArray
    y: NDArray
    #: The true coefficients, with the intercept first.
    truth: Any
    options: Mapping[str, Any] = {}


def quantities(design: NDArray) -> dict[str, NDArray]:
    """Return the combinations of coefficients whose intervals are measured.

    In the designs with a treatment, the first row is a treated one.
    """
    *others, last = np.eye(design.shape[1])
    if not others:
        return {"coefficient": last}
    return {
        "coefficient": last,
        "contrast": last - others[-1],
        "fitted at the mean row": design.mean(axis=0),
        "fitted at the first row": design[0],
    }


def cell(
    name: str,
    simulate: Callable[[np.random.Generator], Data],
    loss: Any = None,
    *,
    has_fitted_values: bool = True,
) -> Cell:
    """Compare the plain call with ``correction="t"``, by default for least squares.

    The plain call is given the clusters, or the first of two, and no other option except the
    sampling weights, without which it would estimate something else.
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
        peer = cr2_width(design, y, cluster) if has_peer and len(y) < 1000 else np.nan
        plain = coefficient_draws(
            model, seed, cluster=first, sampling_weights=options.get("sampling_weights")
        )
        corrected = coefficient_draws(model, seed, correction="t", **options)
        found = {"plain": Interval.of(plain[:, -1], truth[-1])}
        for label, row in quantities(design).items():
            if has_fitted_values or not label.startswith("fitted"):
                width = peer if label == "coefficient" else np.nan
                found[label] = Interval.of(corrected @ row, row @ truth, width)
        return found

    return Cell(name, run)


def coefficient_draws(model: pm.Model, seed: int, **options: Any) -> NDArray:
    """Return the draws of ``b``, with any that failed, as ArviZ would read them."""
    idata = lb.sample_dp(
        DRAWS, chains=1, cores=1, random_seed=[seed, 1], progressbar=False, model=model, **options
    )
    return idata.posterior["b"].values[0]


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
