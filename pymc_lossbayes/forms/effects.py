"""The coordinates in which a factor is eliminated.

The *effects* are one number for each level, and take in the level's means of the other columns. The
*shared* coefficients are those of these columns, once they are centred in each level and made
orthonormal. So little cancels when the effects are eliminated.
"""

import numpy as np
from numpy.typing import NDArray

from pymc_lossbayes.dirichlet.batch import Batch
from pymc_lossbayes.elementwise.expression import Expression
from pymc_lossbayes.forms.factor import COLLINEAR, Factor, Formula, Index
from pymc_lossbayes.solvers.design import Design


class Coordinates:
    """Effects and shared coefficients, as linear functions of θ.

    Attributes
    ----------
    link, unlink : ndarray
        From the factor's `rest` to the shared coefficients, and back.
    means : ndarray of shape (shared, levels)
        What each shared coefficient adds to the effects.
    collinear : ndarray
        The coordinates of θ whose columns are collinear with the factor or with each other.
    designs : list of dict
        By formula and predictor, a design and the map from the shared coefficients to its own.
    """

    def __init__(self, factor: Factor, unweighted: Batch) -> None:
        self.block = factor.block
        self.rest = factor.rest
        self._coding = factor.coding
        self._decoding = factor.decoding
        self.link = np.eye(len(self.rest))
        self.unlink = np.eye(len(self.rest))
        self.means = np.zeros((len(self.rest), len(self.block)))
        self.collinear = np.empty(0, int)
        main = next(x for x in factor.indexes if x.summand.n_rows)
        (weights,) = unweighted.of_entries(main.summand.n_rows, main.size)
        index = factor.indexes[main]
        centred = {(main, index.predictor): self._centre(main, index, weights[0])}
        self.designs = [
            {
                key: centred.get((x, key)) or self._design(x, key, factor.indexes.get(x))
                for key in x.predictors
            }
            for x in factor.formulas
        ]
        self._order = np.argsort(np.concatenate([self.rest, self.block]))

    def effects(self, theta: NDArray) -> NDArray:
        """The effects at each row of θ."""
        block = theta[:, self.block]
        own = block if self._coding is None else block @ self._coding.T
        return own + self.shared(theta) @ self.means

    def shared(self, theta: NDArray) -> NDArray:
        """The shared coefficients at each row of θ."""
        return theta[:, self.rest] @ self.link.T

    def free(self, rest: NDArray, effects: NDArray) -> NDArray:
        """The stage's coordinates of θ in their order, from the effects and the others."""
        own = effects - rest @ self.link.T @ self.means
        block = own if self._decoding is None else own @ self._decoding.T
        return np.hstack([rest, block]).take(self._order, axis=1)

    def slopes(self, gradient: NDArray) -> tuple[NDArray, NDArray]:
        """Gradients by θ, as those by the shared coefficients and by the effects."""
        block = gradient[:, self.block]
        by_effects = block if self._decoding is None else block @ self._decoding
        return gradient[:, self.rest] @ self.unlink - by_effects @ self.means.T, by_effects

    def _columns(self, formula: Formula, key: Expression) -> tuple[NDArray, NDArray]:
        """The places in `rest` of a predictor's columns, and those columns."""
        terms = formula.terms_in(key, self.rest)
        read = np.zeros(max(self.rest, default=0) + 1, bool)
        for item, _ in terms:
            read[formula.data[item]] = True
        columns = np.flatnonzero(read)
        return np.searchsorted(self.rest, columns), formula.matrix(terms, columns)

    def _centre(self, formula: Formula, index: Index, weights: NDArray) -> tuple[Design, NDArray]:
        """Choose the coordinates by one predictor, and give its design in them."""
        places, matrix = self._columns(formula, index.predictor)
        if len(places) == 0:
            return Design(matrix), self.link[places]
        levels = len(self.block)
        lengths = np.sqrt(np.einsum("ij,ij,j->i", matrix, matrix, weights))
        lengths[lengths == 0] = 1.0
        scaled = weights * index.coefficient
        totals = np.bincount(index.level, scaled * index.coefficient, levels)
        means = np.array([np.bincount(index.level, scaled * x, levels) for x in matrix])
        means /= np.where(totals > 0, totals, 1.0)
        for column, mean in zip(matrix, means, strict=True):
            column -= mean[index.level] * index.coefficient
        upper = np.linalg.qr((matrix * np.sqrt(weights)).T, mode="r")
        _, sizes, axes = np.linalg.svd(upper / lengths)
        sizes = np.pad(sizes, (0, len(axes) - len(sizes)))
        lost = sizes < COLLINEAR
        self.collinear = self.rest[places[(np.abs(axes[lost]) > 1e-4).any(axis=0)]]
        sizes[lost] = 1.0
        unlink = axes.T / sizes / lengths[:, None]
        self.link[np.ix_(places, places)] = sizes[:, None] * axes * lengths
        self.unlink[np.ix_(places, places)] = unlink
        self.means[places] = unlink.T @ means
        # What is left of a collinear column is rounding, which must not pass for data.
        return Design((unlink * ~lost).T @ matrix), np.eye(len(self.rest))[places]

    def _design(
        self, formula: Formula, key: Expression, index: Index | None
    ) -> tuple[Design, NDArray]:
        """A predictor's design, and the map from the shared coefficients to its own."""
        places, matrix = self._columns(formula, key)
        if index is None or key is not index.predictor:
            return Design(matrix, is_scalar=formula.is_scalar(key)), self.unlink[places]
        matrix = self.unlink[places].T @ matrix - self.means[:, index.level] * index.coefficient
        return Design(matrix), np.eye(len(self.rest))
