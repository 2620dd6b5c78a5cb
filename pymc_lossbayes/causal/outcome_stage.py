"""The outcome's stage where the score is nearly constant, as in a randomised trial.

Such a score is all but linear in its terms. If they are confounders too, some draws' columns are
collinear to a dozen digits or more, though the effect is well determined. So each draw regresses on
the part of the score that the confounders leave, and drops the score if that part is only rounding.
"""

import numpy as np
import scipy
from numpy.typing import NDArray

from pymc_lossbayes.causal.outcome import OutcomeModel
from pymc_lossbayes.causal.tables.study import Study
from pymc_lossbayes.dirichlet.batch import Batch
from pymc_lossbayes.solvers.design import Design
from pymc_lossbayes.solvers.newton import MAX_CANCELLATION
from pymc_lossbayes.solvers.objective import Solution, curved, norm
from pymc_lossbayes.stages.stage import Linearisation, Stage, StageDraws, linearise
from pymc_lossbayes.stages.starts import first_frame
from pymc_lossbayes.stages.target import Target

#: The most entries of the score's products to hold at once.
MAX_ENTRIES = 2**17


class WeakScoreStage(Stage):
    """Sets β, φ and ψ by least squares. The φ of a dropped product is exactly 0.

    Parameters
    ----------
    score_design
        What the parameters of the score multiply, in the order of their names.
    layout
        The place among β, φ and ψ of each of the stage's coordinates.
    """

    name = "least_squares"
    is_regular = True

    def __init__(
        self,
        study: Study,
        model: OutcomeModel,
        score_design: NDArray,
        layout: NDArray,
        target: Target,
        theta: NDArray,
    ) -> None:
        self.target = target
        self.free = free = target.free
        self._layout = layout
        self._outcome = study.outcome
        self._score_design = score_design
        self._score_places = np.setdiff1d(np.arange(len(free) + score_design.shape[1]), free)
        confounders, products, effects = (design.matrix for design in model.designs.values())
        self._modifiers = products.T.copy()
        self._n_confounders = confounders.shape[1]
        basis, root = np.linalg.qr(np.hstack([confounders, study.treatment[:, None] * effects]))
        self._fixed = Design(basis.T.copy())
        self._inverse_root = scipy.linalg.solve_triangular(root, np.eye(len(root)))
        self._without_score = self._outcome @ basis
        self._fitted = basis @ self._without_score
        self.point = theta.copy()
        self.point[free] = self._solve(theta[None], target.unweighted).point[0]

    def solve(self, theta: NDArray, batch: Batch, rng: np.random.Generator | None) -> StageDraws:
        """The coefficients of each draw."""
        solution = Solution.unsolved(theta[:, self.free])
        size = max(8, MAX_ENTRIES // self._modifiers.size)
        for draws in np.split(np.arange(batch.size), range(size, batch.size, size)):
            solution.update(draws, self._solve(theta[draws], batch.take(draws)))
        return StageDraws(solution, {})

    def linearise(self) -> Linearisation:
        frame = first_frame(self.target, self.point)
        return linearise(self.target, self.point, frame)

    def _solve(self, theta: NDArray, batch: Batch) -> Solution:
        scores = scipy.special.expit(theta[:, self._score_places] @ self._score_design.T)
        columns, mixtures, shifts, dropped = self._orthonormal_products(scores)
        weights, weighted, squares = self._moments(batch)
        fixed = self._fixed.matrix
        width = self._fixed.width
        everything = slice(None)

        scaled = columns * weights[:, None]
        corner = self._fixed.cross(self._fixed, weights, everything, everything)
        edge = (scaled.reshape(-1, fixed.shape[1]) @ fixed.T).reshape(batch.size, -1, width)
        own = scaled @ columns.swapaxes(1, 2) + dropped[:, None] * np.eye(dropped.shape[1])
        gram = np.block([[corner, edge.swapaxes(1, 2)], [edge, own]])
        right = np.concatenate([(weighted @ fixed.T)[..., None], columns @ weighted[..., None]], 1)
        solved = curved(gram)
        gram[~solved] = np.eye(gram.shape[1])
        right[~solved] = 0.0
        found = np.linalg.solve(gram, right)

        phi = (mixtures.swapaxes(1, 2) @ found[:, width:])[..., 0]
        others = found[:, :width, 0] + self._without_score
        others[:, : self._n_confounders] -= (shifts.swapaxes(1, 2) @ found[:, width:])[..., 0]
        beta, psi = np.split(others @ self._inverse_root.T, [self._n_confounders], axis=1)
        point = np.hstack([beta, phi, psi])[:, self._layout]
        loss = squares - (right * found).sum(axis=(1, 2))
        # In posterior sds, as the other solvers give it.
        slope = norm((gram @ found - right)[..., 0]) / np.sqrt(squares / len(scores[0]) + 1e-300)
        return Solution(point, solved, loss, np.ones(batch.size, int), slope)

    def _orthonormal_products(self, scores: NDArray) -> tuple[NDArray, ...]:
        """Gram–Schmidt on the score's products, after the confounders.

        Returns
        -------
        columns, mixtures, shifts, dropped
            In each draw, ``columns = mixtures @ products − shifts @ confounders' basis``.
        """
        basis = self._fixed.matrix[: self._n_confounders]
        columns = scores[:, None] * self._modifiers
        size, width, n_rows = columns.shape
        flat = columns.reshape(-1, n_rows)
        lengths = norm(flat).reshape(size, width)
        shifts = flat @ basis.T
        flat -= shifts @ basis
        shifts = shifts.reshape(size, width, -1)
        mixtures = np.tile(np.eye(width), (size, 1, 1))
        dropped = np.zeros((size, width), bool)
        for at in range(width):
            # A second pass recovers the digits that the first one loses.
            for _ in range(2 if at else 0):
                overlaps = columns[:, at, None] @ columns[:, :at].swapaxes(1, 2)
                for item in (columns, mixtures, shifts):
                    item[:, at] -= (overlaps @ item[:, :at])[:, 0]
            left = norm(columns[:, at])
            summed = (np.abs(mixtures[:, at]) * lengths).sum(axis=1)
            dropped[:, at] = left * MAX_CANCELLATION <= summed
            for item in (columns, mixtures, shifts):
                item[:, at] /= np.where(dropped[:, at], np.inf, left)[:, None]
        return columns, mixtures, shifts, dropped

    def _moments(self, batch: Batch) -> tuple[NDArray, NDArray, NDArray]:
        """n·w and n·w·r by row, and n·Σ w·r², for the residuals r of the fit without the score.

        The base measure changes only the outcome, so an atom counts as its row.
        """
        residuals = self._outcome - self._fitted
        weighted = batch.rows * residuals
        squares = weighted @ residuals
        if batch.atoms.size:
            (values,) = batch.atom_values.values()
            extra = values - self._fitted[batch.atom_rows]
            weighted = batch._replace(rows=weighted, atoms=batch.atoms * extra).folded()
            squares += (batch.atoms * extra**2).sum(axis=1)
        n_rows = len(residuals)
        return n_rows * batch.folded(), n_rows * weighted, n_rows * squares
