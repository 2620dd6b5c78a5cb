"""Columns that others determine."""

import numpy as np
from numpy.typing import NDArray

from pymc_lossbayes._checks import listing
from pymc_lossbayes._messages import warn
from pymc_lossbayes.causal.formulas import Design

#: A column is aliased if those before it leave less than this share of its spread.
TOLERANCE = 1e-7
#: A column is constant if its spread is less than this share of its size.
ROUNDING = 1e-13
#: A score whose range is below this is constant, but for the solver's tolerance.
CONSTANT = 1e-7


def independent(matrix: NDArray, weights: NDArray | None = None) -> NDArray:
    """Which columns are no combination of those before them. The first must be the intercept."""
    weights = np.full(len(matrix), 1 / len(matrix)) if weights is None else weights
    columns = (matrix - weights @ matrix).T * np.sqrt(weights)
    floor = np.maximum(
        TOLERANCE * np.linalg.norm(columns, axis=1), ROUNDING * np.sqrt(weights @ matrix**2)
    )
    kept, rank = np.arange(len(columns)) == 0, 0
    for at in range(1, len(columns)):
        # Gram–Schmidt, with a second pass for the digits that the first one loses.
        rest = columns[at]
        for _ in range(2):
            rest = rest - columns[:rank] @ rest @ columns[:rank]
        if (length := np.linalg.norm(rest)) > floor[at]:
            columns[rank], kept[at], rank = rest / length, True, rank + 1
    return kept


def aliased_products(
    scores: NDArray, confounders: NDArray, modifiers: NDArray, weights: NDArray | None = None
) -> NDArray:
    """Which products of the score with a modifier add nothing to the outcome's confounders."""
    if np.ptp(scores) < CONSTANT:
        scores = np.full_like(scores, scores[0])
    both = np.hstack([confounders, scores[:, None] * modifiers])
    return ~independent(both, weights)[confounders.shape[1] :]


def without_aliased(design: Design, where: str) -> Design:
    """The design without its aliased columns, which a warning names."""
    n_rows, width = design.matrix.shape
    if width >= n_rows:
        raise ValueError(
            f"{where} has {width:,} coefficients for {n_rows:,} rows. Use fewer terms, or leave "
            "the confounders to the score with propensity='lasso'."
        )
    if not (kept := independent(design.matrix)).all():
        warn(
            f"Dropped {listing(map(repr, design.take(~kept).labels))} from {where}, as aliased: "
            "constant, or a combination of the terms before. The fit is the same without."
        )
    return design.take(kept)
