"""With clusters, a smooth loss is summed at the fit once for each of them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_lossbayes.dirichlet.batch import Batch
from pymc_lossbayes.forms.cluster_sums import SummedForm, pays_to_sum
from pymc_lossbayes.forms.noise_scale import NoiseScale
from pymc_lossbayes.solvers.least_squares import normal_equations
from pymc_lossbayes.solvers.objective import GRADIENT, HESSIAN, Frame, Objective, Solution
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
        self._scale = None
        self._summed: list[Any] | None = None
        forms = target.smooth_forms
        width = len(target.free)
        # Beyond this, a draw's own Hessian costs more than a few passes over the rows.
        is_narrow = width <= MAX_NARROW or width**2 <= target.units.n_rows
        is_small = width * max(form.size for form in forms) <= MAX_DESIGN
        is_plain = target.has_designs and self.is_regular and all(x.is_static for x in forms)
        if not (is_plain and is_narrow and is_small and pays_to_sum(target.units, width)):
            return
        summed: list[Any] = [
            SummedForm(x, self.point, target.units) if x.n_rows else x for x in forms
        ]
        self._summed = summed
        self._scale = NoiseScale.of(target.summands, target.free)
        self.reads_rows = not (self._scale or all(form.is_quadratic for form in forms))
        if self._scale:
            at = int(np.flatnonzero(summed[0].link[:, self._scale.place])[0])
            tables = summed[0].tables
            curvature = tables[HESSIAN][:, at, at].sum() * target.units.cluster_weights
            self._scale.hold(at, tables[GRADIENT], tables[HESSIAN], curvature)
        if not self.reads_rows:
            self.name = "least_squares"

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
