"""Arrays as xarray datasets, with a model's dims and coords."""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray
from pymc.backends.arviz import coords_and_dims_for_inferencedata

SAMPLE_DIMS = ("chain", "draw")


def dataset(
    arrays: Mapping[str, NDArray],
    model: pm.Model,
    *,
    leading: Sequence[str] = (),
    dims: Mapping[str, Sequence[str | None]] | None = None,
) -> xr.Dataset:
    """Label arrays as ``pm.sample`` does. `dims` adds to the model's, and `leading` goes first."""
    model_coords, model_dims = coords_and_dims_for_inferencedata(model)
    all_dims = {**model_dims, **(dims or {})}
    variables = {}
    coords = {}
    for name, values in arrays.items():
        given = dict(enumerate(all_dims.get(name, ())))
        own = [given.get(k) or f"{name}_dim_{k}" for k in range(np.ndim(values) - len(leading))]
        variables[name] = (*leading, *own), values
        for dim, length in zip((*leading, *own), np.shape(values), strict=True):
            coords[dim] = model_coords.get(dim, np.arange(length))
    return xr.Dataset(variables, coords)
