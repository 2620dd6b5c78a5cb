"""Exact minimisation of piecewise-linear losses of a linear predictor.

The minimum lies at a vertex, where the fit passes through p rows: the basis. Every other row
adds the slope of its side of the loss to the gradient. The vertex is optimal when the basis
rows can balance that gradient with multipliers between their own two slopes. Otherwise a pivot
releases one of them, along the steepest edge, and passes as many kinks as lower the loss. This
is the long-step dual simplex method.

- Pivots see only the rows nearest the fit. All rows are checked afterwards, and the working set
  doubles until the check passes.
- Ties are broken by a tiny fixed perturbation of the response, so that every pivot lowers the loss
  and none can cycle. The coefficients and the certificate come from the unperturbed response; if
  the certificate fails there, the search goes on with a smaller perturbation.
- A missing or dependent basis row is replaced by a placeholder that pins one coefficient and is
  pivoted out first. A cold start is a basis of placeholders.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pymc_lossbayes.engine.solvers.batches import per_draw, regression_batch


class Vertex(NamedTuple):
    """The minimisers of a batch of draws.

    Attributes
    ----------
    coefficients : ndarray of shape (draws, p)
        NaN where the draw did not converge.
    basis : ndarray of shape (draws, p)
        The rows that each fit passes through. A failed draw may hold -1, for no row.
    converged : ndarray of shape (draws,)
        Whether optimality was certified. False if the loss is unbounded, or if the rows of
        positive weight do not have rank p.
    pivots : ndarray of shape (draws,)
    """

    coefficients: NDArray[np.float64]
    basis: NDArray[np.int64]
    converged: NDArray[np.bool_]
    pivots: NDArray[np.int64]


def minimise_check_loss(
    design: ArrayLike,
    response: ArrayLike,
    above: ArrayLike,
    below: ArrayLike,
    weights: ArrayLike,
    *,
    basis: ArrayLike | None = None,
) -> Vertex:
    """Minimise ``sum(weights * (above * max(r, 0) + below * max(-r, 0)))`` in each draw.

    The residual is ``r = response - design @ coefficients``.

    Parameters
    ----------
    design : array of shape (n, p) or (draws, n, p)
    response, above, below : arrays of shape (n,) or (draws, n)
        ``above + below`` must not be negative.
    weights : array of shape (draws, n)
        Not negative. Zeros are allowed.
    basis : array of shape (p,), optional
        The rows to start from, such as the basis of the unweighted fit.

    Returns
    -------
    Vertex
    """
    from pymc_lossbayes.engine.solvers.simplex_kernel import PLACEHOLDER, solve_draws

    design, response, weights = regression_batch(design, response, weights)
    (draws, n) = weights.shape
    p = design.shape[-1]
    above = per_draw("above", above, draws, (n,))
    below = per_draw("below", below, draws, (n,))
    if (above + below < 0).any():
        raise ValueError("above + below must not be negative: the loss would not be convex.")
    start = np.full(p, PLACEHOLDER) if basis is None else np.asarray(basis)
    if start.shape != (p,) or start.dtype.kind not in "iu" or ((start < -1) | (start >= n)).any():
        raise ValueError(f"basis must hold {p} integer row indices below {n}; got {start}.")

    columns, lengths, transform = _precondition(design)
    bases = np.tile(start.astype(np.int64), (draws, 1))
    solutions = np.zeros((draws, p))
    converged = np.zeros(draws, dtype=bool)
    pivots = np.zeros(draws, dtype=np.int64)
    jitter = np.random.default_rng(0).uniform(-1.0, 1.0, n)
    solve_draws(
        columns,
        lengths,
        response,
        above,
        below,
        weights,
        jitter,
        bases,
        solutions,
        converged,
        pivots,
    )
    solutions[~converged] = np.nan
    return Vertex((transform @ solutions[:, :, None])[:, :, 0], bases, converged, pivots)


def _precondition(design: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Whiten each design, then scale its rows to unit length.

    The kernel's tolerances then need no units, and a residual is the distance to a row's kink.
    Returns the transposed designs, the rows' lengths, and the maps back to the coefficients.
    """
    columns = np.ascontiguousarray(design.transpose(0, 2, 1))
    gram = columns @ design
    norms = np.sqrt(np.einsum("bjj->bj", gram))
    norms[norms == 0] = 1.0
    transform = np.eye(design.shape[2]) / norms[:, None, :]
    spectra = np.linalg.eigvalsh(gram / norms[:, :, None] / norms[:, None, :])
    columns = columns / norms[:, :, None]
    for draw in np.flatnonzero(spectra.min(axis=1, initial=1.0) < 0.05):
        _, singular, rotation = np.linalg.svd(np.linalg.qr(columns[draw].T, mode="r"))
        if np.count_nonzero(singular > 1e-12) < design.shape[2]:
            columns[draw] = 0.0  # Whitening would blow rounding up into a column; let it fail.
            continue
        whitener = rotation / singular[:, None]
        columns[draw] = whitener @ columns[draw]
        transform[draw] = transform[draw] @ whitener.T
    lengths = np.sqrt(np.einsum("bjn,bjn->bn", columns, columns), order="C")
    columns /= np.where(lengths > 0, lengths, 1.0)[:, None, :]
    return columns, lengths, transform
