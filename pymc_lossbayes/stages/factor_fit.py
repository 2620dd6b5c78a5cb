"""The unweighted fit of a loss with a factor, and the checks that it is an isolated minimum."""

import numpy as np
from numpy.typing import NDArray

from pymc_lossbayes._checks import Undetermined
from pymc_lossbayes.dirichlet.batch import Batch
from pymc_lossbayes.elementwise.expression import Unsupported
from pymc_lossbayes.forms.factor import Factor
from pymc_lossbayes.forms.factor_sums import FactorLoss
from pymc_lossbayes.model.parameters import MAX_PARAMETERS
from pymc_lossbayes.solvers.arrow import Centre, Concentrated, Settled
from pymc_lossbayes.solvers.fit import PROBE, fit, whiten
from pymc_lossbayes.solvers.newton import newton
from pymc_lossbayes.solvers.objective import Box, Frame, Objective
from pymc_lossbayes.stages.audit import across, gradient_error, misread
from pymc_lossbayes.stages.fitting import SLOPE_ERROR
from pymc_lossbayes.stages.target import Target

#: From its start, an effect's curvature may fall this far. A sigmoid saturates a little later.
VANISHED = 1e-13
#: A full step moves an effect at most so far that its curvature changes by e to this power.
REACH = 1.5


def fit_factor(target: Target, factor: Factor, loss: FactorLoss, theta: NDArray) -> Centre:
    """The fit from θ. It raises ``Unsupported`` where the usual stage may do better."""
    if len(loss.coordinates.collinear) and len(target.summands) == 1:
        raise _undetermined(
            target,
            loss.coordinates.collinear,
            f"Their columns are empty, or collinear with the levels of {factor.name!r} or with "
            "each other, as an intercept is, and a covariate that is constant in each level. "
            "Drop those columns",
        )
    rest = factor.rest
    parameters = target.parameters
    box = Box(parameters.lower[rest], parameters.upper[rest], *np.zeros((2, len(rest))))
    frame = Frame(theta[rest], np.eye(len(rest)), box)
    settled = _settled(loss, frame, loss.coordinates.effects(theta[None]))
    is_sound = True
    if len(rest):
        # A first round comes near. The second starts from its effects, and so runs fast.
        objective = _concentrated(loss, frame, settled.effects)
        white = whiten(objective)
        near = newton(objective.in_frame(white), white.start[None], max_iterations=8)
        frame = frame.around(white.parameters(near.point)[0])
        effects = _settled(loss, frame, settled.effects).effects
        noisy = _concentrated(loss.under(target.resampled()), frame, effects)
        found = fit(_concentrated(loss, frame, effects), noisy)
        frame = found.frame
        is_sound = found.sound
        rest = rest[found.suspects] if found.suspects.any() else rest
        settled = _settled(loss, frame, effects)
    centre = _probed(target, factor, loss, frame, settled)
    if not is_sound:
        raise Unsupported(f"no minimum was found that determines {parameters.describe(rest)}")
    _audit(target, loss, centre, theta)
    return centre


def _concentrated(loss: FactorLoss, frame: Frame, effects: NDArray) -> Objective:
    return Objective([Concentrated(loss, effects, VANISHED)], loss.batch.size, frame)


def _settled(loss: FactorLoss, frame: Frame, effects: NDArray) -> Settled:
    """The best effects at the point of a frame."""
    shared = frame.point[None] @ loss.link.T
    if not np.isfinite(loss.value(shared, effects)[0]):
        raise Unsupported("the loss is not finite at the start: check the data, or pass initvals=")
    settled = Concentrated(loss, effects, VANISHED).settle(frame.point[None])
    if not all(form.is_convex(shared, settled.effects) for form in loss.forms):
        raise Unsupported("the loss is not convex in the effects")
    if not (settled.done[0] and np.isfinite(settled.effects).all()):
        raise Unsupported("the fit of its effects has failed: try initvals=")
    return settled


def _probed(
    target: Target, factor: Factor, loss: FactorLoss, frame: Frame, settled: Settled
) -> Centre:
    """Probe each effect's curvature. It raises if that is a vanishing tail, or none at all."""
    shared = frame.point[None] @ loss.link.T
    effects = settled.effects
    weights = loss.batch.rows * np.random.default_rng(0).standard_exponential(loss.batch.rows.shape)
    noise = loss.under(Batch.of_rows(weights)).derivatives(shared, effects)
    dispersion = (noise.slopes**2 * settled.inverse).mean()
    # The tolerance must stay above the rounding of the effects, also where the fit is perfect.
    sds = np.sqrt(dispersion * settled.inverse) + 1e-9 * np.abs(effects).max() + 1e-150
    probed = loss.derivatives(shared, effects + PROBE * sds * [[1], [-1]])
    bends = np.abs(np.log(probed.curvatures / settled.arrow.curvatures)).max(axis=0)
    if (lost := ~(bends < 3) | (settled.inverse[0] == 0)).any():
        raise _undetermined(
            target,
            factor.behind(lost),
            f"{lost.sum():,} of the {len(lost):,} levels of {factor.name!r} have no rows, or "
            "have no finite effect, as when a level's counts are all 0, or its labels all "
            "alike. Drop those levels and their rows",
        )
    return Centre(frame, effects, sds, float(REACH * (PROBE * sds / bends).min()))


def _audit(target: Target, loss: FactorLoss, centre: Centre, theta: NDArray) -> None:
    """Check values against PyTensor's, and slopes against values, around the fit."""
    frame = centre.frame
    signs = np.random.default_rng(0).choice([-1, 1], centre.effects.shape) * [[0], [1], [-1]]
    rest = frame.parameters(np.vstack([frame.start, across(frame, 1)]))
    points = target.placed(theta, loss.coordinates.free(rest, centre.effects + signs * centre.sds))
    for summand, form in zip(target.summands, loss.forms, strict=True):
        if misread(summand, form, points):  # type: ignore[arg-type]
            raise Unsupported(f"{summand.name!r} is no formula of linear predictors")
    if rest.size and not gradient_error(_concentrated(loss, frame, centre.effects)) <= SLOPE_ERROR:
        raise Unsupported("the gradient of the loss is not the slope of its values")


def _undetermined(target: Target, coordinates: NDArray, advice: str) -> Undetermined:
    option = "sample_priors=True" if len(target.free) <= MAX_PARAMETERS else "prior_weight=1"
    return Undetermined(
        f"The loss of {target.name} does not determine {target.parameters.describe(coordinates)}",
        f"{advice}, or let the priors count with {option}.",
    )
