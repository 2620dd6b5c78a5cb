"""A stage, and the usual kind of it: a minimisation, with restarts."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from pymc_lossbayes.engine.solvers.objective import GRADIENT, HESSIAN, STEP, Frame, Solution
from pymc_lossbayes.engine.stages.audit import FitFailed, has_typical_curvature
from pymc_lossbayes.engine.stages.fitting import audited_fit, deepened, fit_path_from
from pymc_lossbayes.engine.stages.starts import first_frame, random_starts
from pymc_lossbayes.engine.stages.target import Target
from pymc_lossbayes.inference.levels import Levels
from pymc_lossbayes.inference.shares import Shares
from pymc_lossbayes.weights import Units
from pymc_lossbayes.weights.batch import Batch

#: The most numbers that describe the rows' curvature, where a result depends on them.
MAX_ENTRIES = 6e7


class StageDraws(NamedTuple):
    """The answer of a stage, or of all stages, for a batch of draws."""

    solution: Solution
    #: Flags of each draw, by name. The result holds them in ``sample_stats``.
    stats: Mapping[str, NDArray]

    @classmethod
    def joined(cls, batches: Sequence["StageDraws"]) -> "StageDraws":
        """The answers for several batches, one after another."""
        stats = {key: np.concatenate([x.stats[key] for x in batches]) for key in batches[0].stats}
        return cls(Solution.joined(item.solution for item in batches), stats)


class Linearisation(NamedTuple):
    """A stage's derivatives at the fit, by z, where θ = fit + basis · z."""

    #: (size of θ, p)
    basis: NDArray
    #: (p, p), of the whole objective.
    hessian: NDArray
    #: (n_rows, p): the gradient of η ℓᵢ.
    scores: NDArray
    #: The gradient at z = 0, as a function of the earlier stages' coordinates in some θ.
    gradient: Callable[[NDArray], NDArray]


class Leverage(NamedTuple):
    """A stage's curvature by row, in coordinates z in which its sum with the priors' is 1."""

    #: The p coordinates of θ that it describes: the stage's, but for any eliminated effects.
    free: NDArray
    #: (size of θ, p): θ = fit + basis · z. Its rows are the directions of the parameters.
    basis: NDArray
    #: (n_rows, k, p): F, where FᵀF is the curvature of one observation.
    roots: NDArray
    #: (k, p): the same for the priors and penalties.
    prior: NDArray
    #: (n_rows, p): the gradient of η ℓᵢ.
    scores: NDArray
    #: The curvature of those effects.
    levels: Levels | None = None
    #: (n_rows,): weights inside the loss, by which a score's variance exceeds its curvature.
    inner_weights: NDArray | None = None

    def shares(self, units: Units) -> Shares:
        """Those of some units."""
        room = self.levels.room(self.roots, units) if self.levels else None
        return Shares(self.roots, units, room, self.inner_weights)

    def whitened(self, units: Units) -> "Leverage | None":
        """From any axes, the same in those coordinates, unless it has no finite curvature."""
        flat = self.roots.reshape(-1, len(self.free))
        weights = (units.total * units.mean_weights).repeat(self.roots.shape[1])
        gram = flat.T * weights @ flat + self.prior.T @ self.prior
        if not (np.isfinite(gram).all() and np.diag(gram).any()):
            return None
        sizes = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), np.diag(gram).max()))
        values, vectors = np.linalg.eigh(gram / sizes / sizes[:, None])
        whitener = vectors / np.sqrt(values.clip(min=1e-12)) / sizes[:, None]
        return self._replace(
            basis=self.basis @ whitener,
            roots=(flat @ whitener).reshape(self.roots.shape),
            prior=self.prior @ whitener,
            scores=self.scores @ whitener,
        )


class NoHessian(ValueError):
    """A stage has no derivatives that describe its fit."""


class Stage(Protocol):
    """Fixes some coordinates of θ in each draw, given those of the stages before it."""

    #: Its solver, as the result's attributes name it.
    name: str
    #: What the model would have it minimise.
    target: Target
    #: The indices of its coordinates.
    free: NDArray
    #: θ at the unweighted fit of this stage and those before it.
    point: NDArray
    #: Whether its answer is a smooth function of the weights, as the jackknife needs.
    is_regular: bool = False
    #: Whether a draw takes long enough to be shared out in small chunks.
    is_slow: bool = False
    #: Whether it needs the rows' weights, even where a batch has the clusters' masses.
    reads_rows: bool = True
    #: Whether its draws stay in one minimum, though another is about as deep.
    has_rival: bool = False
    #: If it is `narrowed`, the coordinates of its target's θ that its own θ lacks.
    left_out: NDArray = np.empty(0, int)

    def solve(self, theta: NDArray, batch: Batch, rng: np.random.Generator | None) -> StageDraws:
        """The values of its coordinates in each draw. Without `rng`, it makes no restarts."""

    def narrowed(self, needed: NDArray) -> "Stage | None":
        """As the only stage, the same in a shorter θ, if it can do without all but some of that."""
        return None

    def linearise(self) -> Linearisation:
        """Its derivatives at the fit. It raises ``NoHessian`` if it has none."""
        raise NoHessian(
            "The sandwich needs a Hessian, and the loss or penalty has kinks (solver "
            f"{self.name!r}). Use sample_dp, which needs none."
        )

    def axes(self) -> NDArray:
        """(free, free): columns along which the loss curves about equally, a posterior sd long."""
        return first_frame(self.target, self.point).basis

    def leverage(self, max_entries: float) -> Leverage | None:
        """How its curvature is shared among the rows, if it knows, and that takes no more room."""
        target = self.target
        point = self.point
        terms = [form for form in target.forms if form.n_rows]
        entries = target.units.n_rows * len(self.free) * sum(form.n_roots for form in terms)
        if entries * max(1, len(self.free) / 100) > max_entries or target.box.penalty.any():
            return None
        basis = self.axes()
        blocks = []
        for form in terms:
            widths = None
            if form.kinks and not self.is_regular:
                # Smoothed this widely, kinks have about the curvature of the expected loss.
                widths = np.array([1.5 * np.abs(x).mean() or 1.0 for x in form.distances(point)])
            roots = form.curvature_roots(point, basis, widths)
            blocks.append(roots * np.sqrt(form.scale / target.units.total))
        roots = np.concatenate(blocks, axis=1)
        prior = target.prior_root(point, basis)
        whole = np.zeros((len(point), len(basis)))
        whole[target.free] = basis
        scores = target.scores(point, basis)
        return Leverage(self.free, whole, roots, prior, scores).whitened(target.units)


def check_interior(target: Target, frame: Frame, free: NDArray) -> None:
    """Raise ``NoHessian`` if the point of a frame, in some coordinates, is on a bound."""
    if (near := np.minimum(-frame.lower, frame.upper) <= STEP).any():
        raise NoHessian(
            f"The minimum puts {target.parameters.describe(free[near])} on the boundary of "
            "its support, where the sandwich does not hold. Use sample_dp."
        )


def linearise(target: Target, point: NDArray, frame: Frame) -> Linearisation:
    """The derivatives of a smooth target, in a frame around its minimum."""
    check_interior(target, frame, target.free)
    objective = target.objective(point[None], target.unweighted, frame)
    _, (hessian,) = objective.evaluate(frame.start[None], (GRADIENT, HESSIAN))
    if target.has_kinks and not has_typical_curvature(objective, hessian):
        raise NoHessian(
            f"The sandwich needs a Hessian, and that of {target.name} rests on the few rows "
            "nearest to the fit, as with a tiny delta in Huber's loss. Use sample_dp, which needs "
            "none."
        )

    def gradient(theta: NDArray) -> NDArray:
        moved = target.objective(theta, target.unweighted, frame)
        return moved.gradient(frame.start[None]) / frame.gain

    basis = np.zeros((len(point), len(target.free)))
    basis[target.free] = frame.basis
    return Linearisation(basis, hessian / frame.gain, target.scores(point, frame.basis), gradient)


class Minimisation(Stage):
    """A stage that minimises its target.

    Parameters
    ----------
    theta
        The fit of the earlier stages, and the start of this one.
    chosen
        Whether the user chose that start, and with it one of several minima.
    """

    def __init__(self, target: Target, theta: NDArray, restarts: int, *, chosen: bool) -> None:
        self.free = target.free
        self._restarts = restarts
        self.target, self.path = audited_fit(target, theta)
        target = self.target
        if not chosen:
            self.path, has_rival = deepened(self.path, target, theta)
            self.has_rival = has_rival and not restarts
        if restarts:
            self._explore(first_frame(target, theta))
        self.name = self.path.name
        self.point = self.path.point
        self.is_regular = self.path.is_regular
        self.is_slow = self.path.is_slow or restarts > 0
        self.reads_rows = self.path.reads_rows or restarts > 0

    def solve(self, theta: NDArray, batch: Batch, rng: np.random.Generator | None) -> StageDraws:
        """The best minimum of each draw, and whether its starts disagreed."""
        best = self.path.solve(theta, batch)
        if rng is None or not self._restarts:
            return StageDraws(best, {})
        disagreed = np.zeros(batch.size, bool)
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
        return StageDraws(best, {"starts_disagree": disagreed})

    def linearise(self) -> Linearisation:
        if not self.is_regular or self.path.frame is None:
            return Stage.linearise(self)
        return linearise(self.target, self.point, self.path.frame)

    def axes(self) -> NDArray:
        return Stage.axes(self) if self.path.frame is None else self.path.frame.basis

    def _explore(self, frame: Frame) -> None:
        """Minimise the unweighted loss from many starts, and move the fit to the best minimum."""
        target = self.target
        point = self.path.point
        count = max(30, 6 * self._restarts)
        self._starts = random_starts(target, point, frame, count)[:, self.free]
        starts = np.vstack([point[self.free], self._starts])
        weights = np.broadcast_to(target.unweighted.rows, (len(starts), target.units.n_rows))
        found = self.path.solve(point[None], Batch.of_rows(weights), starts)
        minima = [0]
        current = 0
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
