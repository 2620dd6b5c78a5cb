"""Unfold matrix algebra other than dense products: sparse products, small factors and solves."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy
from numpy.typing import NDArray
from pytensor.graph.basic import Apply, Variable

from pymc_lossbayes._compat import Cholesky, SolveTriangular
from pymc_lossbayes.compiler.elementwise.expression import (
    ZERO,
    Expression,
    Level,
    Unsupported,
    add,
    call,
)

if TYPE_CHECKING:
    from pymc_lossbayes.compiler.graph.entries import Reader

#: The largest matrix that is factored. The second derivatives grow as the seventh power of it.
MAX_ORDER = 5


def read_sparse_product(reader: "Reader", node: Apply, at: NDArray) -> Expression:
    """A fixed sparse matrix times a dense one: the k-th term has each row's k-th entry."""
    # PyMC 6 imports this only for models that use it.
    from pytensor.sparse.math import Dot, StructuredDot

    if not isinstance(node.op, Dot | StructuredDot) or node.inputs[0] in reader.varying:
        raise Unsupported(str(node.op))
    left, right = map(reader.evaluate, node.inputs)
    if scipy.sparse.issparse(right):
        raise Unsupported("a sparse factor on the right")
    left = scipy.sparse.csr_array(left)
    width = int(np.prod(right.shape[1:]))
    row, column = np.divmod(at, width)
    first = left.indptr[row]
    stop = left.indptr[row + 1]
    terms = []
    for step in range(np.max(stop - first)):
        place = np.minimum(first + step, left.nnz - 1)
        factor = np.where(first + step < stop, left.data[place], 0).astype(float)
        entry = reader.read(node.inputs[1], left.indices[place].astype(int) * width + column)
        terms.append(reader.leaf("column", factor, Level.DATA) * entry)
    return add(*terms)


def read_triangular(reader: "Reader", node: Apply, op: Any, at: NDArray) -> Expression:
    """An entry of a lower Cholesky factor, or of the solution of a lower triangular system."""
    matrix = node.inputs[0]
    (result,) = node.outputs
    order = reader.shape(matrix)[-1]
    is_solve = isinstance(op, SolveTriangular) and op.b_ndim == 1 and not op.unit_diagonal
    if order > MAX_ORDER or not op.lower or not (is_solve or isinstance(op, Cholesky)):
        raise Unsupported(str(op))
    *batch, last = np.unravel_index(at, reader.shape(result))

    def entry(variable: Variable, *index: Any) -> Expression:
        return reader.read(variable, np.ravel_multi_index(index, reader.shape(variable), "clip"))

    def unfold(variable: Variable, *index: Any) -> Callable[[int], Expression]:
        return lambda k: entry(variable, *index, k)

    def one_of_solution(i: int) -> Expression:
        known = (entry(matrix, *batch, i, k) * entry(result, *batch, k) for k in range(i))
        return (entry(node.inputs[1], *batch, i) - add(*known)) / entry(matrix, *batch, i, i)

    def one_of_factor(place: int) -> Expression:
        i, j = divmod(place, order)
        if j > i:
            return ZERO
        row, above = (unfold(result, *batch[:-1], k) for k in (i, j))
        rest = entry(matrix, *batch[:-1], i, j) - add(*(row(k) * above(k) for k in range(j)))
        return call("Sqrt", rest) if i == j else rest / above(j)

    if is_solve:
        return reader.pick(last, one_of_solution)
    return reader.pick(batch[-1] * order + last, one_of_factor)
