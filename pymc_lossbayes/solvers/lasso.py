"""The weighted logistic lasso, at the λ that cross-validates best."""

from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

from pymc_lossbayes.solvers.batches import per_draw, regression_batch
from pymc_lossbayes.solvers.lasso_problem import LassoProblem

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
    """A fit for each draw."""

    #: (draws, 1 + p): intercept first, in the design's units. NaN where a draw failed.
    coefficients: NDArray[np.float64]
    #: (draws,): the chosen λ.
    strength: NDArray[np.float64]


def lambda_grid(design: NDArray, target: NDArray, weights: NDArray) -> NDArray[np.float64]:
    """The λ among which `cross_validated_lasso` chooses by default, under one draw's weights."""
    return LassoProblem(design, target, weights).grid()


def cross_validated_lasso(
    design: ArrayLike,
    target: ArrayLike,
    weights: ArrayLike,
    folds: ArrayLike,
    *,
    lambdas: ArrayLike | None = None,
) -> LassoFits:
    """Fit the lasso in each draw, at the λ whose held-out probabilities are best.

    They are scored by their weighted squared error, and each fold standardises the columns anew.
    Of equally good λ, the largest is taken. A draw fails if all its weight lies in one fold, or in
    one class.

    Parameters
    ----------
    design : array of shape (n, p) or (draws, n, p)
        Without a column for the intercept.
    target : array of shape (n,) or (draws, n)
        Between 0 and 1.
    weights : array of shape (draws, n)
        Not negative. Zeros are allowed, and the scale does not matter.
    folds : array of shape (n,) or (draws, n)
        The number of the fold in which each row is held out.
    lambdas : array of shape (size,), optional
        Positive and decreasing. By default, each draw has the `lambda_grid` of its own weights.
    """
    design, target, weights = regression_batch(design, target, weights)
    if ((target < 0) | (target > 1)).any():
        raise ValueError("target must lie between 0 and 1.")
    (draws, n), p = weights.shape, design.shape[-1]
    folds = per_draw("folds", folds, draws, (n,))
    shared_grid = None if lambdas is None else _checked_grid(lambdas)

    fits, strengths = np.full((draws, 1 + p), np.nan), np.full(draws, np.nan)
    for draw, weight in enumerate(weights):
        rows, labels, fold = (array[draw % len(array)] for array in (design, target, folds))
        held_out = [fold == number for number in np.unique(fold[weight > 0])]
        if len(held_out) < 2:
            continue
        whole = LassoProblem(rows, labels, weight)
        grid = whole.grid() if shared_grid is None else shared_grid
        best = _best_strength([_Fold(rows, labels, weight, x) for x in held_out], grid)
        if best is not None and np.isfinite(path := whole.solve(grid[[best]], _EXACT)).all():
            fits[draw], strengths[draw] = whole.restore(path)[0], grid[best]
    return LassoFits(fits, strengths)


class _Fold:
    """Some rows that are held out, and the problem of the others."""

    def __init__(self, design: NDArray, target: NDArray, weights: NDArray, rows: NDArray) -> None:
        self.training = LassoProblem(design, target, weights * ~rows)
        self._design = self.training.standardise(design[rows])
        self._target, self._weights = target[rows], weights[rows]
        self.has_outlier = np.abs(self._design).max(initial=0.0) >= _OUTLYING

    def errors(self, path: NDArray) -> NDArray:
        """The weighted squared error of each fit on the held-out rows."""
        probabilities = scipy.special.expit(path[:, :1] + path[:, 1:] @ self._design.T)
        return (probabilities - self._target) ** 2 @ self._weights


def _best_strength(folds: list[_Fold], lambdas: NDArray) -> int | None:
    """The position of the λ with the least held-out error, or None if a fit failed."""
    rounds = _ROUNDS[-1:] if any(fold.has_outlier for fold in folds) else _ROUNDS
    # On a fine grid, the first round leaves out every other λ, which go on with their neighbours.
    thinned = len(rounds) > 1 and (lambdas[1:] > _FINE * lambdas[:-1]).all()
    last = len(lambdas) - 1
    contenders = np.r_[0 : last : 2 if thinned else 1, last]
    starts: list[NDArray | None] = [None] * len(folds)
    for tolerance, margin in rounds:
        paths = [
            fold.training.solve(lambdas[contenders], tolerance, start)
            for fold, start in zip(folds, starts, strict=True)
        ]
        errors = np.sum([x.errors(path) for x, path in zip(folds, paths, strict=True)], axis=0)
        if not np.isfinite(errors).all():
            return None
        close = np.flatnonzero(errors <= errors.min() * (1 + margin))
        contenders, starts = contenders[close], [path[close[0]] for path in paths]
        if thinned:
            contenders = np.unique(np.add.outer(contenders, [-1, 0, 1]).clip(0, last))
            thinned = False
        if len(contenders) == 1:
            break
    return int(contenders[0])


def _checked_grid(lambdas: ArrayLike) -> NDArray:
    grid = np.array(lambdas, np.float64)
    positive = grid.ndim == 1 and grid.size > 0 and (np.isfinite(grid) & (grid > 0)).all()
    if not positive or (np.diff(grid) > 0).any():
        raise ValueError(f"lambdas must be a decreasing sequence of positive numbers; got {grid}.")
    return grid
