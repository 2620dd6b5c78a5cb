"""A term as a formula of linear predictors: its designs, on the data and on base atoms."""

import itertools
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from pymc_lossbayes.dirichlet.batch import Batch
from pymc_lossbayes.elementwise.calculus import (
    derivative,
    has_steps,
    interior,
    joints,
    smoothed,
    with_open_bounds,
)
from pymc_lossbayes.elementwise.expression import ONE, ZERO, Expression, Level, Unsupported
from pymc_lossbayes.elementwise.predictors import Terms, split
from pymc_lossbayes.elementwise.program import Table, Tape
from pymc_lossbayes.forms.row_sums import AffinePart
from pymc_lossbayes.graph.entries import Entries
from pymc_lossbayes.solvers.design import Design, orthonormalise

#: With more free predictors than this, a Hessian has too many blocks to be worth it.
MAX_PREDICTORS = 12


class AffineForm:
    """A term, with some coordinates of θ free and the others given.

    Parameters
    ----------
    n_rows : int or None
        None for a prior or a penalty, which is not weighted.
    free : ndarray
        The indices of the free coordinates, in increasing order.

    Attributes
    ----------
    formula : Expression
    leaves, moving : list of Expression
        The free predictors, and those of them that more than a guard of the support reads.
    joints : list of Expression
        What changes sign where the formula changes from one piece to another.
    second_derivatives : list of Expression
        Within the pieces.
    """

    def __init__(self, entries: Entries, n_rows: int | None, free: NDArray, scale: float) -> None:
        self.entries, self.n_rows, self.free, self.scale = entries, n_rows, free, scale
        formula, terms = split(entries.formula, self._level)
        self.formula = with_open_bounds(formula, entries.arrays)
        self.leaves = [key for key in terms if key.level == Level.FREE]
        if len(self.leaves) > MAX_PREDICTORS:
            raise Unsupported(f"more than {MAX_PREDICTORS} predictors")
        self.joints = joints(self.formula)
        self.moving = [x for x in self.leaves if derivative(interior(self.formula), x) is not ZERO]
        self.second_derivatives = [
            derivative(derivative(interior(self.formula), first), second)
            for first, second in itertools.combinations_with_replacement(self.leaves, 2)
        ]
        self.has_steps = has_steps(self.formula)
        self._verdicts: dict[Tape, bool] = {}
        self._data = Table(lambda leaf: entries.arrays[leaf.detail])
        self._predictors = {
            key: Predictor(item, self._data, entries.size, is_free=key in self.leaves)
            for key, item in terms.items()
        }

    @property
    def is_quadratic(self) -> bool:
        """Whether the Hessian is the same everywhere."""
        return not self.joints and all(x.level < Level.FREE for x in self.second_derivatives)

    @property
    def is_narrow(self) -> bool:
        """Whether a draw's own Hessian costs about as little as its gradient."""
        designs = [self._predictors[key].design for key in self.leaves]
        pairs = itertools.combinations_with_replacement(designs, 2)
        return all(first.is_narrow_with(second) for first, second in pairs)

    @property
    def is_static(self) -> bool:
        """Whether it reads no parameter but the free ones."""
        return len(self.leaves) == len(self._predictors)

    def curves_upward(self, theta: NDArray) -> bool:
        """Whether each entry is a function of one predictor, which at θ does not bend down."""
        if self.is_quadratic or len(self.moving) > 1:
            return self.is_quadratic
        return all((x >= 0).all() for x in self._at(self.second_derivatives, theta))

    def columns(self, leaf: Expression) -> NDArray:
        """The coordinates of θ that a predictor reads."""
        return self._predictors[leaf].columns

    def parts(
        self,
        theta: NDArray,
        batch: Batch,
        widths: NDArray | None = None,
        formula: Expression | None = None,
    ) -> list[AffinePart]:
        """The term on the rows, and on the atoms if there are any.

        Parameters
        ----------
        theta : ndarray of shape (draws, size)
            Gives the coordinates that are not free.
        widths : ndarray, optional
            Round off each joint over this width.
        formula : Expression, optional
            Another formula of the same predictors.
        """
        if formula is None:
            formula = self.formula if widths is None else smoothed(self.formula)
        parts = []
        for (data, shape), weights in zip(
            self._data_tables(batch), self.weights(batch), strict=True
        ):
            designs = self._designs(data, shape)
            table = self._table(theta, data, designs, widths)
            free = {key: designs[key] for key in self.leaves}
            parts.append(
                AffinePart(formula, free, self._link, table, weights, self.scale, self._verdicts)
            )
        return parts

    def entries_at(self, points: NDArray) -> NDArray:
        """The entries, without the scale, at each θ."""
        (part,) = self.parts(points, Batch.of_rows(np.ones(self.n_rows or 1)))
        (values,) = part.at([self.formula], part.predictors(points[:, self.free]))
        return np.broadcast_to(values, (len(points), self.entries.size))

    def gaps(self, theta: NDArray) -> list[NDArray]:
        """At one θ, the values that are 0 on each joint."""
        return self._at(self.joints, theta)

    def weights(self, batch: Batch) -> list[NDArray]:
        """For each part, the weight of each entry."""
        if self.n_rows is None:
            return [np.ones((1, self.entries.size))]
        width = self.entries.size // self.n_rows
        present = [item for item in (batch.rows, batch.atoms) if item.size]
        return [np.repeat(item, width, axis=1) if width > 1 else item for item in present]

    def values(self, theta: NDArray, batch: Batch) -> list[NDArray]:
        """With nothing free, the entries of shape (draws, rows, width), then those of the atoms."""
        width, size = self.entries.size // (self.n_rows or 1), max(len(theta), batch.size)
        return [
            np.broadcast_to(part.table[self.formula], (size, part.weights.shape[1])).reshape(
                size, -1, width
            )
            for part in self.parts(theta, batch)
        ]

    def matrices(self, batch: Batch) -> list[dict[Expression, NDArray]]:
        """For each part, each predictor's own dense matrix, of shape (..., columns, entries)."""
        return [
            {key: Design(self._predictors[key].matrix(data, shape)).dense() for key in self.leaves}
            for data, shape in self._data_tables(batch)
        ]

    def _at(self, formulas: list[Expression], theta: NDArray) -> list[NDArray]:
        (part,) = self.parts(theta[None], Batch.of_rows(np.ones(self.n_rows or 1)))
        return part.at(formulas, part.predictors(theta[None, self.free]))

    def _level(self, parameter: Expression) -> Level:
        free = np.isin(self.entries.arrays[parameter.detail], self.free)
        if free.any() != free.all():
            raise Unsupported("an index that mixes the parameters of two stages")
        return Level.FREE if free.any() else Level.DRAW

    @cached_property
    def _link(self) -> NDArray:
        blocks = [np.zeros((0, len(self.free)))]
        for predictor in (self._predictors[key] for key in self.leaves):
            blocks.append(np.zeros((len(predictor.columns), len(self.free))))
            blocks[-1][:, np.searchsorted(self.free, predictor.columns)] = predictor.factor
        return np.concatenate(blocks)

    def _data_tables(self, batch: Batch) -> list[tuple[Table, tuple[int, ...]]]:
        """The data's columns with the shape of the entries, and the same for the atoms."""
        tables: list[tuple[Table, tuple[int, ...]]] = [(self._data, (self.entries.size,))]
        if self.n_rows is None or batch.atoms.size == 0:
            return tables
        width = self.entries.size // self.n_rows
        copied = (batch.atom_rows[..., None] * width + np.arange(width)).reshape(batch.size, -1)

        def column(leaf: Expression) -> NDArray:
            if leaf.detail not in self.entries.inputs:
                values = self.entries.arrays[leaf.detail]
                return values[copied] if values.ndim else values
            variable, places = self.entries.inputs[leaf.detail]
            atoms = batch.atom_values[variable].reshape(*batch.atoms.shape, -1)
            places = np.broadcast_to(places, self.entries.size)[copied].reshape(
                *batch.atoms.shape, -1
            )
            return np.take_along_axis(atoms, places, axis=2).reshape(copied.shape).astype(float)

        return [*tables, (Table(column), copied.shape)]

    def _designs(self, data: Table, shape: tuple[int, ...]) -> dict[Expression, Design]:
        if data is self._data:
            return {key: predictor.design for key, predictor in self._predictors.items()}
        return {key: item.on_atoms(data, shape) for key, item in self._predictors.items()}

    def _table(
        self,
        theta: NDArray,
        data: Table,
        designs: Mapping[Expression, Design],
        widths: NDArray | None,
    ) -> Table:
        def value(leaf: Expression) -> NDArray:
            if leaf.level == Level.DATA:
                return data[leaf]
            if leaf.name == "width" and widths is not None:
                return widths[leaf.detail]
            return designs[leaf].predict(theta[:, self.columns(leaf)], slice(None), slice(None))

        # The atoms' columns differ by draw, so they go wherever their draws go.
        return Table(value, below=data if data is self._data else None)


#: A design is sparse if it has more columns than this, and at most this share is not 0.
SPARSE_WIDTH, SPARSE_SHARE = 40, 0.1


class NotFinite(Exception):
    """A design holds NaN or infinity. Its argument marks the entries."""


class Predictor:
    """A linear predictor over some entries. Only one of free parameters is made orthonormal.

    Attributes
    ----------
    columns : ndarray
        The coordinates of θ that it reads.
    design : Design
        On the data.
    factor : ndarray or None
        If there is one, the design's coefficients are ``factor @ θ[columns]``.
    """

    def __init__(self, terms: Terms, data: Table, size: int, *, is_free: bool) -> None:
        self.terms = terms
        self.columns = np.unique(np.concatenate([data[item].ravel() for item, _ in terms]))
        self.factor: NDArray | None = None
        if len(self.columns) == len(terms) == 1 and terms[0][1] is ONE:
            self.design, self.factor = Design(np.ones((1, size)), is_scalar=True), np.eye(1)
            return
        self.design = Design(self.matrix(data, (size,)))
        with np.errstate(all="ignore"):
            if not (finite := np.isfinite(self.design.matrix.sum(axis=0))).all():
                raise NotFinite(~finite)
        if is_free:
            self.design, self.factor = orthonormalise(self.design)

    def on_atoms(self, data: Table, shape: tuple[int, ...]) -> Design:
        """The design, with the same coefficients, on entries of shape (draws, atoms)."""
        if self.design.is_scalar:
            return Design(np.ones((1, 1, shape[1])), is_scalar=True)
        matrix = self.matrix(data, shape)
        return Design(matrix if self.factor is None else np.linalg.inv(self.factor).T @ matrix)

    def matrix(self, data: Table, shape: tuple[int, ...]) -> Any:
        """The coefficients of its columns as the model has them: (..., columns, entries)."""
        width, size = len(self.columns), shape[-1]
        # A table of their own, so that the coefficients are not kept beside the matrix.
        coefficients = Table(data.__getitem__)
        terms = [
            (
                np.searchsorted(self.columns, data[item]),
                np.broadcast_to(coefficients[factor], shape),
            )
            for item, factor in self.terms
        ]
        wide = len(shape) == 1 and width > SPARSE_WIDTH
        if wide and sum(np.count_nonzero(x) for _, x in terms) <= SPARSE_SHARE * width * size:
            filled = [
                (values[at], np.broadcast_to(column, shape)[at], at)
                for column, values in terms
                for at in values.nonzero()
            ]
            values, columns, entries = map(np.concatenate, zip(*filled, strict=True))
            return scipy.sparse.csr_array((values, (columns, entries)), (width, size))
        matrix = np.zeros((*shape[:-1], width, size))
        *draws, entries = np.indices(shape, sparse=True)
        for column, values in terms:
            if column.ndim:
                matrix[*draws, column, entries] += values
            else:
                matrix[..., column, :] += values
        return matrix
