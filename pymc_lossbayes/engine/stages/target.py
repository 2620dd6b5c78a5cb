"""What one stage minimises."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_lossbayes.engine.forms.form import Form
from pymc_lossbayes.engine.forms.piecewise import l1_penalty
from pymc_lossbayes.engine.forms.summand import Summand
from pymc_lossbayes.engine.solvers.objective import (
    GRADIENT,
    HESSIAN,
    VALUE,
    Box,
    Frame,
    Objective,
    Part,
)
from pymc_lossbayes.weights import Units
from pymc_lossbayes.weights.batch import Batch
from pymc_lossbayes.weights.units import column_blocks


class Tilt(NamedTuple):
    """The part −rᵀθ of an objective, with an r for each draw."""

    slopes: NDArray
    #: What the coordinates that are not free add.
    offsets: NDArray
    link: NDArray
    has_hessian: bool = True

    @classmethod
    def of(cls, tilt: NDArray, theta: NDArray, free: NDArray) -> "Tilt":
        """The part as a function of some coordinates."""
        offsets = -np.delete(tilt * theta, free, axis=1).sum(axis=1)
        return cls(-tilt[:, free], offsets, np.eye(len(free)))

    def take(self, draws: NDArray) -> "Tilt":
        """The part for some of the draws."""
        return self._replace(slopes=self.slopes[draws], offsets=self.offsets[draws])

    def evaluate(self, theta: NDArray, orders: tuple[int, ...]) -> list[NDArray]:
        """The value, gradient or Hessian, as `orders` asks."""
        value = self.offsets + (self.slopes * theta).sum(axis=1)
        return [(value, self.slopes, 0 * self.link[None])[order] for order in orders]


class Target:
    """A sum of terms, priors and penalties, as a function of some coordinates of θ.

    Attributes
    ----------
    free : ndarray
        The indices of those coordinates.
    unweighted : Batch
        The weights of the fit.
    """

    def __init__(self, summands: Sequence[Summand], free: NDArray, units: Units) -> None:
        self.summands = summands
        self.free = free
        self.units = units
        self.parameters = summands[0].inputs.parameters
        self.unweighted = Batch.of_rows(units.mean_weights)

    @cached_property
    def forms(self) -> list[Form]:
        """One for each summand."""
        return [summand.form(self.free) for summand in self.summands]

    @property
    def box(self) -> Box:
        """The bounds, and the priors and penalties that are sums of ``penalty · |θⱼ − centre|``."""
        return self._split[0]

    @property
    def smooth_forms(self) -> list[Form]:
        """The forms that are not a part of the box's L1 penalty."""
        return self._split[1]

    @property
    def name(self) -> str:
        """Its terms, as a message names them."""
        return " and ".join(repr(item.name) for item in self.summands if item.n_rows)

    @property
    def has_kinks(self) -> bool:
        """Whether it is pieced together, apart from the box's L1 penalty."""
        return any(form.kinks for form in self.smooth_forms)

    @property
    def has_steps(self) -> bool:
        """Whether it holds something at which it may jump."""
        return any(form.has_steps for form in self.smooth_forms)

    @property
    def has_designs(self) -> bool:
        """Whether all of it is formulas of linear predictors."""
        return all(form.has_designs for form in self.smooth_forms)

    @property
    def is_piecewise_linear(self) -> bool:
        """Whether all of it is linear between kinks."""
        return all(form.is_piecewise_linear for form in self.forms)

    @property
    def uncompiled(self) -> "Target":
        """The same sum for a few evaluations, which are not worth the wait for a compiler."""
        if self.has_designs:
            return self
        twin = copy.copy(self)
        twin.forms = [form.uncompiled() for form in self.forms]
        twin._split = self.box, [twin.forms[self.forms.index(x)] for x in self.smooth_forms]
        return twin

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
        self,
        theta: NDArray,
        batch: Batch,
        frame: Frame,
        widths: Sequence[NDArray] | None = None,
        forms: Sequence[Form] | None = None,
    ) -> Objective:
        """The sum for a batch of draws, with each form's kinks smoothed over `widths`.

        `forms` stand in for its smooth ones.
        """
        parts: list[Part] = []
        for at, form in enumerate(forms or self.smooth_forms):
            parts += form.parts(theta, batch, widths[at] if widths and form.kinks else None)
        if batch.tilt is not None:
            parts.append(Tilt.of(batch.tilt, theta, self.free))
        return Objective(parts, max(batch.size, len(theta)), frame)

    def loss(self, theta: NDArray, batch: Batch, forms: Sequence[Form] | None = None) -> NDArray:
        """The sum at whole vectors θ, one for each draw."""
        total = np.zeros(max(len(theta), batch.size))
        with np.errstate(all="ignore"):
            for form in self.forms if forms is None else forms:
                for part in form.parts(theta, batch):
                    total += part.evaluate(theta[:, self.free], (VALUE,))[0]
        return total if batch.tilt is None else total - (batch.tilt * theta).sum(axis=1)

    @cached_property
    def constant(self) -> float:
        """What the objective lacks of the loss: the constants of the absorbed penalties."""
        absorbed = [form for form in self.forms if form not in self.smooth_forms]
        theta = self.placed(self.parameters.start, self.box.centre)
        return float(self.loss(theta[None], self.unweighted, absorbed)[0])

    def resampled(self, size: int = 6) -> Batch:
        """Random weight vectors, the same on every call."""
        return Batch.of_rows(self.units.draw(np.random.default_rng(0), size))

    def hessian(self, forms: Sequence[Form], theta: NDArray, basis: NDArray) -> NDArray:
        """The Hessian of some of its forms, along axes that are about a posterior sd long."""
        parts = [part for form in forms for part in form.parts(theta[None], self.unweighted)]
        infinite = np.full(len(basis), np.inf)
        frame = Frame(theta[self.free], basis, Box(-infinite, infinite, *np.zeros((2, len(basis)))))
        return Objective(parts, 1, frame).evaluate(frame.start[None], (GRADIENT, HESSIAN))[1][0]

    @property
    def priors(self) -> list[Form]:
        """Its priors and penalties, but for the box's."""
        return [form for form in self.smooth_forms if not form.n_rows]

    def prior_root(self, theta: NDArray, basis: NDArray) -> NDArray:
        """F, where FᵀF is the positive part of the priors' Hessian along some axes."""
        if not self.priors:
            return np.empty((0, basis.shape[1]))
        hessian = np.nan_to_num(self.hessian(self.priors, theta, basis), posinf=0.0, neginf=0.0)
        values, vectors = np.linalg.eigh(hessian)
        return (vectors * np.sqrt(values.clip(min=0))).T

    def scores(self, theta: NDArray, basis: NDArray) -> NDArray:
        """(n_rows, axes): the slope of each row's η ℓᵢ along the columns of a basis."""
        terms = [form for form in self.forms if form.n_rows]
        found = np.zeros((self.units.n_rows, basis.shape[1]))
        for block in column_blocks(*found.shape):
            for form in terms:
                found[:, block] += (
                    form.scale / self.units.total * form.scores(theta, basis[:, block])
                )
        return found

    @cached_property
    def _split(self) -> tuple[Box, list[Form]]:
        parameters = self.parameters
        zeros = np.zeros((2, len(self.free)))
        box = Box(parameters.lower[self.free], parameters.upper[self.free], *zeros)
        smooth = []
        for form in self.forms:
            found = (
                None if form.n_rows else l1_penalty(form, parameters.start[None], self.unweighted)
            )
            if found is None or box.penalty[found.columns].any():
                smooth.append(form)
            else:
                box.penalty[found.columns] = found.penalty
                box.centre[found.columns] = found.centre
        return box, smooth
