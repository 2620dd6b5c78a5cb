"""Everything that differs between PyMC 5 and PyMC 6, or that they do not offer publicly."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pymc as pm
import xarray as xr
from pymc.distributions.transforms import _default_transform

#: What ``pm.sample`` returns: ``arviz.InferenceData`` in PyMC 5, ``xarray.DataTree`` in PyMC 6.
InferenceData: TypeAlias = Any
RandomSeed: TypeAlias = (
    int
    | Sequence[int]
    | np.random.Generator
    | np.random.RandomState
    | np.random.SeedSequence
    | None
)

_DATATREE = int(pm.__version__.split(".")[0]) >= 6


def seed_sequence(random_seed: RandomSeed) -> np.random.SeedSequence:
    """Turn any seed that ``pm.sample`` takes into a root to spawn streams from."""
    if isinstance(random_seed, np.random.SeedSequence):
        return np.random.SeedSequence(random_seed.generate_state(4).tolist())
    if isinstance(random_seed, np.random.Generator | np.random.RandomState):
        return np.random.SeedSequence(np.frombuffer(random_seed.bytes(16), np.uint32).tolist())
    return np.random.SeedSequence(random_seed)


def inference_data(
    groups: Mapping[str, xr.Dataset], attrs: Mapping[str, Any] | None = None
) -> InferenceData:
    """Bundle datasets as ``pm.sample`` does."""
    if _DATATREE:
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})
    # PyMC 6 leaves ArviZ unimported, which saves seconds.
    import arviz as az

    return az.InferenceData(attrs=dict(attrs or {}), **groups)


def groups_of(idata: InferenceData) -> dict[str, xr.Dataset]:
    """The datasets of a result, by group name."""
    if isinstance(idata, xr.DataTree):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def set_group(idata: InferenceData, name: str, dataset: xr.Dataset) -> None:
    """Add a group to a result, or replace it."""
    if isinstance(idata, xr.DataTree):
        idata[name] = dataset
        return
    if name in idata.groups():
        delattr(idata, name)
    idata.extend(inference_data({name: dataset}))


def transform_of(model: pm.Model, variable: Any) -> Any:
    """The transform onto a free variable's support, also where the user has switched it off."""
    return model.rvs_to_transforms[variable] or _default_transform(variable.owner.op, variable)


def is_bambi(model: Any) -> bool:
    """Whether a model is Bambi's, without importing Bambi."""
    return any(kind.__module__.startswith("bambi.") for kind in type(model).__mro__)


def report_as_bambi(bambi_model: Any, idata: InferenceData) -> InferenceData:
    """Report a result as Bambi's ``fit`` does: above all, with the intercept of uncentred data."""
    return bambi_model.backend._clean_results(
        idata, omit_offsets=True, include_response_params=False
    )
