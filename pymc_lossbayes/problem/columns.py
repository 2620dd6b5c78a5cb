"""Cluster and stratum labels that name a column of a Bambi model's data."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_lossbayes._checks import listing
from pymc_lossbayes._compat import is_bambi


def row_labels(model: Any, cluster: Any, strata: Any) -> tuple[Any, Any]:
    """`cluster` and `strata`, with a column's name replaced by its values in the model's rows."""
    return _labels(model, "cluster", cluster), _labels(model, "strata", strata)


def _labels(model: Any, option: str, given: Any) -> Any:
    if given is None:
        return None
    if not is_bambi(model):
        if isinstance(given, str):
            raise ValueError(
                f"{option}={given!r} names a column, but a PyMC model has no data frame. Pass one "
                f"label for each row, as in {option}=data[{given!r}]."
            )
        return given
    kept = _kept_rows(model)
    if isinstance(given, str):
        if given not in model.data:
            raise ValueError(
                f"{option} names {given!r}, which is no column of the model's data. Choose from "
                f"{listing(map(repr, model.data), 20)}."
            )
        return model.data[given][kept]
    if not kept.all() and np.shape(given) == kept.shape:
        raise ValueError(
            f"{option} has {len(kept)} labels, but under dropna=True Bambi kept only {kept.sum()} "
            f"rows. Pass the name of a column of the model's data as {option}, or drop the "
            "incomplete rows first."
        )
    return given


def _kept_rows(bambi_model: Any) -> NDArray[np.bool_]:
    """Bambi keeps the rows that are complete in the columns of its main formula."""
    from formulae import model_description

    used = model_description(bambi_model.formula.main).var_names
    return bambi_model.data.filter(items=used).notna().all(axis=1).to_numpy()
