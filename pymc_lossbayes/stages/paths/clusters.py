"""With clusters, a smooth loss is summed at the fit once for each of them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_lossbayes.dirichlet.batch import Batch
from pymc_lossbayes.forms.cluster_sums import SummedForm, pays_to_sum
from pymc_lossbayes.forms.noise_scale import NoiseScale
from pymc_lossbayes.solvers.least_squares import normal_equations
from pymc_lossbayes.solvers.objective import Frame, Objective, Solution
from pymc_lossbayes.stages.paths.smooth import MAX_NARROW, Smooth
from pymc_lossbayes.stages.target import Target

#: The most entries of Hessians, and of rows' weights, to hold at once.
MAX_HESSIANS = 2**21
MAX_WEIGHTS = 2**21
#: The most entries of a design that is made dense.
MAX_DESIGN = 2**26


class Clustered(Smooth):
    """Least squares needs nothing but the sums. Other losses take their first step from them."""

    def __init__(self, target: Target, theta: NDArray, frame: Frame) -> None:
        super().__init__(target, theta, frame)
        self._summed: list[Any] | None = None
        if not (self.is_regular and _can_be_summed(target)):
            return
        self._scale = scale = NoiseScale.of(target.summands, target.free)
        is_squares = bool(scale) or all(form.is_quadratic for form in target.forms)
        # A wide loss of another kind never asks for its draws' own Hessians.
        if not is_squares and len(target.free) > MAX_NARROW:
            return
        units = target.units
        self._summed = [SummedForm(x, self.point, units) if x.n_rows else x for x in target.forms]
        if is_squares:
            self.name = "least_squares"
            self.reads_rows = False
        if scale:
            (form,) = self._summed
            at = int(np.flatnonzero(form.link[:, scale.place])[0])
            _, gradients, hessians = form.tables
            scale.hold(at, gradients, hessians, hessians[:, at, at].sum() * units.cluster_weights)

    def solve(self, theta: NDArray, batch: Batch, start: NDArray | None = None) -> Solution:
        """Minimise each draw's loss."""
        if self.reads_rows or batch.masses is None:
            return super().solve(theta, batch, start)
        pieces = batch.pieces(MAX_HESSIANS // len(self.target.free) ** 2)
        solution = Solution.joined(map(self._from_sums, pieces))
        # Where the sums have lost their digits, or a bound holds, the rows decide.
        doubtful = np.flatnonzero(~solution.converged)
        if len(doubtful):
            pieces = batch.take(doubtful).pieces(MAX_WEIGHTS // self.target.units.n_rows)
            solution.update(doubtful, Solution.joined(map(self._from_rows, pieces)))
        return solution

    def _objective(self, theta: NDArray, batch: Batch) -> Objective:
        forms = None if batch.masses is None else self._summed
        return self.target.objective(theta, batch, self.frame, forms=forms)

    def _from_rows(self, batch: Batch) -> Solution:
        return super().solve(
            self.point[None], batch.with_rows(self.target.units)._replace(masses=None)
        )

    def _from_sums(self, batch: Batch) -> Solution:
        frame = self.frame
        solution = frame.unscaled(normal_equations(self._objective(self.point[None], batch))[0])
        if self._scale:
            self._scale.finish(solution, frame)
        return solution


def _can_be_summed(target: Target) -> bool:
    forms = target.forms
    width = len(target.free)
    return (
        all(form.has_designs and form.is_static for form in forms)
        and pays_to_sum(target.units, width)
        and width * max(form.size for form in forms) <= MAX_DESIGN
        # Beyond this, a draw's own Hessian costs more than a few passes over the rows.
        and (width <= MAX_NARROW or width**2 <= target.units.n_rows)
    )
