"""What one stage minimises."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pymc_lossbayes.dirichlet import Units
from pymc_lossbayes.elementwise.calculus import interior
from pymc_lossbayes.elementwise.expression import Expression, Level, add, nodes
from pymc_lossbayes.problem.affine import AffineForm
from pymc_lossbayes.problem.batch import Batch
from pymc_lossbayes.problem.piecewise import check_rows, is_linear, is_piecewise_linear
from pymc_lossbayes.problem.summand import Form, Summand
from pymc_lossbayes.solvers.fit import MAX_STRETCH, undetermined, unseen, whiten
from pymc_lossbayes.solvers.frame import Box, Frame
from pymc_lossbayes.solvers.objective import GRADIENT, HESSIAN, VALUE, Objective, Part


class Target:
    """A sum of terms, priors and penalties, as a function of some coordinates of θ.

    Attributes
    ----------
    free : ndarray
        The indices of those coordinates.
    forms : list
        One for each summand.
    unweighted : Batch
        The weights of the fit.
    """

    def __init__(self, summands: Sequence[Summand], free: NDArray, units: Units) -> None:
        self.summands, self.free, self.units = summands, free, units
        self.parameters = summands[0].inputs.parameters
        self.forms = [summand.form(free) for summand in summands]
        self.unweighted = Batch.of_rows(units.mean_weights)
        lower, upper = self.parameters.lower[free], self.parameters.upper[free]
        self.box = Box(lower, upper, np.zeros(len(free)), np.zeros(len(free)))
        #: The forms that are not a part of the box's L1 penalty.
        self.smooth_forms = [form for form in self.forms if not self._absorb(form)]

    @property
    def name(self) -> str:
        """Its terms, as a message names them."""
        return " and ".join(repr(item.name) for item in self.summands if item.n_rows)

    @property
    def has_joints(self) -> bool:
        """Whether it is pieced together, apart from the box's L1 penalty."""
        return any(form.joints for form in self.smooth_forms)

    def restricted(self, free: NDArray) -> "Target":
        """The same sum as a function of fewer coordinates."""
        return Target(self.summands, free, self.units)

    def placed(self, theta: NDArray, values: NDArray) -> NDArray:
        """θ with other values in the free coordinates."""
        shape = np.broadcast_shapes(theta.shape[:-1], values.shape[:-1])
        theta = np.array(np.broadcast_to(theta, (*shape, theta.shape[-1])))
        theta[..., self.free] = values
        return theta

    def objective(
        self, theta: NDArray, batch: Batch, frame: Frame, widths: Sequence[NDArray] | None = None
    ) -> Objective:
        """The sum for a batch of draws, with each form's joints rounded off over `widths`."""
        parts: list[Part] = []
        for at, form in enumerate(self.smooth_forms):
            parts += form.parts(theta, batch, widths[at] if widths and form.joints else None)
        return Objective(parts, max(batch.size, len(theta)), frame)

    def loss(self, theta: NDArray, batch: Batch, forms: Sequence[Form] | None = None) -> NDArray:
        """The sum at whole vectors θ, one for each draw."""
        total = np.zeros(max(len(theta), batch.size))
        with np.errstate(all="ignore"):
            for form in self.forms if forms is None else forms:
                for part in form.parts(theta, batch):
                    total += part.evaluate(theta[:, self.free], (VALUE,))[0]
        return total

    @cached_property
    def constant(self) -> float:
        """What the objective lacks of the loss: the constants of the absorbed penalties."""
        absorbed = [form for form in self.forms if form not in self.smooth_forms]
        theta = self.placed(self.parameters.start, self.box.centre)
        return float(self.loss(theta[None], self.unweighted, absorbed)[0])

    def resampled(self, size: int = 6) -> Batch:
        """Random weight vectors, the same on every call."""
        masses = self.units.draw_masses(np.random.default_rng(0), size)
        return Batch.of_rows(self.units.spread(masses))

    def first_frame(self, theta: NDArray) -> Frame:
        """A frame in which the designs are orthonormal. It raises if they are collinear."""
        point = theta[self.free]
        if all(isinstance(form, AffineForm) for form in self.smooth_forms):
            # At θ = 0 an L1 penalty holds its coordinates, which need no design to be determined.
            zero, infinite = np.zeros(len(point)), np.full(len(point), np.inf)
            box = Box(
                np.where(self.box.pinned, -1e300, -infinite), infinite, self.box.penalty, zero
            )
            frame = Frame(zero, np.eye(len(point)), box)
            squares = self._squares(theta, self.unweighted, frame, lambda form: form.moving)
            frame = whiten(squares.in_frame(whiten(squares)), MAX_STRETCH)
            collinear = undetermined(squares.in_frame(frame))
        else:
            frame, size = (
                Frame(point, np.diag(np.maximum(np.abs(point), 1) / 100), self.box),
                3 * len(point) + 9,
            )
            points = self.parameters.jittered(theta, np.resize([1e-6, 1e-2, 1], size))
            collinear = unseen(
                self.objective(theta[None], self.resampled(size), frame), points[:, self.free]
            )
        if collinear.any():
            raise ValueError(
                f"The loss of {self.name} does not determine "
                f"{self.parameters.describe(self.free[collinear])}: their columns are collinear "
                "or empty, as with a full set of dummies beside an intercept, a level without "
                "rows, a softmax without a reference class, or more columns than rows. Drop a "
                "column or a level, or let the priors count with prior_weight=1."
            )
        return Frame(point, frame.basis, self.box)

    def least_squares_starts(self, theta: NDArray, batch: Batch, frame: Frame) -> NDArray:
        """For each draw, θ with the residuals inside the loss fitted by least squares."""
        squares = self._squares(theta, batch, frame, _residuals)
        if not squares.parts:
            return np.empty((0, len(theta)))
        gradient, hessian = squares.evaluate(frame.start[None], (GRADIENT, HESSIAN))
        if not (np.isfinite(gradient).all() and np.isfinite(hessian).all()):
            return np.empty((0, len(theta)))
        step = np.linalg.pinv(hessian, rtol=1e-12, hermitian=True) @ -gradient[..., None]
        point = frame.parameters(frame.start + step[..., 0])
        inside = (point > self.box.lower) & (point < self.box.upper)
        return self.placed(theta, np.where(inside, point, theta[self.free]))

    def _squares(
        self,
        theta: NDArray,
        batch: Batch,
        frame: Frame,
        chosen: Callable[[AffineForm], list[Expression]],
    ) -> Objective:
        parts: list[Part] = []
        for form in self.smooth_forms:
            if isinstance(form, AffineForm) and (items := chosen(form)):
                parts += form.parts(theta[None], batch, formula=add(*(x * x for x in items)))
        return Objective(parts, batch.size, frame)

    def _absorb(self, form: Form) -> bool:
        """Move a prior or penalty into the box, if it is a sum of ``penalty · |θⱼ − centre|``."""
        if not (
            isinstance(form, AffineForm) and form.n_rows is None and form.is_static and form.joints
        ):
            return False
        start = self.parameters.start[None]
        found = is_piecewise_linear(form) and check_rows(form, start, self.unweighted)
        if not found:
            return False
        design, target, above, below = found[0]
        rows, columns = np.nonzero(design * (above != 0)[:, None])
        slopes = design[rows, columns]
        single = len(set(rows)) == len(set(columns)) == len(rows)
        if (
            not single
            or not np.allclose(above, below, rtol=1e-12, atol=0)
            or self.box.penalty[columns].any()
        ):
            return False
        self.box.penalty[columns] = np.abs(slopes) * above[rows]
        self.box.centre[columns] = target[rows] / slopes + 0.0
        return True


def _residuals(form: AffineForm) -> list[Expression]:
    """The first part of a term that has the form of data minus a predictor."""
    if form.n_rows is None:
        return []
    sums = [
        x
        for x in nodes([interior(form.formula)], Level.FREE)
        if x.name == "Add" and is_linear(x, form.leaves)
    ]
    offsets = [x for x in sums if any(Level.NUMBER < y.level < Level.FREE for y in x.arguments)]
    inner = {part for item in offsets for part in nodes(item.arguments, Level.FREE)}
    return [item for item in offsets if item not in inner][:1]
