"""Draws by variable name: read them, take them to the unconstrained scale, and complete them."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import scipy
import xarray as xr
from numpy.typing import NDArray
from pytensor.graph.basic import Variable

from pymc_lossbayes._checks import listing
from pymc_lossbayes._compat import InferenceData, transform_of
from pymc_lossbayes._labelled import SAMPLE_DIMS
from pymc_lossbayes._messages import warn
from pymc_lossbayes.calibration.walkers import Proposal
from pymc_lossbayes.graph.batched import evaluate_draws
from pymc_lossbayes.graph.rebuild import rebuild, sources_of
from pymc_lossbayes.problem.parameters import axis_labels, entry_labels

#: Arrays with the draws along their first axis.
Draws = dict[str, NDArray]

#: A covariance of p quantities needs this many draws for each, and this many more.
DRAWS_EACH, DRAWS_MORE = 2, 20


def posterior_of(result: InferenceData, source: str) -> xr.Dataset:
    """The posterior group, with chains and draws first."""
    posterior = getattr(result, "posterior", None)
    if posterior is None or not set(SAMPLE_DIMS) <= set(posterior.dims):
        raise TypeError(
            f"{source} must be InferenceData with chains and draws in a posterior group, as from "
            f"lb.sample_dp or pm.sample; got {type(result).__name__}."
        )
    posterior = posterior.to_dataset() if isinstance(posterior, xr.DataTree) else posterior
    return posterior.transpose(*SAMPLE_DIMS, ...)


def stacked(posterior: xr.Dataset, chosen: Sequence[str]) -> Draws:
    """Some variables, with their chains one after another."""
    arrays = {name: posterior[name].to_numpy() for name in chosen}
    return {name: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]) for name, x in arrays.items()}


def read_reference(
    reference: InferenceData, like: xr.Dataset, known: Collection[Hashable]
) -> Draws:
    """The reference's converged draws of the variables in `like`. It may hold any of `known`."""
    posterior, wanted = posterior_of(reference, "reference"), list(map(str, like.data_vars))
    if missing := [name for name in wanted if name not in posterior.data_vars]:
        raise ValueError(
            f"reference has no draws of {listing(map(repr, missing))}: it holds "
            f"{listing(map(repr, posterior.data_vars))}. Make it by lb.sample_dp on the same model."
        )
    if others := [name for name in posterior.data_vars if name not in known]:
        raise ValueError(
            f"reference holds {listing(map(repr, others))}, which the model does not. Make it by "
            "lb.sample_dp on the same model."
        )
    for name in wanted:
        if (found := posterior[name].shape[2:]) != like[name].shape[2:]:
            raise ValueError(
                f"{name!r} has shape {found} in reference, but {like[name].shape[2:]} in the "
                "model. Make the reference by lb.sample_dp on the same model."
            )
    posterior = posterior[wanted]
    for dim in (set(like.indexes) & set(posterior.indexes)).difference(SAMPLE_DIMS):
        if posterior.indexes[dim].equals(like.indexes[dim]):
            continue
        if set(posterior.indexes[dim]) != set(like.indexes[dim]):
            raise ValueError(
                f"The dim {dim!r} has other labels in reference than in the model. Make the "
                "reference by lb.sample_dp on the same model."
            )
        posterior = posterior.sel({dim: like.indexes[dim]})
    draws, stats = stacked(posterior, wanted), getattr(reference, "sample_stats", {})
    if "converged" in stats:
        converged = stats["converged"].sel({dim: posterior[dim] for dim in SAMPLE_DIMS})
        if not (kept := converged.transpose(*SAMPLE_DIMS).to_numpy().ravel().astype(bool)).all():
            warn(
                f"{(~kept).sum():,} of the {len(kept):,} draws in reference did not converge, and "
                "are left out. Its spread may be too small."
            )
            draws = {name: values[kept] for name, values in draws.items()}
    return draws


def check_draws(draws: Draws, size: int, source: str) -> None:
    """Refuse draws that give no covariance of `size` quantities."""
    if broken := [name for name, values in draws.items() if not np.isfinite(values).all()]:
        raise ValueError(
            f"{source} has NaN or infinite draws of {listing(map(repr, broken))}. Leave them out."
        )
    found, needed = len(next(iter(draws.values()))), DRAWS_EACH * size + DRAWS_MORE
    if found < needed:
        raise ValueError(
            f"{source} has {found} draws, too few for a covariance of size {size}. It needs at "
            f"least {needed}, and a thousand or more are better."
        )


def transform(model: pm.Model, name: str) -> Any:
    """The transform of a free variable. A Deterministic has none."""
    variable = model.named_vars.get(name)
    return transform_of(model, variable) if variable in model.free_RVs else None


def unconstraining(model: pm.Model, name: str) -> Variable:
    """The graph of a variable on the unconstrained scale."""
    variable, mapping = model[name], transform(model, name)
    return variable if mapping is None else mapping.forward(variable, *variable.owner.inputs)


def with_parents(model: pm.Model, chosen: Sequence[str]) -> list[str]:
    """Some variables, and those that set the bounds of their supports."""
    graphs = [unconstraining(model, name) for name in chosen if transform(model, name)]
    parents = [rv.name for graph in graphs for rv in sources_of(graph, model.free_RVs)]
    return list(dict.fromkeys([*chosen, *sorted(parents)]))


def evaluate(model: pm.Model, graphs: Mapping[str, Variable], draws: Draws) -> Draws:
    """Graphs of a model's variables, for each draw of those."""
    if not graphs:
        return {}
    inputs = {name: model[name].type() for name in draws if name in model.named_vars}
    replacements = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    replacements |= {model[name]: item for name, item in inputs.items()}
    values = evaluate_draws(
        rebuild(list(graphs.values()), replacements), {inputs[x]: draws[x] for x in inputs}
    )
    return dict(zip(graphs, values, strict=True))


def unconstrained(model: pm.Model, draws: Draws, chosen: Sequence[str]) -> Draws:
    """Some variables on the unconstrained scale. A draw on a boundary is not finite there."""
    graphs = {name: unconstraining(model, name) for name in chosen if transform(model, name)}
    return {name: draws[name] for name in chosen} | evaluate(model, graphs, draws)


def as_matrix(draws: Draws) -> NDArray:
    """One row for each draw, and one column for each entry of each variable."""
    return np.hstack([values.reshape(len(values), -1) for values in draws.values()], dtype=float)


def labels(model: pm.Model, draws: Draws) -> list[str]:
    """The labels of the columns of `as_matrix`."""
    return [
        label
        for name, values in draws.items()
        for label in entry_labels(name, axis_labels(model, name, values.shape[1:]))
    ]


def varies(matrix: NDArray) -> NDArray:
    """Which columns vary by more than rounding."""
    return np.ptp(matrix, axis=0) > 64 * np.finfo(float).eps * np.abs(matrix).max(axis=0)


def on_boundary(model: pm.Model, line: Draws) -> str:
    """Which entries have draws that are not finite on the unconstrained scale, in words."""
    outside = ~np.isfinite(as_matrix(line))
    entries = np.array(labels(model, line))[outside.any(axis=0)].tolist()
    return (
        f"{outside.any(axis=1).sum():,} of {len(outside):,} draws put "
        f"{listing(map(repr, entries))} on the boundary of its support"
        if entries
        else ""
    )


def covariance_root(matrix: NDArray) -> NDArray:
    """The triangular R for which RᵀR is the covariance of the columns."""
    return Proposal.fitted(matrix[None], np.ones(1)).root[0]


def independent_columns(matrix: NDArray, tolerance: float) -> NDArray:
    """The most columns that vary, and of which none is an affine function of the others."""
    columns = np.flatnonzero(varies(matrix))
    if not len(columns):
        return columns
    centred = matrix[:, columns] - matrix[:, columns].mean(axis=0)
    root, order = scipy.linalg.qr(
        centred / np.linalg.norm(centred, axis=0), mode="r", pivoting=True
    )
    return columns[order[: (np.abs(np.diag(root)) > tolerance).sum()]]
