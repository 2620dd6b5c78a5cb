"""Everything that differs between PyMC 5 and PyMC 6, and all use of others' private names."""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, TypeAlias

import pymc as pm
import xarray as xr
from pymc.data import MinibatchOp
from pymc.distributions.censored import CensoredRV
from pymc.distributions.mixture import _BaseMixtureRV
from pymc.distributions.transforms import Chain, Ordered, _default_transform
from pymc.variational.minibatch_rv import MinibatchRandomVariable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import subtensor

#: What ``pm.sample`` returns: ``arviz.InferenceData`` in PyMC 5, ``xarray.DataTree`` in PyMC 6.
InferenceData: TypeAlias = Any

_PYMC_6 = int(pm.__version__.split(".")[0]) >= 6

#: The operations that index by arrays. PyTensor 2 has one more, for a single vector.
ARRAY_INDEXING = (
    subtensor.AdvancedSubtensor,
    vars(subtensor).get("AdvancedSubtensor1", subtensor.AdvancedSubtensor),
)
#: The distributions that take others as inputs, and draw those afresh for each value.
COMPOUND_DISTRIBUTIONS = (_BaseMixtureRV, CensoredRV)


def inference_data(
    groups: Mapping[str, xr.Dataset], attrs: Mapping[str, Any] | None = None
) -> InferenceData:
    """Bundle datasets as ``pm.sample`` does."""
    if _PYMC_6:
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})
    # PyMC 6 leaves ArviZ unimported, which saves seconds.
    import arviz as az

    return az.InferenceData(attrs=dict(attrs or {}), **groups)


def groups_of(idata: InferenceData) -> dict[str, xr.Dataset]:
    """The datasets of a result, by group name."""
    if isinstance(idata, xr.DataTree):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def as_dataset(group: Any) -> Any:
    """One group of a result as a Dataset. Anything else is returned as it is."""
    return group.to_dataset() if isinstance(group, xr.DataTree) else group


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
    own = model.rvs_to_transforms[variable]
    if own is not None and not (isinstance(own, Ordered) and not own.positive):
        return own
    # An order alone says nothing of the support.
    default = _default_transform(variable.owner.op, variable)
    return Chain([default, own]) if default and own else default or own


def uses_minibatch(variables: Sequence[Any]) -> bool:
    """Whether some variables come from ``pm.Minibatch``, or have a ``total_size``."""
    kinds = MinibatchOp, MinibatchRandomVariable
    return any(item.owner and isinstance(item.owner.op, kinds) for item in ancestors(variables))


def pool_size(executor: Executor) -> int:
    """An executor's workers. The standard pools and loky's share this attribute."""
    return getattr(executor, "_max_workers", None) or os.cpu_count() or 1


def is_bambi(model: Any) -> bool:
    """Whether a model is Bambi's, without importing Bambi."""
    return any(kind.__module__.startswith("bambi.") for kind in type(model).__mro__)


def report_as_bambi(bambi_model: Any, idata: InferenceData) -> InferenceData:
    """Report a result as Bambi's ``fit`` does: above all, with the intercept of uncentred data."""
    return bambi_model.backend._clean_results(
        idata, omit_offsets=True, include_response_params=False
    )


def formula_variables(code: str, is_column: Callable[[str], bool]) -> list[str]:
    """The names of the data that a Python expression in a formula reads.

    formulaic's public ``required_variables`` omits a column that is named as one of its transforms,
    such as "scale", and cuts "a.b" at the dot.
    """
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.variables import get_required_variables

    names = []
    for item in sorted(get_required_variables(code)):
        name = str(item if is_column(item) else item.root)
        is_value = "value" in item.roles or name != item
        if is_value and (is_column(name) or name not in TRANSFORMS):
            names.append(name)
    return names
