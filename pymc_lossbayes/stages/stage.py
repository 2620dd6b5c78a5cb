"""A stage, and the usual kind of it: a minimisation, with restarts."""

from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from pymc_lossbayes.dirichlet.batch import Batch
from pymc_lossbayes.solvers.objective import Frame, Solution
from pymc_lossbayes.stages.fitting import audited_fit, deepened, fit_path_from
from pymc_lossbayes.stages.paths.path import FitFailed
from pymc_lossbayes.stages.starts import first_frame, random_starts
from pymc_lossbayes.stages.target import Target


class StageDraws(NamedTuple):
    """The answer of a stage, or of all stages, for a batch of draws."""

    solution: Solution
    #: Whether a draw's starts ended in minima of different depth.
    disagreed: NDArray


class Stage(Protocol):
    """Fixes some coordinates of θ in each draw, given those of the stages before it."""

    name: str
    #: The indices of its coordinates.
    free: NDArray
    #: θ at the unweighted fit of this stage and those before it.
    point: NDArray
    is_regular: bool
    is_slow: bool

    def solve(self, theta: NDArray, batch: Batch, rng: np.random.Generator) -> StageDraws:
        """The values of its coordinates in each draw."""


class Minimisation:
    """A stage that minimises its target.

    Parameters
    ----------
    theta
        The fit of the earlier stages, and the start of this one.
    chosen
        Whether the user chose that start, and with it one of several minima.
    """

    def __init__(self, target: Target, theta: NDArray, restarts: int, *, chosen: bool) -> None:
        self.free, self._restarts = target.free, restarts
        self.target, self.path = audited_fit(target, theta)
        target, self.has_rival = self.target, False
        if not chosen:
            self.path, has_rival = deepened(self.path, target, theta)
            self.has_rival = has_rival and not restarts
        if restarts:
            self._explore(first_frame(target, theta))
        self.name, self.point = self.path.name, self.path.point
        self.is_regular, self.is_slow = self.path.is_regular, self.path.is_slow or restarts > 0

    def solve(self, theta: NDArray, batch: Batch, rng: np.random.Generator) -> StageDraws:
        """The best minimum of each draw."""
        best, disagreed = self.path.solve(theta, batch), np.zeros(batch.size, bool)
        for attempt in range(self._restarts):
            # The fit's other minima are the likeliest to win under other weights.
            if attempt < min(len(self._minima), (self._restarts + 1) // 2):
                start = np.tile(self._minima[attempt], (batch.size, 1))
            else:
                start = self._starts[rng.integers(len(self._starts), size=batch.size)]
            other = self.path.solve(theta, batch, start)
            differs = other.converged & best.converged & ~_level(other.loss, best.loss)
            wins = np.flatnonzero(
                (differs & (other.loss < best.loss)) | (other.converged & ~best.converged)
            )
            best.update(wins, other.take(wins))
            disagreed |= differs
        return StageDraws(best, disagreed)

    def _explore(self, frame: Frame) -> None:
        """Minimise the unweighted loss from many starts, and move the fit to the best minimum."""
        target, point = self.target, self.path.point
        count = max(30, 6 * self._restarts)
        self._starts = random_starts(target, point, frame, count)[:, self.free]
        starts = np.vstack([point[self.free], self._starts])
        weights = np.broadcast_to(target.unweighted.rows, (len(starts), target.units.n_rows))
        found = self.path.solve(point[None], Batch.of_rows(weights), starts)
        minima, current = [0], 0
        for at in np.flatnonzero(found.converged):
            if not _level(found.loss[minima], found.loss[at]).any():
                minima.append(int(at))
        minima.sort(key=lambda at: found.loss[at])
        if minima[0] != current:
            with suppress(FitFailed):
                self.path = fit_path_from(
                    target, target.placed(point, found.point[minima[0]]), frame
                )
                current = minima[0]
        self._minima = found.point[[at for at in minima if at != current]]


def _level(left: NDArray, right: NDArray) -> NDArray:
    """Whether two minima are equally deep, as those that differ by their labels are."""
    return np.isclose(left, right, rtol=1e-8, atol=0)
