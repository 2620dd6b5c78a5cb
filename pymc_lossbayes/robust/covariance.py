"""The covariance of some draws, and whether they have one."""

from collections.abc import Sequence

import numpy as np
import scipy
from numpy.typing import NDArray

from pymc_lossbayes._checks import listing
from pymc_lossbayes.robust.draws import Draws

#: A covariance of p quantities needs this many draws for each, and this many more.
DRAWS_EACH = 2
DRAWS_MORE = 20


def check_draws(draws: Draws, size: int, source: str) -> None:
    """Refuse draws that give no covariance of `size` quantities."""
    if broken := [name for name, values in draws.items() if not np.isfinite(values).all()]:
        raise ValueError(
            f"{source} has NaN or infinite draws of {listing(map(repr, broken))}. Leave them out."
        )
    check_count(len(next(iter(draws.values()))), size, source)


class TooFewDraws(ValueError):
    """There are too few draws for a covariance."""


def check_count(found: int, size: int, source: str = "idata") -> None:
    """Refuse too few draws for a covariance of `size` quantities."""
    needed = DRAWS_EACH * size + DRAWS_MORE
    if found < needed:
        raise TooFewDraws(
            f"{source} has {found} draws, too few for a covariance of size {size}. It needs at "
            f"least {needed}, and a thousand or more are better."
        )


def varies(matrix: NDArray) -> NDArray:
    """Which columns vary by more than rounding."""
    return np.ptp(matrix, axis=0) > 64 * np.finfo(float).eps * np.abs(matrix).max(axis=0)


def independent_columns(matrix: NDArray, tolerance: float) -> NDArray:
    """The most columns that vary, and of which none is an affine function of the others."""
    columns = np.flatnonzero(varies(matrix))
    if not len(columns):
        return columns
    centred = matrix[:, columns] - matrix[:, columns].mean(axis=0)
    root, order = scipy.linalg.qr(
        centred / np.linalg.norm(centred, axis=0), mode="r", pivoting=True
    )
    return columns[order[: (np.abs(np.diag(root)) > tolerance).sum()]]


def covariance_root(matrix: NDArray) -> NDArray:
    """For draws of shape (..., draws, p), the triangular R for which RᵀR is their covariance."""
    centred = matrix - matrix.mean(axis=-2, keepdims=True)
    # QR keeps the precision that a covariance of nearly collinear draws would lose.
    return np.linalg.qr(centred / np.sqrt(matrix.shape[-2] - 1), mode="r")


def log_variance(root: NDArray, draws: float) -> float:
    """An unbiased estimate of log det Σ / p, from the root of a sample covariance.

    The sample's own is too low by about p / (2 · draws), as its determinant is a product of χ².
    """
    freedom = draws - 1 - np.arange(len(root))
    bias = scipy.special.digamma(freedom / 2) - np.log((draws - 1) / 2)
    return float(np.mean(2 * np.log(np.abs(np.diag(root))) - bias))


def root_of(covariance: NDArray) -> NDArray:
    """R with RᵀR = covariance, which may be in very unequal units. Negative directions get 0."""
    sd = np.sqrt(np.abs(np.diag(covariance)))
    scale = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    return (sd[:, None] * vectors * np.sqrt(values.clip(min=0))).T


def mapped(deviations: NDArray, goal: NDArray, *, floor: float = 0.0) -> NDArray:
    """Deviations (draws, p), mapped linearly from their own covariance to ``goalᵀ goal``.

    The map is the symmetric root of the goal in coordinates that whiten the draws, so it depends on
    neither the units nor the order of the columns. No direction is scaled by less than `floor`, and
    one in which the draws do not vary stays so.
    """
    sd = deviations.std(axis=0, ddof=1)
    scale = np.where(sd > 0, sd, np.inf)
    _, lengths, directions = np.linalg.svd(covariance_root(deviations / scale), full_matrices=False)
    kept = lengths > 1e-11 * lengths[0]
    whitener = directions[kept].T / lengths[kept] / scale[:, None]
    whitened = goal @ whitener
    values, axes = np.linalg.eigh(whitened.T @ whitened)
    stretch = axes * np.sqrt(values.clip(min=floor**2)) @ axes.T
    return deviations @ (whitener @ stretch @ (lengths[kept, None] * directions[kept] * sd))


def moved_least(deviations: NDArray, goal: NDArray) -> NDArray:
    """As `mapped`, but by the map that moves the standardised draws least.

    Where draws hardly vary in some directions, those hold only rounding or curvature, with heavy
    tails. This map keeps them out of the columns, at the price of depending on the coordinates.
    """
    sd = deviations.std(axis=0, ddof=1)
    scale = np.where(sd > 0, sd, np.inf)
    _, lengths, directions = np.linalg.svd(covariance_root(deviations / scale), full_matrices=False)
    lengths, directions = (x[lengths > 1e-11 * lengths[0]] for x in (lengths, directions))
    goal = np.linalg.qr(goal / scale, mode="r")
    left, _, right = np.linalg.svd(lengths[:, None] * directions @ goal.T, full_matrices=False)
    return deviations / scale @ (directions.T / lengths) @ (left @ right @ goal * sd)


def crossed(signs: Sequence[int], parts: Sequence[NDArray]) -> NDArray:
    """V₁ + V₂ − V₁₂ on whitened axes, raised to no less than V₁ or V₂. One part stays as it is."""
    total = np.tensordot(signs, parts, axes=1)
    # Of the 2ᵏ − 1 parts, the first k are single factors.
    for part in parts[: len(parts).bit_length()]:
        values, vectors = np.linalg.eigh(total - part)
        total = part + vectors * values.clip(min=0) @ vectors.T
    return total


def t_tails(freedom: NDArray, draws: int, rng: np.random.Generator) -> NDArray:
    """(draws, p): the factors √(K/χ²_K), with one uniform variate for all the columns of a draw."""
    levels = (rng.permutation(draws) + rng.uniform(1e-9, 1, draws))[:, None] / draws
    # Their logarithm is smooth in 1/√K, and a χ² quantile takes a microsecond.
    roots = (1 / np.sqrt(np.minimum(freedom, 1e8))).round(9)
    grid = np.unique(roots)
    if len(grid) > 4:
        grid = np.linspace(grid[0], grid[-1], 4 + int(12 * np.ptp(grid)))
    halves = grid**-2 / 2
    logs = -np.log(scipy.special.gammaincinv(halves, levels) / halves) / 2
    if len(grid) == 1:
        return np.exp(logs).repeat(len(roots), axis=1)
    return np.exp(logs @ scipy.interpolate.CubicSpline(grid, np.eye(len(grid)))(roots).T)
