"""The result of a sampler, as draws of a model's own variables, and back again."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import NDArray
from pytensor.graph.basic import Variable

from pymc_lossbayes._checks import listing
from pymc_lossbayes._compat import SAMPLE_DIMS, InferenceData, groups_of, report_as_bambi
from pymc_lossbayes.dirichlet import Units
from pymc_lossbayes.graph.interpreter import Interpreter
from pymc_lossbayes.graph.rebuild import rebuild
from pymc_lossbayes.model.reading import Reading, expectations
from pymc_lossbayes.robust.draws import Draws, evaluate, stacked, unconstraining

#: The groups that still hold after the draws have moved.
KEPT_GROUPS = ("sample_stats", "observed_data", "constant_data", "prior", "prior_predictive")
#: The name in ``constant_data`` of the sampling weights under which a calibration sampled.
WEIGHTS = "lossbayes_sampling_weights"


def kept_groups(idata: InferenceData) -> dict[str, xr.Dataset]:
    """Copies of the groups that do not come from the draws."""
    return {key: x.copy(deep=True) for key, x in groups_of(idata).items() if key in KEPT_GROUPS}


def derived_graphs(
    model: pm.Model, posterior: xr.Dataset, units: Units | None = None
) -> dict[str, Variable]:
    """The graph of each variable in a posterior that is not free. It must hold all free ones."""
    present = list(map(str, posterior.data_vars))
    free = [rv.name for rv in model.free_RVs]
    graphs = {model.rvs_to_values[model[x]].name: unconstraining(model, x) for x in free}
    graphs |= {item.name: item for item in model.deterministics}
    if missing := [name for name in free if name not in present]:
        raise ValueError(
            f"idata has no draws of the free variable {listing(map(repr, missing))}. Pass the "
            "model that it came from, and sample without var_names."
        )
    if unknown := [name for name in present if name not in free and name not in graphs]:
        raise ValueError(
            f"idata holds {listing(map(repr, unknown))}, which the model does not, so it cannot be "
            "computed again. Drop it first, or pass the model that idata came from."
        )
    return with_weighted_means(model, {x: graphs[x] for x in present if x not in free}, units)


def with_weighted_means(
    model: pm.Model, graphs: dict[str, Variable], units: Units | None
) -> dict[str, Variable]:
    """Some graphs, whose Expectations take any sampling weights."""
    if units is None or units.sampling_weights is None:
        return graphs
    weights = [units.mean_weights[span] for span in units.samples.values() or [slice(None)]]
    by_size = {len(x): x / x.sum() for x in weights}
    means: dict[Variable, Variable] = {}
    for mean, per_row in expectations(model).items():
        if (size := len(Interpreter()(per_row))) in by_size:
            means[mean] = pt.tensordot(by_size[size], rebuild([per_row], means)[0], axes=1)
    return dict(zip(graphs, rebuild(list(graphs.values()), means), strict=True))


def data_as_sampled(model: pm.Model, groups: Mapping[str, xr.Dataset]) -> dict[Variable, NDArray]:
    """The values that a result records of the model's Data. They, and η, may have changed since."""
    names = {item: item.name for item in model.data_vars}
    names |= {x: rv.name for rv in model.observed_RVs if (x := model.rvs_to_values[rv]) in names}
    recorded = {**groups.get("observed_data", {}), **groups.get("constant_data", {})}
    # ArviZ 0.23 may store a scalar as a vector.
    return {
        item: np.asarray(recorded[name], item.dtype).reshape(recorded[name].shape[: item.ndim])
        for item, name in names.items()
        if name in recorded
    }


def check_data(reading: Reading, groups: Mapping[str, xr.Dataset]) -> None:
    """Refuse a model whose data, other than η, are not those that a result records."""
    model = reading.model
    etas = {f"{term.name}_eta" for term in reading.terms}
    recorded = {x.name: (x, values) for x, values in data_as_sampled(model, groups).items()}
    observed = groups.get("observed_data", xr.Dataset())
    for rv in (rv for rv in model.observed_RVs if rv.name in observed):
        recorded[rv.name] = model.rvs_to_values[rv], observed[rv.name].to_numpy()
    evaluate = Interpreter()
    if changed := [
        name
        for name, (item, values) in recorded.items()
        if name not in etas and not _agree(np.ravel(evaluate(item)), values.ravel())
    ]:
        raise ValueError(
            f"The model's {listing(map(repr, changed))} is not what idata was sampled with. Pass "
            "the model that idata came from, and undo any later pm.set_data."
        )


def _agree(first: NDArray, second: NDArray) -> bool:
    # Some samplers record data in single precision.
    return first.shape == second.shape and np.allclose(first, second, 1e-5, 0, equal_nan=True)


def with_draws(posterior: xr.Dataset, values: Draws) -> xr.Dataset:
    """A copy of a posterior that holds other draws."""
    for name, item in values.items():
        if item.shape[1:] != (shape := posterior[name].shape[2:]):
            raise ValueError(
                f"{name!r} has shape {shape} in idata, but {item.shape[1:]} in the model. Give the "
                "model the data that idata came from, or drop that variable first."
            )
    arrays = {name: item.reshape(posterior[name].shape).copy() for name, item in values.items()}
    return posterior.copy(deep=True, data={name: arrays[str(name)] for name in posterior})


def as_sampled(reading: Reading, posterior: xr.Dataset) -> xr.Dataset:
    """A posterior in the PyMC model's own terms.

    Bambi reports the intercept of uncentred data, leaves out offsets, and reorders axes.
    """
    if reading.bambi is None:
        return posterior
    model = reading.model
    if any(rv.name not in posterior and not rv.name.endswith("_offset") for rv in model.free_RVs):
        return posterior
    reported = report_as_bambi(reading.bambi, posterior)
    free = [rv.name for rv in model.free_RVs if rv.name in reported]
    posterior = posterior.assign({x: posterior[x] + (posterior[x] - reported[x]) for x in free})
    for name, dims in model.named_vars_to_dims.items():
        if name in posterior:
            posterior[name] = posterior[name].transpose(
                *SAMPLE_DIMS, *dims, ..., missing_dims="ignore"
            )
    known = stacked(posterior, free)
    for name in [rv.name for rv in model.free_RVs if rv.name not in posterior]:
        effects = posterior[name.removesuffix("_offset")]
        ones = {name: np.ones((len(known[free[0]]), *effects.shape[2:]))}
        (scales,) = evaluate(model, {name: model[effects.name]}, known | ones).values()
        posterior[name] = effects / scales.reshape(effects.shape)
    return posterior


def as_reported(reading: Reading, posterior: xr.Dataset, like: xr.Dataset) -> xr.Dataset:
    """The inverse of `as_sampled`, with the variables and axes of `like`."""
    if reading.bambi is None:
        return posterior
    posterior = posterior.assign(report_as_bambi(reading.bambi, posterior))
    return like.copy(
        data={name: posterior[name].transpose(*x.dims).data for name, x in like.items()}
    )
