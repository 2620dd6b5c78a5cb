"""The frame in which a fit starts, which also shows whether the columns are collinear."""

import numpy as np
from numpy.typing import NDArray

from pymc_lossbayes.problem.affine import AffineForm
from pymc_lossbayes.problem.target import Target
from pymc_lossbayes.solvers.fit import MAX_STRETCH, whiten
from pymc_lossbayes.solvers.frame import Box, Frame
from pymc_lossbayes.solvers.identification import undetermined, unseen


def first_frame(target: Target, theta: NDArray) -> Frame:
    """A frame around θ in which any designs are orthonormal. It raises if they are collinear."""
    has_designs = all(isinstance(form, AffineForm) for form in target.smooth_forms)
    basis, collinear = (_from_designs if has_designs else _from_gradients)(target, theta)
    if collinear.any():
        raise ValueError(
            f"The loss of {target.name} does not determine "
            f"{target.parameters.describe(target.free[collinear])}: their columns are collinear "
            "or empty, as with a full set of dummies beside an intercept, a level without "
            "rows, a softmax without a reference class, or more columns than rows. Drop a "
            "column or a level, or let the priors count with prior_weight=1."
        )
    return Frame(theta[target.free], basis, target.box)


def _from_designs(target: Target, theta: NDArray) -> tuple[NDArray, NDArray]:
    """Whiten the sum of the squared predictors, at θ = 0."""
    zero, infinite = np.zeros(len(target.free)), np.full(len(target.free), np.inf)
    # A bound that is out of reach keeps its coordinate an axis. An L1 penalty holds its
    # coordinates at 0, so they need no design to be determined.
    box = Box(np.where(target.box.pinned, -1e300, -infinite), infinite, target.box.penalty, zero)
    frame = Frame(zero, np.eye(len(zero)), box)
    squares = target.squares(theta, target.unweighted, frame, lambda form: form.moving)
    frame = whiten(squares.in_frame(whiten(squares)), MAX_STRETCH)
    return frame.basis, undetermined(squares.in_frame(frame))


def _from_gradients(target: Target, theta: NDArray) -> tuple[NDArray, NDArray]:
    """Scale the axes by θ, and compare gradients at random points under random weights."""
    point, draws = theta[target.free], 3 * len(target.free) + 9
    frame = Frame(point, np.diag(np.maximum(np.abs(point), 1) / 100), target.box)
    points = target.parameters.jittered(theta, np.resize([1e-6, 1e-2, 1], draws))
    objective = target.objective(theta[None], target.resampled(draws), frame)
    return frame.basis, unseen(objective, points[:, target.free])
