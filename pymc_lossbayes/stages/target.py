"""What one stage minimises."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pymc_lossbayes.dirichlet import Units
from pymc_lossbayes.dirichlet.batch import Batch
from pymc_lossbayes.elementwise.expression import Expression, add
from pymc_lossbayes.forms.affine import AffineForm
from pymc_lossbayes.forms.piecewise import l1_penalty
from pymc_lossbayes.forms.summand import Form, Summand
from pymc_lossbayes.solvers.objective import VALUE, Box, Frame, Objective, Part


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

    @property
    def has_steps(self) -> bool:
        """Whether it holds something at which it may jump."""
        return any(form.has_steps for form in self.smooth_forms)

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

    def squares(
        self,
        theta: NDArray,
        batch: Batch,
        frame: Frame,
        chosen: Callable[[AffineForm], list[Expression]],
    ) -> Objective:
        """Least squares of the formulas that are `chosen` from each affine form."""
        parts: list[Part] = []
        for form in self.smooth_forms:
            if isinstance(form, AffineForm) and (items := chosen(form)):
                parts += form.parts(theta[None], batch, formula=add(*(x * x for x in items)))
        return Objective(parts, batch.size, frame)

    def _absorb(self, form: Form) -> bool:
        """Move a prior or penalty into the box, if it is a sum of ``penalty · |θⱼ − centre|``."""
        found = l1_penalty(form, self.parameters.start[None], self.unweighted)
        if found is None or self.box.penalty[found.columns].any():
            return False
        self.box.penalty[found.columns] = found.penalty
        self.box.centre[found.columns] = found.centre
        return True
