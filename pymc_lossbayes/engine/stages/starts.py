"""Where a fit starts: its first frame, other points, and a quick look for other minima."""

from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from pymc_lossbayes._checks import Undetermined
from pymc_lossbayes.compiler.graph.interpreter import Interpreter
from pymc_lossbayes.engine.solvers.fit import MAX_STRETCH, undetermined, unseen, whiten
from pymc_lossbayes.engine.solvers.newton import newton
from pymc_lossbayes.engine.solvers.objective import GRADIENT, HESSIAN, Box, Frame, Objective, norm
from pymc_lossbayes.engine.stages.paths.path import Path
from pymc_lossbayes.engine.stages.target import Target
from pymc_lossbayes.weights.batch import Batch

#: The quick look takes so many Newton steps from so many starts.
STEPS = 4
STARTS = 24
#: It is quick up to so many entries and parameters.
MAX_SEARCH_ENTRIES = 100_000
MAX_PARAMETERS = 30
#: A rival minimum lies over so many posterior sds from the fit, and is higher by less than so many
#: sds of that difference, which is measured under so many random weights.
RIVAL_DISTANCE = 2
RIVAL_DEPTH = 1.5
RESAMPLES = 32
#: A point that is higher by so many squared sds for each row only seems noisy: a few rows explode.
HOPELESS = 1e3


def least_squares_starts(target: Target, theta: NDArray, batch: Batch, frame: Frame) -> NDArray:
    """For each draw, θ with the residuals inside the loss fitted by least squares."""
    parts = [x for form in target.smooth_forms for x in form.squared_residuals(theta[None], batch)]
    squares = Objective(parts, batch.size, frame)
    none = np.empty((0, len(theta)))
    if not squares.parts:
        return none
    gradient, hessian = squares.evaluate(frame.start[None], (GRADIENT, HESSIAN))
    if not (np.isfinite(gradient).all() and np.isfinite(hessian).all()):
        return none
    step = np.linalg.pinv(hessian, rtol=1e-12, hermitian=True) @ -gradient[..., None]
    point = frame.parameters(frame.start + step[..., 0])
    inside = (point > target.box.lower) & (point < target.box.upper)
    return target.placed(theta, np.where(inside, point, theta[target.free]))


def random_starts(target: Target, theta: NDArray, frame: Frame, count: int) -> NDArray:
    """Starts of three kinds in turn: θ jittered, fits to a few rows, and draws from the prior."""
    rng = np.random.default_rng(0)
    parameters = target.parameters
    kinds = [parameters.jittered(theta, np.resize([1, 0.1, 10], count))]
    if count * target.units.n_rows <= 2**24:
        # Outliers cannot pull a fit to a few rows, unless they are among them.
        few = 1e-9 * np.tile(target.unweighted.rows, (count, 1))
        rows = target.units.pick_rows(rng, (count, len(target.free) + 1))
        np.put_along_axis(few, rows, 1.0, axis=1)
        kinds.append(least_squares_starts(target, theta, Batch.of_rows(few), frame))
    with suppress(NotImplementedError, ValueError):  # An improper prior has no draws.
        kinds.append(np.array([parameters.flatten(Interpreter(rng=rng)) for _ in range(count)]))
    mixed = np.array([kind[at, target.free] for at in range(count) for kind in kinds if len(kind)])
    return target.placed(theta, mixed[np.isfinite(mixed).all(axis=1)][:count])


def may_have_other_minima(target: Target, point: NDArray) -> bool:
    """Whether a loss is small enough for the quick look, and not plainly convex at its fit."""
    forms = target.smooth_forms
    return (
        target.has_designs
        and len(target.free) <= MAX_PARAMETERS
        and all(form.size <= MAX_SEARCH_ENTRIES for form in forms)
        and not all(form.curves_upward(point) for form in forms)
    )


def descend(target: Target, starts: NDArray, frame: Frame, widths: list[NDArray] | None) -> NDArray:
    """Where a few of Newton's steps lead from each of some starts, the lowest θ first."""
    objective = target.objective(starts[:1], target.unweighted, frame, widths)
    found = newton(objective, frame.coordinates(starts[:, target.free]), max_iterations=STEPS)
    order = np.argsort(np.where(np.isfinite(found.loss), found.loss, np.inf), kind="stable")
    return target.placed(starts[0], frame.parameters(found.point)[order])


def has_rival(target: Target, path: Path, points: NDArray) -> bool:
    """Whether some θ lead to a distant minimum that other weights would often make the deepest."""
    frame = path.frame
    batch = target.resampled(RESAMPLES)
    if frame is None:
        return False
    own = target.loss(path.point[None], batch)
    least = target.loss(path.point[None], target.unweighted)

    def rivals(points: NDArray) -> NDArray:
        distance = norm(frame.coordinates(points[:, target.free]) - frame.start)
        points = points[distance > RIVAL_DISTANCE]
        if not len(points):
            return points
        excess = target.loss(points, target.unweighted) - least
        excess[excess * frame.gain > HOPELESS * target.units.n_rows] = np.inf
        with np.errstate(all="ignore"):
            noise = np.array([(target.loss(x[None], batch) - own).std() for x in points])
        # Minima that differ only in their labels are equally deep under all weights.
        return points[(np.abs(excess) < RIVAL_DEPTH * noise) & (noise * frame.gain > 1e-3)]

    if not len(points := rivals(points)):
        return False
    weights = np.broadcast_to(target.unweighted.rows, (len(points), target.units.n_rows))
    found = path.solve(path.point[None], Batch.of_rows(weights), points[:, target.free])
    return len(rivals(target.placed(path.point, found.point[found.converged]))) > 0


def first_frame(target: Target, theta: NDArray) -> Frame:
    """A frame around θ in which any designs are orthonormal. It raises if they are collinear."""
    basis, collinear = (_from_designs if target.has_designs else _from_gradients)(target, theta)
    if collinear.any():
        raise Undetermined(
            f"The loss of {target.name} does not determine "
            f"{target.parameters.describe(target.free[collinear])}",
            "Their columns are collinear "
            "or empty, as with a full set of dummies beside an intercept, a level without "
            "rows, a softmax without a reference class, or more columns than rows. Drop a "
            "column or a level, or let the priors count with sample_priors=True.",
        )
    return Frame(theta[target.free], basis, target.box)


def _from_designs(target: Target, theta: NDArray) -> tuple[NDArray, NDArray]:
    """Whiten the sum of the squared predictors, at θ = 0."""
    zero = np.zeros(len(target.free))
    infinite = np.full(len(target.free), np.inf)
    # A bound that is out of reach keeps its coordinate an axis. An L1 penalty holds its
    # coordinates at 0, so they need no design to be determined.
    box = Box(np.where(target.box.pinned, -1e300, -infinite), infinite, target.box.penalty, zero)
    frame = Frame(zero, np.eye(len(zero)), box)
    forms = target.smooth_forms
    parts = [x for form in forms for x in form.squared_predictors(theta[None], target.unweighted)]
    squares = Objective(parts, 1, frame)
    frame = whiten(squares.in_frame(whiten(squares)), MAX_STRETCH)
    return frame.basis, undetermined(squares.in_frame(frame))


def _from_gradients(target: Target, theta: NDArray) -> tuple[NDArray, NDArray]:
    """Scale the axes by θ, and compare gradients at random points under random weights."""
    point = theta[target.free]
    draws = 3 * len(target.free) + 9
    frame = Frame(point, np.diag(np.maximum(np.abs(point), 1) / 100), target.box)
    points = target.parameters.jittered(theta, np.resize([1e-6, 1e-2, 1], draws))
    objective = target.objective(theta[None], target.resampled(draws), frame)
    return frame.basis, unseen(objective, points[:, target.free])
