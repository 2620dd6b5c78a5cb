"""Terms that predict a response perfectly, so that its regression has no fit."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_lossbayes._checks import listing
from pymc_lossbayes.causal.nuisance.model import Response
from pymc_lossbayes.causal.tables.study import Study


def refuse_separation(response: Response, study: Study) -> None:
    """Raise an error that names the terms and the rows, if there is a separation."""
    if (found := _separation(response)) is None:
        return
    used, separated = found
    terms = listing(map(repr, response.design.take(used).labels))
    rows = (
        f"{separated.sum():,} of {len(separated):,} rows, at the positions "
        f"{listing(study.positions[separated], 5)}"
    )
    if response.role == "outcome":
        raise ValueError(
            f"By {terms}, the outcome {response.name!r} is predicted perfectly in {rows}, as in a "
            f"level or an arm without events. With such separation the {response.family.name} "
            "regression has no fit. Remove the term, merge rare levels, or pass family='gaussian'."
        )
    raise ValueError(
        f"There is no overlap: {_levels_in_one_arm(study, separated)}by {terms}, the arms of "
        f"{response.name!r} are separated in {rows}. With such separation the score has no fit, "
        "and those rows have no match in the other arm. Remove the term, merge rare levels, or "
        "drop the rows."
    )


def _separation(response: Response) -> tuple[NDArray, NDArray] | None:
    """Few terms whose combination moves rows only towards the end of the range that they lie at.

    Returns
    -------
    used, separated
        Masks of the terms, and of the rows that they move.
    """
    from scipy.optimize import linprog

    matrix = response.design.matrix
    terms = matrix[:, 1:]
    scaled = np.column_stack([matrix[:, 0], (terms - terms.mean(axis=0)) / terms.std(axis=0)])
    family = response.family
    counted = response.weights > 0
    signs = 1.0 * (response.values == family.upper) - (response.values == family.lower)
    signed = (counted * signs)[:, None] * scaled
    margins = np.vstack([signed, signed.sum(axis=0)])
    inside = scaled[counted & (signs == 0)]
    found = linprog(
        np.tile(np.arange(signed.shape[1]) > 0, 2),
        A_ub=np.hstack([-margins, margins]),
        b_ub=np.r_[np.zeros(len(signed)), -len(signed)],
        A_eq=np.hstack([inside, -inside]),
        b_eq=np.zeros(len(inside)),
    )
    if not found.success:
        return None
    direction = np.subtract(*np.split(found.x, 2))
    return (np.abs(direction) > 1e-6) & (np.arange(len(direction)) > 0), signed @ direction > 1e-6


def _levels_in_one_arm(study: Study, separated: NDArray) -> str:
    """The levels behind a separation. No term is named after the one that is the reference."""
    found = []
    for name, column in study.score_levels.items():
        codes, levels = pd.factorize(column)
        sizes = np.bincount(codes)
        one_arm = np.bincount(codes, study.treatment) % sizes == 0
        for at in np.flatnonzero(one_arm & (np.bincount(codes, separated) == sizes)):
            rows = "one row" if sizes[at] == 1 else f"{sizes[at]:,} rows, all in one arm"
            found.append(f"the level {levels.tolist()[at]!r} of {name!r} has {rows}")
    return f"{listing(found, 3)}, so " if found else ""
