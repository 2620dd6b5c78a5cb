"""A stage: choose its path, fit it from enough starts, and solve its draws."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from pymc_lossbayes._checks import rows_where
from pymc_lossbayes.elementwise.expression import Unsupported
from pymc_lossbayes.problem.batch import Batch
from pymc_lossbayes.problem.paths.alternating import Alternating
from pymc_lossbayes.problem.paths.path import FitFailed, Path
from pymc_lossbayes.problem.paths.simplex import Simplex
from pymc_lossbayes.problem.paths.smooth import Smooth
from pymc_lossbayes.problem.paths.smoothing import Smoothing
from pymc_lossbayes.problem.target import Target
from pymc_lossbayes.solvers.frame import Frame
from pymc_lossbayes.solvers.objective import Solution

#: How many random starts the unweighted fit gets after the plain ones have failed.
RETRIES = 4


class StageDraws(NamedTuple):
    """A stage's answer for a batch of draws."""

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
    prior_draws
        Gives up to a number of vectors θ from the prior, as further starts.
    """

    def __init__(
        self, target: Target, theta: NDArray, restarts: int, prior_draws: Callable[[int], NDArray]
    ) -> None:
        self.target, self.free, self._restarts = target, target.free, restarts
        frame = target.first_frame(theta)
        self.path = _fit(target, theta, frame, prior_draws)
        if restarts:
            self._explore(frame, prior_draws)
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
            best.update(wins, Solution(*(field[wins] for field in other)))
            disagreed |= differs
        return StageDraws(best, disagreed)

    def _explore(self, frame: Frame, prior_draws: Callable[[int], NDArray]) -> None:
        """Minimise the unweighted loss from many starts, and move the fit to the best minimum."""
        target, point = self.target, self.path.point
        starts = _random_starts(target, point, frame, prior_draws, max(30, 6 * self._restarts))
        self._starts = starts[:, self.free]
        starts = np.concatenate([point[None, self.free], self._starts])
        batch = Batch.of_rows(
            np.broadcast_to(target.unweighted.rows, (len(starts), target.units.n_rows))
        )
        found = self.path.solve(point[None], batch, starts)
        minima: list[int] = []
        for at in [0, *np.flatnonzero(found.converged)]:
            if not _level(found.loss[minima], found.loss[at]).any():
                minima.append(at)
        minima.sort(key=found.loss.__getitem__)
        if minima[0] != 0:
            with suppress(FitFailed):
                self.path = _fit_from(target, target.placed(point, found.point[minima[0]]), frame)
                minima.pop(0)
        self._minima = found.point[
            minima[1:] if minima[0] == 0 and self.path.point is point else minima
        ]


def _level(left: NDArray, right: NDArray) -> NDArray:
    """Whether two minima are equally deep, as those that differ by their labels are."""
    return np.isclose(left, right, rtol=1e-8, atol=0)


def _fit(
    target: Target, theta: NDArray, frame: Frame, prior_draws: Callable[[int], NDArray]
) -> Path:
    if Simplex.applies(target, theta):
        return Simplex(target, theta)

    def starts() -> Iterator[NDArray]:
        plain = np.concatenate(
            [theta[None], target.least_squares_starts(theta, target.unweighted, frame)]
        )
        yield from plain[np.argsort(target.loss(plain, target.unweighted), kind="stable")]
        yield from _random_starts(target, theta, frame, prior_draws, RETRIES)

    failures = []
    for start in starts():
        if np.isfinite(target.loss(start[None], target.unweighted)[0]):
            try:
                return _fit_from(target, start, frame)
            except FitFailed as failure:
                failures.append(failure)
    if not failures:
        raise ValueError(_not_finite(target, theta))
    least = min(np.nan_to_num(x.loss, nan=np.inf) for x in failures)
    deepest = [x for x in failures if np.isclose(x.loss, least, rtol=1e-6)] or failures
    raise ValueError(str(min(deepest, key=lambda x: x.suspects)))


def _fit_from(target: Target, theta: NDArray, frame: Frame) -> Path:
    if linear := Alternating.linear_block(target, theta):
        linear.first_frame(theta)
        return Alternating(
            target, linear, theta, lambda rest, at: _fit(rest, at, rest.first_frame(at), _no_draws)
        )
    try:
        return Smooth(target, theta, frame)
    except FitFailed:
        if any(form.joints for form in target.smooth_forms):
            with suppress(Unsupported):
                return Smoothing(target, theta, frame)
        raise


def _no_draws(count: int) -> NDArray:
    return np.empty((0, 0))


def _random_starts(
    target: Target, theta: NDArray, frame: Frame, prior_draws: Callable[[int], NDArray], count: int
) -> NDArray:
    """Starts of three kinds in turn: θ jittered, fits to a few rows, and draws from the prior."""
    rng = np.random.default_rng(0)
    kinds = [target.parameters.jittered(theta, np.ones(count))[:, target.free]]
    if count * target.units.n_rows <= 2**24:
        # Outliers cannot pull a fit to a few rows, unless they are among them.
        few = 1e-9 * np.tile(target.unweighted.rows, (count, 1))
        rows = target.units.pick_rows(rng, (count, len(target.free) + 1))
        np.put_along_axis(few, rows, 1.0, axis=1)
        kinds.append(target.least_squares_starts(theta, Batch.of_rows(few), frame)[:, target.free])
    if len(draws := prior_draws(count)):
        kinds.append(draws[:, target.free])
    mixed = [kind[at] for at in range(count) for kind in kinds if at < len(kind)]
    return target.placed(theta, np.array(mixed[:count]))


def _not_finite(target: Target, theta: NDArray) -> str:
    for summand in target.summands:
        if not (finite := np.isfinite(summand.rows(theta[None])[0])).all():
            where = f" in {rows_where(~finite)}" if summand.n_rows else ""
            names = target.parameters.describe(target.parameters.coordinates(summand.reads))
            return (
                f"The loss of {summand.name!r} is not finite{where}, at any start that was tried. "
                "Look for NaN, infinite or impossible values in the data there, or pass initvals= "
                f"for {names}."
            )
    return f"The loss of {target.name} overflows at any start that was tried. Pass initvals=."
