"""Draws by variable name: read them, compute others from them, and change their scale."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray
from pymc.logprob.transforms import CircularTransform
from pytensor.graph.basic import Variable

from pymc_lossbayes._checks import listing
from pymc_lossbayes._compat import SAMPLE_DIMS, InferenceData, as_dataset, transform_of
from pymc_lossbayes.graph.interpreter import evaluate_draws
from pymc_lossbayes.graph.rebuild import rebuild, sources_of
from pymc_lossbayes.model.parameters import axis_labels, entry_labels

#: Arrays with the draws along their first axis.
Draws = dict[str, NDArray]


def posterior_of(result: InferenceData, source: str) -> xr.Dataset:
    """The posterior group, with chains and draws first."""
    posterior = getattr(result, "posterior", None)
    if posterior is None or not set(SAMPLE_DIMS) <= set(posterior.dims):
        raise TypeError(
            f"{source} must be InferenceData with chains and draws in a posterior group, as from "
            f"lb.sample_dp or pm.sample; got {type(result).__name__}."
        )
    return as_dataset(posterior).transpose(*SAMPLE_DIMS, ...)


def stacked(posterior: xr.Dataset, chosen: Sequence[str]) -> Draws:
    """Some variables, with their chains one after another."""
    arrays = {name: posterior[name].to_numpy() for name in chosen}
    return {name: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]) for name, x in arrays.items()}


def evaluate(
    model: pm.Model,
    graphs: Mapping[str, Variable],
    draws: Draws,
    data: Mapping[Variable, NDArray] | None = None,
) -> Draws:
    """Graphs of a model's variables, for each draw of those. `data` overrides the model's own."""
    if not graphs:
        return {}
    inputs = {name: model[name].type() for name in draws if name in model.named_vars}
    replacements = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    replacements |= {model[name]: item for name, item in inputs.items()}
    outputs = rebuild(list(graphs.values()), replacements)
    values = evaluate_draws(outputs, {item: draws[name] for name, item in inputs.items()}, data)
    return dict(zip(graphs, values, strict=True))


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


def transform(model: pm.Model, name: str) -> Any:
    """The transform of a free variable. A Deterministic has none."""
    variable = model.named_vars.get(name)
    return transform_of(model, variable) if variable in model.free_RVs else None


def unconstraining(model: pm.Model, name: str) -> Variable:
    """The graph of a variable on the unconstrained scale."""
    variable = model[name]
    mapping = transform(model, name)
    return variable if mapping is None else mapping.forward(variable, *variable.owner.inputs)


def with_parents(model: pm.Model, chosen: Sequence[str]) -> list[str]:
    """Some variables, and those that set the bounds of their supports."""
    graphs = [unconstraining(model, name) for name in chosen if transform(model, name)]
    parents = [rv.name for graph in graphs for rv in sources_of(graph, model.free_RVs)]
    return list(dict.fromkeys([*chosen, *sorted(parents)]))


def unconstrained(model: pm.Model, draws: Draws, chosen: Sequence[str]) -> Draws:
    """Some variables on the unconstrained scale. A draw on a boundary is not finite there."""
    graphs = {name: unconstraining(model, name) for name in chosen if transform(model, name)}
    return {name: draws[name] for name in chosen} | evaluate(model, graphs, draws)


def constrained(model: pm.Model, transformed: Draws, values: Draws) -> Draws:
    """Back to the variables' own scale. A support may move with the variables before it."""
    inputs: dict[Variable, NDArray] = {}
    replacements: dict[Variable, Variable] = {}
    for rv in (rv for rv in model.free_RVs if rv.name in values):
        mapping = transform(model, rv.name) if rv.name in transformed else None
        holder = (rv if mapping is None else unconstraining(model, rv.name)).type()
        inputs[holder] = transformed.get(rv.name, values[rv.name])
        parents = rebuild(rv.owner.inputs, replacements)
        replacements[rv] = holder if mapping is None else mapping.backward(holder, *parents)
    results = evaluate_draws(list(replacements.values()), inputs)
    return transformed | {rv.name: item for rv, item in zip(replacements, results, strict=True)}


def on_boundary(model: pm.Model, transformed: Draws) -> str:
    """Which entries have draws that are not finite on the unconstrained scale, in words."""
    outside = ~np.isfinite(as_matrix(transformed))
    entries = np.array(labels(model, transformed))[outside.any(axis=0)].tolist()
    return (
        f"{outside.any(axis=1).sum():,} of {len(outside):,} draws put "
        f"{listing(map(repr, entries))} on the boundary of its support"
        if entries
        else ""
    )


def check_angles(model: pm.Model, transformed: Draws, source: str) -> None:
    """Refuse an angle whose draws wrap around, since its transform leaves them at both ends."""
    for name, values in transformed.items():
        is_angle = isinstance(transform(model, name), CircularTransform)
        if is_angle and (np.ptp(values, axis=0) > np.pi).any():
            raise ValueError(
                f"In {source}, the draws of the angle {name!r} span more than half the circle or "
                "wrap around at ±π, so their covariance means nothing. Measure it from a "
                "direction near its estimate."
            )
