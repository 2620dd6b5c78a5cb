"""Turn a user's cluster or stratum labels into integer codes."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_lossbayes._checks import rows_where


def encode(name: str, labels: Any, n_rows: int) -> tuple[np.ndarray, list[Any]]:
    """Each row's code and each code's label, in order of appearance whatever the labels' type."""
    # Left to infer the type, NumPy would turn the NaN in a list of strings into the label "nan".
    values = np.asarray(labels, dtype=None if hasattr(labels, "dtype") else object)
    if values.shape != (n_rows,):
        given = f"shape {values.shape}" if values.ndim else repr(labels)
        raise ValueError(f"`{name}` needs one label for each of the {n_rows} rows, got {given}.")
    missing = pd.isna(values)
    if np.ma.isMaskedArray(labels):
        missing |= np.ma.getmaskarray(labels)
    if missing.any():
        raise ValueError(
            f"`{name}` has missing labels in {rows_where(missing)}. "
            "Label these rows, or remove them from the data."
        )
    codes, levels = pd.factorize(values)
    return codes, levels.tolist()
