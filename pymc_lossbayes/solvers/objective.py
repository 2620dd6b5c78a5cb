"""What the smooth solvers minimise, and what every solver returns."""

import copy
from collections.abc import Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from pymc_lossbayes.solvers.frame import Frame

#: A draw has converged when it is this close to its minimum, in posterior sds.
TOLERANCE = 1e-6
#: Curvature below this share of that at the unweighted fit does not determine a parameter.
FLAT = 1e-9
#: Curvature below this share of the terms that were summed for it may be rounding alone.
CANCELLED = 1e-15

VALUE, GRADIENT, HESSIAN = 0, 1, 2


class Solution(NamedTuple):
    """The minimisers of a batch of draws. Each field has the draws on its first axis."""

    point: NDArray
    converged: NDArray
    loss: NDArray
    n_iter: NDArray
    grad_norm: NDArray

    @classmethod
    def unsolved(cls, point: NDArray) -> "Solution":
        """A solution to be filled in."""
        size = len(point)
        undefined = np.full((2, size), np.nan)
        return cls(
            point.copy(), np.zeros(size, bool), undefined[0], np.zeros(size, int), undefined[1]
        )

    def take(self, draws: NDArray) -> "Solution":
        """The solution of some of the draws."""
        return Solution(*(field[draws] for field in self))

    def update(self, draws: NDArray, other: "Solution") -> None:
        """Overwrite some draws with another solver's answer, and add up the iterations."""
        spent = self.n_iter[draws]
        for mine, theirs in zip(self, other, strict=True):
            mine[draws] = theirs
        self.n_iter[draws] += spent


class Part(Protocol):
    """One summand of the loss, for a batch of draws.

    A batch of one, in the part or in θ, is shared by all draws of the other.
    """

    @property
    def link(self) -> NDArray:
        """(q, p): derivatives are by the part's own coordinates, ``link @ θ``."""

    @property
    def has_hessian(self) -> bool:
        """Whether it can give its Hessian. If not, differences of its gradient serve."""

    def evaluate(self, theta: NDArray, orders: tuple[int, ...]) -> list[NDArray]:
        """The value (draws,), gradient (draws, q) or Hessian (draws, q, q), as `orders` asks."""

    def take(self, draws: NDArray) -> Self:
        """The part for some of the draws."""


class Objective:
    """A sum of parts, in the coordinates of a frame. Derivatives leave out the L1 penalty."""

    #: The step of finite differences, in posterior sds.
    difference = 1e-4

    def __init__(self, parts: Sequence[Part], size: int, frame: Frame) -> None:
        self.parts, self.size, self.frame = parts, size, frame
        self._maps = [part.link @ frame.basis for part in parts]

    def take(self, draws: NDArray) -> "Objective":
        """The objective of some draws, given by increasing index."""
        if self.size in (1, len(draws)):
            return self
        subset = copy.copy(self)
        subset.parts, subset.size = [part.take(draws) for part in self.parts], len(draws)
        return subset

    def in_frame(self, frame: Frame) -> "Objective":
        """The same loss in other coordinates."""
        return Objective(self.parts, self.size, frame)

    def value(self, z: NDArray) -> NDArray:
        """The loss of each draw."""
        return self.evaluate(z, (VALUE,))[0]

    def gradient(self, z: NDArray) -> NDArray:
        """The gradient of each draw."""
        return self.evaluate(z, (GRADIENT,))[0]

    def evaluate(self, z: NDArray, orders: tuple[int, ...]) -> list[NDArray]:
        """Several derivatives at once, in increasing order."""
        return self.with_magnitudes(z, orders)[:-1]

    def with_magnitudes(self, z: NDArray, orders: tuple[int, ...]) -> list[NDArray]:
        """As `evaluate`, and last the Hessian's diagonal as it would be if nothing cancelled.

        The Hessian's rounding is in proportion to that. A design that moves with an earlier stage
        cannot be made orthonormal beforehand, so its curvature may be far smaller.
        """
        size, p = max(self.size, len(z)), z.shape[1]
        totals = {order: np.zeros((size, *[p] * order)) for order in orders}
        magnitudes = np.zeros((size, p))
        with np.errstate(all="ignore"):
            theta = self.frame.parameters(z)
            for part, mapping in zip(self.parts, self._maps, strict=True):
                exact = tuple(order for order in orders if order < HESSIAN or part.has_hessian)
                for order, result in zip(exact, part.evaluate(theta, exact), strict=True):
                    if order == HESSIAN:
                        magnitudes += (np.sqrt(np.abs(diagonals(result))) @ np.abs(mapping)) ** 2
                    result = result @ mapping if order else result
                    totals[order] += mapping.T @ result if order == HESSIAN else result
                if exact != orders:
                    differences = self._differences(part, mapping, z)
                    totals[HESSIAN] += differences
                    magnitudes += np.abs(diagonals(differences))
            for total in (*totals.values(), magnitudes):
                total *= self.frame.gain
            if VALUE in orders:
                totals[VALUE] += np.abs(z) @ self.frame.penalty
        return [*totals.values(), magnitudes]

    def _differences(self, part: Part, mapping: NDArray, z: NDArray) -> NDArray:
        columns = []
        for axis, step in enumerate(self.difference * np.eye(z.shape[1])):
            # Half way to a bound at most: the loss may be infinite on it.
            above = np.minimum(z + step, (z + self.frame.upper) / 2)
            below = np.maximum(z - step, (z + self.frame.lower) / 2)
            (high,) = part.evaluate(self.frame.parameters(above), (GRADIENT,))
            (low,) = part.evaluate(self.frame.parameters(below), (GRADIENT,))
            columns.append((high - low) @ mapping / (above - below)[:, [axis]])
        hessian = np.stack(columns, axis=1)
        return (hessian + hessian.swapaxes(1, 2)) / 2


def norm(vectors: NDArray) -> NDArray:
    """The length of each row."""
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))


def diagonals(matrices: NDArray) -> NDArray:
    """A view of the diagonal of each matrix."""
    return np.einsum("bii->bi", matrices)


def curved(hessians: NDArray, floor: float | NDArray = FLAT) -> NDArray:
    """Which Hessians stay positive definite when a floor is taken off their diagonals."""
    shifted = hessians.copy()
    diagonals(shifted)[:] -= floor
    finite = np.isfinite(shifted).all(axis=(1, 2))
    shifted = shifted if finite.all() else shifted[finite]
    try:
        np.linalg.cholesky(shifted)
    except np.linalg.LinAlgError:
        finite[finite] = np.linalg.eigvalsh(shifted)[:, 0] > 0
    return finite


def rounding(values: NDArray, tolerance: float) -> NDArray:
    """By how much the loss may seem to rise when it does not."""
    return 1e-13 * np.abs(values) + tolerance / 10
