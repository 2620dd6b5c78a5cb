"""Detect classes of a Bambi model's ordinal or categorical response that have no rows."""

from typing import Any

import numpy as np
import pymc as pm

from pymc_lossbayes._checks import listing
from pymc_lossbayes._messages import warn
from pymc_lossbayes.compiler.graph.interpreter import Interpreter

_ORDINAL_FAMILIES = ("cumulative", "sratio")


def check_classes(bambi_model: Any) -> None:
    """Warn of an empty class, or raise if it leaves Bambi's model unusable."""
    family = bambi_model.family.name
    if family not in (*_ORDINAL_FAMILIES, "categorical"):
        return
    model = bambi_model.backend.model
    for rv in model.observed_RVs:
        classes = model.coords.get(f"{rv.name}_dim") or ()
        seen = set(np.ravel(Interpreter()(model.rvs_to_values[rv])).tolist())
        empty = [str(label) for code, label in enumerate(classes) if code not in seen]
        if not empty:
            continue
        problem = (
            f"The response {rv.name!r} has no rows in {'classes' if empty[1:] else 'class'} "
            f"{listing(map(repr, empty))}."
        )
        remedy = (
            "Drop the unused classes with `.cat.remove_unused_categories()` on the response "
            "column, and create the Bambi model again."
        )
        if family in _ORDINAL_FAMILIES and any(_has_short_mean(model, x) for x in model.free_RVs):
            raise ValueError(
                f"{problem} Bambi's default prior has thresholds only for the classes that occur, "
                f"so the model cannot be evaluated. {remedy}"
            )
        warn(f"{problem} The data cannot estimate the parameters of an empty class. {remedy}")


def _has_short_mean(model: pm.Model, rv: Any) -> bool:
    """Return whether a normal prior has a vector of means that is too short for its dimension."""
    dims = model.named_vars_to_dims.get(rv.name, ())
    if not isinstance(rv.owner.op, pm.Normal) or len(dims) != 1:
        return False
    mean, _ = rv.owner.op.dist_params(rv.owner)
    return 1 < (mean.type.shape[-1] or 0) < len(model.coords[dims[0]])
