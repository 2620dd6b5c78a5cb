"""Draws by variable name: read them, flatten them, and compute other variables from them."""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray
from pytensor.graph.basic import Variable

from pymc_lossbayes._compat import InferenceData, as_dataset
from pymc_lossbayes._labelled import SAMPLE_DIMS
from pymc_lossbayes.graph.batched import evaluate_draws
from pymc_lossbayes.graph.rebuild import rebuild
from pymc_lossbayes.problem.parameters import axis_labels, entry_labels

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
