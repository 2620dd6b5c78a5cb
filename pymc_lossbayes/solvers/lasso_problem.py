"""The logistic lasso under one vector of weights, along a path of λ.

The objective is glmnet's: the weighted mean of the negative log-likelihood, plus λ times the L1
norm of the standardised coefficients. The intercept is not penalised.
"""

import math

import numpy as np
import scipy
from numpy.typing import NDArray


class LassoProblem:
    """The rows of positive weight, standardised by their weighted means and sds.

    A path has a row for each λ, and holds standardised fits with the intercept first.
    """

    def __init__(self, design: NDArray, target: NDArray, weights: NDArray) -> None:
        kept = np.flatnonzero(weights)
        self._n_rows, weights = len(kept), weights[kept] / weights.sum()
        table = np.column_stack([target[kept], design[kept]])
        origin = table[weights.argmax()].copy()
        table -= origin  # A constant column is now exactly zero, and so is a target of one class.
        offset = weights @ table
        table -= offset
        centres, scales = origin + offset, np.sqrt(weights @ table**2)
        scales[scales == 0] = 1.0
        table *= 1 / scales
        self._target_mean, self._centres, self._scales = centres[0], centres[1:], scales[1:]

        padded = _vector_zeros(table.shape[1] + 2, self._n_rows)
        self._columns, self._target, self._weights = padded[:-2], padded[-2], padded[-1]
        self._columns[0] = 1.0
        self._columns[1:, : self._n_rows] = table.T[1:]
        self._target[: self._n_rows], self._weights[: self._n_rows] = target[kept], weights

    def grid(self, size: int = 100) -> NDArray:
        """glmnet's default λ, which fall geometrically from the least that selects no column."""
        residual = self._weights * (self._target - self._weights @ self._target)
        largest = np.abs(self._columns[1:] @ residual).max(initial=0.0)
        ratio = 1e-2 if self._n_rows < len(self._scales) else 1e-4
        # With nothing to explain, or nothing to explain it, all λ give the same fit.
        return (largest if largest > 1e-14 else 1.0) * np.geomspace(1, ratio, size)

    def solve(self, lambdas: NDArray, tolerance: float, start: NDArray | None = None) -> NDArray:
        """The path. Its intercept is infinite if there is one class, and a failed fit is NaN."""
        from pymc_lossbayes.solvers.lasso_kernel import follow_path

        p, n = self._columns.shape
        path = np.zeros((len(lambdas), p))
        path[:, 0] = scipy.special.logit(self._target_mean)
        if np.isinf(path[0, 0]):
            return path
        # More than n columns are active only in passing, or if they are copies of one another.
        capacity = min(p, max(2 * n, 1000))
        solved = follow_path(
            self._columns,
            self._target,
            self._weights,
            path[0] if start is None else start,
            lambdas,
            tolerance,
            path,
            np.empty((capacity, capacity)),
            np.zeros((3, p), np.uint64),
            _vector_zeros(5, n),
            np.zeros((7, p)),
        )
        path[solved:] = np.nan
        return path

    def standardise(self, design: NDArray) -> NDArray:
        """Other rows, on the scale of the path."""
        return (design - self._centres) / self._scales

    def restore(self, path: NDArray) -> NDArray:
        """The path in the units of the design."""
        slopes = path[:, 1:] / self._scales
        return np.column_stack([path[:, 0] - slopes @ self._centres, slopes])


def _vector_zeros(count: int, length: int) -> NDArray:
    """Rows that start on a cache line, padded to spare vectorised loops their remainders."""
    size = count * 32 * math.ceil(length / 32)
    memory = np.zeros(size + 8)
    return memory[-memory.ctypes.data % 64 // 8 :][:size].reshape(count, -1)
