"""The matrix of a linear predictor, from its terms and the data."""

from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from pymc_lossbayes.elementwise.expression import ONE
from pymc_lossbayes.elementwise.predictors import Terms
from pymc_lossbayes.elementwise.program import Table
from pymc_lossbayes.solvers.design import Design, orthonormalise

#: A design is sparse if it has more columns than this, and at most this share is not 0.
SPARSE_WIDTH, SPARSE_SHARE = 40, 0.1


class NotFinite(Exception):
    """A design holds NaN or infinity. Its argument marks the entries."""


class Predictor:
    """A linear predictor over some entries. Only one of free parameters is made orthonormal.

    Attributes
    ----------
    columns : ndarray
        The coordinates of θ that it reads.
    design : Design
        On the data.
    factor : ndarray or None
        If there is one, the design's coefficients are ``factor @ θ[columns]``.
    """

    def __init__(self, terms: Terms, data: Table, size: int, *, is_free: bool) -> None:
        self.terms = terms
        self.columns = np.unique(np.concatenate([data[item].ravel() for item, _ in terms]))
        self.factor: NDArray | None = None
        if len(self.columns) == len(terms) == 1 and terms[0][1] is ONE:
            self.design, self.factor = Design(np.ones((1, size)), is_scalar=True), np.eye(1)
            return
        self.design = Design(self.matrix(data, (size,)))
        with np.errstate(all="ignore"):
            if not (finite := np.isfinite(self.design.matrix.sum(axis=0))).all():
                raise NotFinite(~finite)
        if is_free:
            self.design, self.factor = orthonormalise(self.design)

    def on_atoms(self, data: Table, shape: tuple[int, ...]) -> Design:
        """The design, with the same coefficients, on entries of shape (draws, atoms)."""
        if self.design.is_scalar:
            return Design(np.ones((1, 1, shape[1])), is_scalar=True)
        matrix = self.matrix(data, shape)
        return Design(matrix if self.factor is None else np.linalg.inv(self.factor).T @ matrix)

    def matrix(self, data: Table, shape: tuple[int, ...]) -> Any:
        """The coefficients of its columns as the model has them: (..., columns, entries)."""
        width, size = len(self.columns), shape[-1]
        # A table of their own, so that the coefficients are not kept beside the matrix.
        coefficients = Table(data.__getitem__)
        terms = [
            (
                np.searchsorted(self.columns, data[item]),
                np.broadcast_to(coefficients[factor], shape),
            )
            for item, factor in self.terms
        ]
        wide = len(shape) == 1 and width > SPARSE_WIDTH
        if wide and sum(np.count_nonzero(x) for _, x in terms) <= SPARSE_SHARE * width * size:
            filled = [
                (values[at], np.broadcast_to(column, shape)[at], at)
                for column, values in terms
                for at in values.nonzero()
            ]
            values, columns, entries = map(np.concatenate, zip(*filled, strict=True))
            return scipy.sparse.csr_array((values, (columns, entries)), (width, size))
        matrix = np.zeros((*shape[:-1], width, size))
        *draws, entries = np.indices(shape, sparse=True)
        for column, values in terms:
            if column.ndim:
                matrix[*draws, column, entries] += values
            else:
                matrix[..., column, :] += values
        return matrix
