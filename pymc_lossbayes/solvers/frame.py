"""The coordinates in which the smooth solvers work.

θ = origin + basis · z, and the loss is multiplied by a gain. They are chosen so that at the
unweighted fit the Hessian is the identity and one unit of z is about one posterior sd. Tolerances
and step lengths then mean the same for every model, in any units.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Box(NamedTuple):
    """Bounds on each coordinate, and an L1 penalty ``penalty · |θ − centre|``."""

    lower: NDArray
    upper: NDArray
    penalty: NDArray
    centre: NDArray

    @property
    def pinned(self) -> NDArray:
        """The coordinates that must stay axes of their own, so that a box stays a box."""
        return np.isfinite(self.lower) | np.isfinite(self.upper) | (self.penalty > 0)


class Frame:
    """Coordinates around a point.

    Attributes
    ----------
    start : ndarray
        The point itself in z. It is 0 except under an L1 penalty, whose kink lies at z = 0.
    lower, upper, penalty : ndarray
        The box in z.
    """

    def __init__(self, point: NDArray, basis: NDArray, box: Box, gain: float = 1.0) -> None:
        self.point, self.basis, self.box, self.gain = point, basis, box, gain
        units = np.where(box.pinned, np.diag(basis), 1.0)
        self.start = np.where(box.penalty > 0, (point - box.centre) / units, 0.0)
        self.origin = np.where(box.penalty > 0, box.centre, point - basis @ self.start)
        self.lower = (box.lower - self.origin) / units
        self.upper = (box.upper - self.origin) / units
        self.penalty = box.penalty * units * gain
        self.bounded = bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    def parameters(self, z: NDArray) -> NDArray:
        """θ for each row of z. A coordinate on a bound is on it exactly."""
        theta = self.origin + z @ self.basis.T
        if self.bounded:
            theta = np.where(z == self.lower, self.box.lower, theta)
            theta = np.where(z == self.upper, self.box.upper, theta)
        return theta

    def coordinates(self, theta: NDArray) -> NDArray:
        """z for each row of θ."""
        return np.linalg.solve(self.basis, (theta - self.origin).T).T.clip(self.lower, self.upper)

    def starts(self, theta: NDArray | None, draws: int) -> NDArray:
        """z for each draw's θ, or else the frame's own point for all of them."""
        return np.tile(self.start, (draws, 1)) if theta is None else self.coordinates(theta)

    def held(self, z: NDArray) -> NDArray:
        """Which coordinates sit on a bound or on the penalty's kink."""
        return (z <= self.lower) | (z >= self.upper) | ((z == 0) & (self.penalty > 0))

    def around(self, point: NDArray) -> "Frame":
        """The same axes around another point."""
        return Frame(point, self.basis, self.box, self.gain)

    def rescaled(self, unit: float) -> "Frame":
        """The frame whose unit is `unit` of this one's, with the same Hessian."""
        return Frame(self.point, self.basis * unit, self.box, self.gain / unit**2)

    def whitened(self, hessian: NDArray, *, max_stretch: float = np.inf) -> "Frame":
        """The frame in which a Hessian, given in this one, is as near the identity as the box lets.

        The free axes become orthonormal. Each pinned axis is only rescaled, and carries along the
        free coordinates' best response to it. Negative curvature counts by its size.
        """
        scale = np.sqrt(np.abs(np.diag(hessian)))
        scale = np.where(scale > 0, np.maximum(scale, scale.max() / max_stretch), 1.0)
        hessian = hessian / scale / scale[:, None]
        pinned, free = np.flatnonzero(self.box.pinned), np.flatnonzero(~self.box.pinned)
        values, vectors = np.linalg.eigh(hessian[np.ix_(free, free)])
        axes = vectors / np.sqrt(_floored(values))
        coupling = axes.T @ hessian[np.ix_(free, pinned)]
        units = 1 / np.sqrt(_floored(hessian[pinned, pinned] - (coupling**2).sum(axis=0)))
        change = np.zeros_like(hessian)
        change[np.ix_(free, free)] = axes
        change[np.ix_(free, pinned)] = -axes @ coupling * units
        change[pinned, pinned] = units
        return Frame(self.point, self.basis @ (change / scale[:, None]), self.box, self.gain)

    def resolution(self) -> float:
        """How far z moves when θ is rounded."""
        rounding = np.finfo(float).eps * np.abs(self.point)
        return float((np.abs(np.linalg.inv(self.basis)) @ rounding).max())


def _floored(curvatures: NDArray) -> NDArray:
    return np.where(curvatures == 0, 1.0, np.maximum(np.abs(curvatures), 1e-14))
