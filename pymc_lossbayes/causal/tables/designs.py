"""Design matrices with their labels, and the columns that others determine."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_lossbayes._checks import listing
from pymc_lossbayes._messages import warn


class Regressors(NamedTuple):
    """A matrix with a row for each unit, and the names of its columns."""

    matrix: NDArray
    labels: list[str]

    def take(self, kept: NDArray) -> "Regressors":
        """The columns in which a mask holds."""
        return Regressors(self.matrix[:, kept], [self.labels[at] for at in np.flatnonzero(kept)])

    def beside(self, other: "Regressors") -> "Regressors":
        """With the columns of another design that it does not have yet."""
        other = other.take(~np.isin(other.labels, self.labels))
        return Regressors(np.hstack([self.matrix, other.matrix]), self.labels + other.labels)

    def times(self, name: str) -> "Regressors":
        """The same columns, labelled as the factors of a variable."""
        return Regressors(self.matrix, [name, *(f"{name}:{label}" for label in self.labels[1:])])


#: A column is aliased if those before it leave less than this share of its spread.
TOLERANCE = 1e-7
#: A column is constant if its spread is less than this share of its size.
ROUNDING = 1e-13
#: A score whose range is below this is constant, but for the solver's tolerance.
CONSTANT = 1e-7


def unexplained(matrix: NDArray, weights: NDArray) -> NDArray:
    """The share of each column's variance that those before it leave, which is 0 if it is aliased.

    The first column must be the intercept, and gets 1. The weights must sum to 1.
    """
    columns = (matrix - weights @ matrix).T * np.sqrt(weights)
    spreads = np.linalg.norm(columns, axis=1)
    floor = np.maximum(TOLERANCE * spreads, ROUNDING * np.sqrt(weights @ matrix**2))
    shares = np.zeros(len(columns))
    rank = 0
    shares[0] = 1.0
    for at in range(1, len(columns)):
        # Gram–Schmidt, with a second pass for the digits that the first one loses.
        rest = columns[at]
        for _ in range(2):
            rest = rest - columns[:rank] @ rest @ columns[:rank]
        if (length := np.linalg.norm(rest)) > floor[at]:
            columns[rank] = rest / length
            shares[at] = (length / spreads[at]) ** 2
            rank = rank + 1
    return shares


def independent(matrix: NDArray, weights: NDArray) -> NDArray:
    """Which columns are no combination of those before them. The first must be the intercept."""
    return unexplained(matrix, weights / weights.sum()) > 0


def effective_size(weights: NDArray) -> float:
    """Kish's effective sample size."""
    return float(weights.sum() ** 2 / (weights**2).sum())


def score_products(scores: NDArray, modifiers: NDArray) -> NDArray:
    """The score times each modifier. A score that is all but constant is made exactly so."""
    return (scores[0] if np.ptp(scores) < CONSTANT else scores[:, None]) * modifiers


def without_aliased(design: Regressors, where: str, weights: NDArray) -> Regressors:
    """The design without its aliased columns, which a warning names."""
    n_rows, width = design.matrix.shape
    if width >= n_rows:
        raise ValueError(
            f"{where} has {width:,} coefficients for {n_rows:,} rows. Use fewer terms, or leave "
            "the confounders to the score with propensity='lasso'."
        )
    if not (kept := independent(design.matrix, weights)).all():
        warn(
            f"Dropped {listing(map(repr, design.take(~kept).labels))} from {where}, as aliased: "
            "constant, or a combination of the terms before. The fit is the same without."
        )
    return design.take(kept)
