"""A piecewise-linear loss with smooth parameters beside it, such as the Laplace density's scale.

The kinks involve the linear parameters alone. So a point that is best in them, and best in the
others, is a stationary point of the whole.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from pymc_lossbayes.elementwise.expression import Level, nodes
from pymc_lossbayes.problem.affine import AffineForm
from pymc_lossbayes.problem.batch import Batch
from pymc_lossbayes.problem.paths.path import FitFailed, Path
from pymc_lossbayes.problem.paths.simplex import Simplex
from pymc_lossbayes.problem.piecewise import is_linear
from pymc_lossbayes.problem.target import Target
from pymc_lossbayes.solvers.objective import Solution

MAX_ROUNDS = 100


class Alternating:
    """Solves for the linear parameters exactly, then for the others, until the vertex stays."""

    name, is_regular, is_slow = "simplex", False, False
    frame = None

    @staticmethod
    def linear_block(target: Target, theta: NDArray) -> Target | None:
        """The target in the parameters under its kinks, if the exact solver applies to that."""
        columns = [
            form.columns(leaf)
            for form in target.forms
            if isinstance(form, AffineForm) and form.n_rows
            for gap in form.joints
            if is_linear(gap, form.leaves)
            for leaf in nodes([gap], Level.FREE)
            if leaf in form.leaves
        ]
        free = np.unique(np.concatenate([np.empty(0, int), *columns]))
        if not 0 < len(free) < len(target.free) or not all(
            isinstance(x, AffineForm) for x in target.forms
        ):
            return None
        linear = target.restricted(free)
        return linear if Simplex.applies(linear, theta) else None

    def __init__(
        self, target: Target, linear: Target, theta: NDArray, fit: Callable[[Target, NDArray], Path]
    ) -> None:
        self.target, self._linear = target, linear
        self._rest = target.restricted(np.setdiff1d(target.free, linear.free))
        self._exact = fit(linear, theta)
        self._smooth = fit(self._rest, self._exact.point)
        self.point = self._smooth.point
        solution = self.solve(self.point[None], target.unweighted)
        if not solution.converged[0]:
            names = target.parameters.describe(self._rest.free)
            raise FitFailed(f"The fit of {names} did not converge. Fix them, or pass initvals=.")
        self.point = target.placed(theta, solution.point[0])

    def solve(self, theta: NDArray, batch: Batch, start: NDArray | None = None) -> Solution:
        """Minimise each draw's loss."""
        target, linear, rest = self.target, self._linear.free, self._rest.free
        first = np.tile(self.point[target.free], (batch.size, 1)) if start is None else start
        theta, solution = target.placed(theta, first), Solution.unsolved(first)
        theta[:, linear], active = np.nan, np.arange(batch.size)
        for _ in range(MAX_ROUNDS):
            vertex = self._exact.solve(theta[active], batch.take(active))
            solution.n_iter[active] += vertex.n_iter
            # On a flat edge the vertex may change for ever, while the loss does not.
            stays = vertex.loss >= solution.loss[active] - 1e-13 * np.abs(vertex.loss)
            solution.converged[active] = stays & vertex.converged
            moves = ~stays & vertex.converged
            theta[np.ix_(active[~stays], linear)] = vertex.point[~stays]
            if len(active := active[moves]) == 0:
                break
            other = self._smooth.solve(theta[active], batch.take(active))
            theta[np.ix_(active, rest)] = other.point
            solution.loss[active], solution.grad_norm[active] = other.loss, other.grad_norm
            if len(active := active[other.converged]) == 0:
                break
        return solution._replace(point=theta[:, target.free])
