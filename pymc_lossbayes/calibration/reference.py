"""The reference posterior: make one, or check and read the user's."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_lossbayes._checks import failed_draws, listing
from pymc_lossbayes._compat import InferenceData
from pymc_lossbayes._labelled import SAMPLE_DIMS
from pymc_lossbayes._messages import warn
from pymc_lossbayes.calibration.draws import Draws, posterior_of, stacked
from pymc_lossbayes.problem.reading import read_terms
from pymc_lossbayes.sampling.sample import sample_dp

DRAWS, CHAINS = 1000, 4
_CURE = "Make the reference by lb.sample_dp on the same model."


def make_reference(model: pm.Model, matched: Sequence[str], **options: Any) -> InferenceData:
    """The Bayesian bootstrap of the free variables and the matched ones."""
    var_names = list(dict.fromkeys([*(rv.name for rv in model.free_RVs), *matched]))
    reference = sample_dp(DRAWS, chains=CHAINS, var_names=var_names, model=model, **options)
    # After Ctrl-C, sample_dp returns what it has. But the user meant to stop the calibration.
    if reference.posterior.sizes["draw"] < DRAWS:
        raise KeyboardInterrupt
    return reference


def check_settings(
    reference: InferenceData, model: pm.Model, method: str, options: Mapping[str, Any]
) -> None:
    """Check the settings that a reference records against the calibration's own."""
    attrs = posterior_of(reference, "reference").attrs
    # A penalty that this model lacks, such as that of a score which is now fixed, counts once.
    penalised = any(x.name in attrs.get("penalties", "").split(", ") for x in model.potentials)
    if method == "dp" and (attrs.get("prior_weight") or penalised):
        warn(
            "reference was made with prior_weight or penalties, but is matched under flat priors, "
            "so the priors will count twice in .idata. Make it without them."
        )
    if attrs.get("stages") == "" and len(read_terms(model)) > 1:
        warn(
            "reference was made without stages, so it minimises all terms together, and may be "
            "the posterior of another target. Pass the same stages= to lb.sample_dp."
        )
    for option, flag in (("cluster", "clustered"), ("strata", "stratified")):
        if attrs.get(flag) and options[option] is None and method not in ("dp", "safe_bayes"):
            raise ValueError(
                f"reference was made with {option}, but method={method!r} resamples or sums over "
                f"the data itself. Pass the same {option}= here."
            )
        if attrs.get(flag) == 0 and options[option] is not None:
            raise ValueError(
                f"{option} does not combine with a reference that was made without it. Pass it to "
                "lb.sample_dp too, or leave out reference."
            )


def read_reference(
    reference: InferenceData, like: xr.Dataset, known: Collection[Hashable]
) -> Draws:
    """The reference's converged draws of the variables in `like`. It may hold any of `known`."""
    posterior, wanted = posterior_of(reference, "reference"), list(map(str, like.data_vars))
    if missing := [name for name in wanted if name not in posterior.data_vars]:
        raise ValueError(
            f"reference has no draws of {listing(map(repr, missing))}: it holds "
            f"{listing(map(repr, posterior.data_vars))}. {_CURE}"
        )
    if others := [name for name in posterior.data_vars if name not in known]:
        raise ValueError(
            f"reference holds {listing(map(repr, others))}, which the model does not. {_CURE}"
        )
    aligned = xr.Dataset({name: _aligned(posterior[name], like[name]) for name in wanted})
    draws = stacked(aligned, wanted)
    if len(failed := failed_draws(reference)):
        warn(
            f"{len(failed):,} of the {len(draws[wanted[0]]):,} draws in reference did not "
            "converge, and are left out. Its spread may be too small."
        )
    return {name: np.delete(values, failed, axis=0) for name, values in draws.items()}


def _aligned(values: xr.DataArray, like: xr.DataArray) -> xr.Variable:
    """A variable with its axes, and the labels along them, in the order of another's."""
    if set(values.dims) == set(like.dims):
        values = values.transpose(*like.dims)
    if values.shape[2:] != like.shape[2:]:
        raise ValueError(
            f"{like.name!r} has shape {values.shape[2:]} in reference, but {like.shape[2:]} in "
            f"the model. {_CURE}"
        )
    for dim in (set(like.indexes) & set(values.indexes)).difference(SAMPLE_DIMS):
        if values.indexes[dim].equals(like.indexes[dim]):
            continue
        if set(values.indexes[dim]) != set(like.indexes[dim]):
            raise ValueError(
                f"The dim {dim!r} has other labels in reference than in the model. {_CURE}"
            )
        values = values.sel({dim: like.indexes[dim]})
    return values.variable
