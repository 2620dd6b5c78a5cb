"""Read draws from the forms that a posterior comes in."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pymc_lossbayes._compat import as_dataset
from pymc_lossbayes.model.parameters import entry_labels

#: ``az.extract`` stacks the first two into the third.
_SAMPLE_DIMS = ("chain", "draw", "sample")


def posterior_variables(result: Any, source: str) -> Mapping[Any, Any]:
    """The variables of InferenceData, of its posterior group or of a dict, by name."""
    variables = result if isinstance(result, xr.Dataset) else getattr(result, "posterior", result)
    variables = as_dataset(variables)
    if not isinstance(variables, dict | xr.Dataset) or not variables:
        raise TypeError(
            f"{source} must be InferenceData with a posterior group, or a dict of draws by "
            f"variable name, but this {type(result).__name__} has no draws."
        )
    return variables


def labelled_draws(name: str, variable: Any) -> tuple[np.ndarray, list[str]]:
    """A variable's draws along the first axis, and a label for each element, such as ``b[age]``."""
    if isinstance(variable, xr.DataArray) and set(variable.dims) & set(_SAMPLE_DIMS):
        own_dims = [dim for dim in variable.dims if dim not in _SAMPLE_DIMS]
        coords: list[Any] = [list(variable[dim].to_index()) for dim in own_dims]
        values = variable.transpose(*_SAMPLE_DIMS, *own_dims, missing_dims="ignore").to_numpy()
        draws = values.reshape(-1, *map(len, coords)).astype(float)
    else:
        draws = np.atleast_1d(np.asarray(variable, dtype=float))
        coords = [range(size) for size in draws.shape[1:]]
    return draws, entry_labels(name, coords)
