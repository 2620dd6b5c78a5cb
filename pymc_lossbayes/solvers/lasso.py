"""The weighted lasso, for squared and logistic loss, and its cross-validation.

The objective is glmnet's: the weighted mean of half the squared error, or of the negative
log-likelihood, plus λ times the L1 norm of the standardised coefficients. Columns are standardised
by their weighted mean and standard deviation, in each fold anew. The intercept is not penalised.
Coefficients are returned in the units of the design.
"""

import math
from typing import Literal, NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

from pymc_lossbayes.solvers.batches import per_draw, regression_batch

Loss = Literal["squared", "logistic"]

# The error allowed in the optimality conditions, relative to λ.
_EXACT = 1e-9
# Cross-validation runs in rounds of (tolerance, margin). A λ goes on to the next round if its
# held-out error is within the margin, relatively, of the least. A loose fit moves that error by
# about a tenth of the tolerance, and seldom by more than all of it. The last margin absorbs
# rounding.
_ROUNDS = ((1e-2, 2e-2), (1e-4, 3e-4), (_EXACT, 1e-12))
# A grid is fine if each λ is above this share of the one before.
_FINE = 0.94
# A held-out value this many standard deviations out magnifies the errors of loose fits.
_OUTLYING = 30.0


class LassoFits(NamedTuple):
    """Lasso fits: one for each λ of a path, or one for each draw.

    Attributes
    ----------
    intercept : ndarray of shape (fits,)
    coefficients : ndarray of shape (fits, p)
        With exact zeros. A constant column gets zero.
    strength : ndarray of shape (fits,)
        The λ of each fit.
    converged : ndarray of shape (fits,)
        Where False, the intercept and the coefficients are NaN.
    """

    intercept: NDArray[np.float64]
    coefficients: NDArray[np.float64]
    strength: NDArray[np.float64]
    converged: NDArray[np.bool_]


def lambda_grid(
    design: ArrayLike, target: ArrayLike, weights: ArrayLike, *, size: int = 100
) -> NDArray[np.float64]:
    """Make glmnet's default grid, which is the same for both losses.

    It falls geometrically from the least λ at which all coefficients are zero, to 0.01 of that
    if there are fewer rows of positive weight than columns, and to 0.0001 otherwise.

    Parameters
    ----------
    design : array of shape (n, p)
    target, weights : arrays of shape (n,)
    size : int

    Returns
    -------
    ndarray of shape (size,)
    """
    return _single_problem(design, target, weights, "squared").grid(size)


def lasso_path(
    design: ArrayLike, target: ArrayLike, weights: ArrayLike, lambdas: ArrayLike, *, loss: Loss
) -> LassoFits:
    """Fit the lasso at each λ.

    Parameters
    ----------
    design : array of shape (n, p)
        Without a column for the intercept.
    target : array of shape (n,)
        Between 0 and 1 for the logistic loss, which has no minimum if there is only one class.
    weights : array of shape (n,)
        Not negative. Zeros are allowed, and the scale does not matter.
    lambdas : array of shape (size,)
        Positive and decreasing.
    loss : {"squared", "logistic"}

    Returns
    -------
    LassoFits
    """
    problem, grid = _single_problem(design, target, weights, loss), _checked_grid(lambdas)
    return _fits(problem.restore(problem.solve(grid, _EXACT)), grid)


def cross_validated_lasso(
    design: ArrayLike,
    target: ArrayLike,
    weights: ArrayLike,
    folds: ArrayLike,
    *,
    loss: Loss,
    lambdas: ArrayLike | None = None,
) -> LassoFits:
    """Fit the lasso in each draw, at the λ whose held-out predictions are best.

    Predictions (probabilities, for the logistic loss) are scored by their weighted squared error.
    Of equally good λ, the largest is taken. A draw fails if all its weight lies in one fold, or,
    for the logistic loss, in one class.

    Parameters
    ----------
    design : array of shape (n, p) or (draws, n, p)
        Without a column for the intercept.
    target : array of shape (n,) or (draws, n)
    weights : array of shape (draws, n)
        Not negative. Zeros are allowed, and the scale does not matter.
    folds : array of shape (n,) or (draws, n)
        The number of the fold in which each row is held out.
    loss : {"squared", "logistic"}
    lambdas : array of shape (size,), optional
        Positive and decreasing. By default, each draw has the `lambda_grid` of its own weights.

    Returns
    -------
    LassoFits
    """
    design, target, weights = regression_batch(design, target, weights)
    _check_loss(loss, target)
    (draws, n), p = weights.shape, design.shape[-1]
    folds = per_draw("folds", folds, draws, (n,))
    if (folds == folds[:, :1]).all(axis=1).any():
        raise ValueError("folds must split the rows into at least two folds.")
    shared_grid = None if lambdas is None else _checked_grid(lambdas)

    fits, strengths = np.full((draws, p + 1), np.nan), np.full(draws, np.nan)
    for draw, weight in enumerate(weights):
        rows, values, fold = (array[draw % len(array)] for array in (design, target, folds))
        held_out = [fold == label for label in np.unique(fold[weight > 0])]
        if len(held_out) < 2:
            continue
        whole = _Problem(rows, values, weight, loss)
        grid = whole.grid(100) if shared_grid is None else shared_grid
        best = _best_strength(rows, values, weight, held_out, loss, grid)
        if best is not None:
            fits[draw] = whole.restore(whole.solve(grid[[best]], _EXACT))[0]
            strengths[draw] = grid[best]
    return _fits(fits, strengths)


class _Problem:
    """The rows of positive weight, standardised for the kernel."""

    def __init__(self, design: NDArray, target: NDArray, weights: NDArray, loss: Loss) -> None:
        kept = np.flatnonzero(weights)
        self.logistic, self.rows = loss == "logistic", len(kept)
        weights = weights[kept] / weights.sum()
        # The target goes through the same steps as a column, in the place of the intercept.
        table = np.column_stack([target[kept], design[kept]])
        origin = table[weights.argmax()].copy()
        table -= origin  # A constant column is now exactly zero.
        offset = weights @ table
        table -= offset
        self.centres, self.scales = origin + offset, np.sqrt(weights @ table**2)
        self.scales[self.scales == 0] = 1.0

        padded = _vector_zeros(table.shape[1] + 2, self.rows)
        self.columns, self.target, self.weights = padded[:-2], padded[-2], padded[-1]
        table *= 1 / self.scales
        self.columns[:, : self.rows] = table.T
        self.weights[: self.rows] = weights
        if self.logistic:
            self.target[: self.rows], self.scales[0] = target[kept], 1.0
        else:
            self.target[:] = self.columns[0]
        self.columns[0] = 1.0

    def grid(self, size: int) -> NDArray:
        residual = self.weights * (self.target - self.weights @ self.target)
        largest = np.abs(self.columns[1:] @ residual).max(initial=0.0)
        ratio = 1e-2 if self.rows < len(self.columns) - 1 else 1e-4
        # With nothing to explain, or nothing to explain it, all λ give the same fit.
        return self.scales[0] * (largest if largest > 1e-14 else 1.0) * np.geomspace(1, ratio, size)

    def solve(self, lambdas: NDArray, tolerance: float, start: NDArray | None = None) -> NDArray:
        """Return standardised fits, intercept first: infinite for one class, NaN on failure."""
        from pymc_lossbayes.solvers.lasso_kernel import follow_path

        (p, n), path = self.columns.shape, np.zeros((len(lambdas), len(self.columns)))
        path[:, 0] = scipy.special.logit(self.centres[0]) if self.logistic else 0.0
        if np.isinf(path[0, 0]):
            return path
        # More than n columns are active only in passing, or if they are copies of one another.
        capacity = min(p, max(2 * n, 1000))
        solved = follow_path(
            self.columns,
            self.target,
            self.weights,
            self.logistic,
            path[0] if start is None else start,
            lambdas / self.scales[0],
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
        return (design - self.centres[1:]) / self.scales[1:]

    def predict(self, path: NDArray, design: NDArray) -> NDArray:
        """Predict the target's mean from a standardised design, with a row for each fit."""
        predictor = path[:, :1] + path[:, 1:] @ design.T
        return (
            scipy.special.expit(predictor)
            if self.logistic
            else self.centres[0] + self.scales[0] * predictor
        )

    def restore(self, path: NDArray) -> NDArray:
        """Put standardised fits in the units of the data."""
        path = path * self.scales[0]
        path[:, 1:] /= self.scales[1:]
        path[:, 0] += (0.0 if self.logistic else self.centres[0]) - path[:, 1:] @ self.centres[1:]
        return path


def _vector_zeros(count: int, length: int) -> NDArray:
    """Make rows that start on a cache line, padded to spare vectorised loops their remainders."""
    size = count * 32 * math.ceil(length / 32)
    memory = np.zeros(size + 8)
    return memory[-memory.ctypes.data % 64 // 8 :][:size].reshape(count, -1)


def _best_strength(
    design: NDArray,
    target: NDArray,
    weights: NDArray,
    held_out: list[NDArray],
    loss: Loss,
    lambdas: NDArray,
) -> int | None:
    """Find the position of the λ with the least held-out error, or None if a fit failed."""
    training = [_Problem(design, target, weights * ~rows, loss) for rows in held_out]
    tests = [fold.standardise(design[rows]) for fold, rows in zip(training, held_out, strict=True)]
    tame = all(np.abs(test).max(initial=0.0) < _OUTLYING for test in tests)
    # Newton's method is exact for the squared loss, so loose fits would save nothing there.
    rounds = _ROUNDS if tame and loss == "logistic" else _ROUNDS[-1:]
    # On a fine grid, the first round leaves out every other λ, which go on with their neighbours.
    thinned = len(rounds) > 1 and (lambdas[1:] > _FINE * lambdas[:-1]).all()
    last = len(lambdas) - 1
    contenders = np.r_[0 : last : 2 if thinned else 1, last]
    starts: list[NDArray | None] = [None] * len(training)
    for tolerance, margin in rounds:
        errors, paths = np.zeros(len(contenders)), []
        for problem, start, test, rows in zip(training, starts, tests, held_out, strict=True):
            paths.append(problem.solve(lambdas[contenders], tolerance, start))
            errors += (problem.predict(paths[-1], test) - target[rows]) ** 2 @ weights[rows]
        if not np.isfinite(errors).all():
            return None
        close = np.flatnonzero(errors <= errors.min() * (1 + margin))
        contenders, starts = contenders[close], [path[close[0]] for path in paths]
        if thinned:
            contenders, thinned = (
                np.unique(np.add.outer(contenders, [-1, 0, 1]).clip(0, last)),
                False,
            )
        if len(contenders) == 1:
            break
    return int(contenders[0])


def _fits(rows: NDArray, strengths: NDArray) -> LassoFits:
    converged = np.isfinite(rows).all(axis=1)
    rows[~converged] = np.nan
    return LassoFits(rows[:, 0], rows[:, 1:], strengths, converged)


def _single_problem(
    design: ArrayLike, target: ArrayLike, weights: ArrayLike, loss: Loss
) -> _Problem:
    if np.ndim(weights) != 1 or not np.any(weights):
        raise ValueError("weights must have shape (n,), and must not all be zero.")
    design, target, weights = regression_batch(design, target, np.atleast_2d(weights))
    _check_loss(loss, target)
    return _Problem(design[0], target[0], weights[0], loss)


def _check_loss(loss: Loss, target: NDArray) -> None:
    if loss not in ("squared", "logistic"):
        raise ValueError(f'loss must be "squared" or "logistic"; got {loss!r}.')
    if loss == "logistic" and ((target < 0) | (target > 1)).any():
        raise ValueError("target must lie between 0 and 1 for the logistic loss.")


def _checked_grid(lambdas: ArrayLike) -> NDArray:
    grid = np.array(lambdas, np.float64)
    positive = grid.ndim == 1 and grid.size > 0 and (np.isfinite(grid) & (grid > 0)).all()
    if not positive or (np.diff(grid) > 0).any():
        raise ValueError(f"lambdas must be a decreasing sequence of positive numbers; got {grid}.")
    return grid
