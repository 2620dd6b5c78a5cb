"""The unweighted fit: find a minimum, and the frame around it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_lossbayes.solvers.frame import Frame
from pymc_lossbayes.solvers.identification import PROBE, undetermined
from pymc_lossbayes.solvers.newton import newton
from pymc_lossbayes.solvers.objective import GRADIENT, HESSIAN, Objective, norm

#: The most that whitening again may stretch one axis against another.
MAX_STRETCH = 1e7


class Fit(NamedTuple):
    """The outcome of a fit from one start."""

    #: Centred on the last point.
    frame: Frame
    #: The loss there, in its own units.
    loss: float
    converged: bool
    #: The coordinates that the loss does not determine there.
    suspects: NDArray

    @property
    def sound(self) -> bool:
        """Whether this is an isolated minimum."""
        return self.converged and not self.suspects.any()


def fit(objective: Objective, resampled: Objective) -> Fit:
    """Minimise one draw's loss from the point of its frame.

    `resampled` is the same loss under a few random weights. The spread of its gradients gives the
    size of a posterior sd.
    """
    base = objective.frame
    point, loss = base.point, np.inf
    for _ in range(15):
        frame = _standardised(objective, resampled, base.around(point))
        solution = newton(objective.in_frame(frame), frame.start[None], max_iterations=20)
        converged, travel = bool(solution.converged[0]), solution.point[0] - frame.start
        point = frame.parameters(solution.point)[0]
        previous, loss = loss, float(solution.loss[0] / frame.gain)
        # Only a frame that was whitened at the minimum measures the distance to it rightly.
        settled = converged and np.linalg.norm(travel) < PROBE
        settled = settled and _is_white(objective.in_frame(frame.around(point)))
        if settled or not (converged or loss < previous - 1e-12 * abs(loss)):
            break
    objective = objective.in_frame(frame.around(point))
    return Fit(objective.frame, loss, settled, undetermined(objective))


def whiten(objective: Objective, max_stretch: float = np.inf) -> Frame:
    """The frame in which the Hessian is the identity."""
    frame = objective.frame
    _, (hessian,) = objective.evaluate(frame.start[None], (GRADIENT, HESSIAN))
    return frame.whitened(hessian, max_stretch=max_stretch) if np.isfinite(hessian).all() else frame


def _standardised(objective: Objective, resampled: Objective, frame: Frame) -> Frame:
    """A white frame in posterior sds.

    A second pass recovers the digits that an ill-conditioned Hessian loses in the first. More
    follow while the sds shrink, as they do when finite differences have taken too long a step.
    """
    for done in range(8):
        before = norm(frame.basis)
        frame = whiten(objective.in_frame(frame), MAX_STRETCH if done else np.inf)
        frame = _in_sds(objective.in_frame(frame), resampled.in_frame(frame))
        if done and (norm(frame.basis) > before / 2).all():
            break
    return frame


def _is_white(objective: Objective) -> bool:
    """Whether whitening again leaves each sd about as it is. If it is rounding, it does not."""
    frame = objective.frame
    ratio = norm(whiten(objective).basis) / norm(frame.basis)
    return bool(((ratio > 0.5) & (ratio < 2))[~frame.held(frame.start)].all())


def _in_sds(objective: Objective, resampled: Objective) -> Frame:
    frame = objective.frame
    with np.errstate(all="ignore"):
        noise = resampled.gradient(frame.start[None]) - objective.gradient(frame.start[None])
        # A loss that is flat along a held coordinate would make that one's noise swamp the rest.
        free = ~frame.held(frame.start)
        spread = np.sqrt(np.mean(noise[:, free] ** 2)) if free.any() else 0.0
    # The tolerance must stay above the rounding of θ, also where the fit is perfect.
    unit = max(spread, 1e7 * frame.resolution())
    return frame.rescaled(unit) if 1e-100 < unit < 1e100 else frame
