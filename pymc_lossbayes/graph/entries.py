"""Read one entry of a tensor as a scalar formula of parameters and columns of data.

The walk goes from the output down, and carries the position that each of the output's entries
reads in the variable at hand. Indexing, reshaping and broadcasting only change those positions,
and matrix products and sums unfold. So ``X @ b``, ``a + b * x`` and ``b[group]`` all end alike.
"""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import scipy
from numpy.typing import NDArray
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.ops import DeepCopyOp, ViewOp
from pytensor.graph.basic import Apply, Variable
from pytensor.raise_op import Assert, CheckAndRaise
from pytensor.scalar.basic import Add, Sub
from pytensor.tensor.basic import Alloc, ExtractDiag, Join, MakeVector, ScalarFromTensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.extra_ops import Repeat
from pytensor.tensor.math import All, Dot, Sum
from pytensor.tensor.reshape import JoinDims, SplitDims
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.subtensor import Subtensor

from pymc_lossbayes._compat import ARRAY_INDEXING
from pymc_lossbayes.elementwise.expression import (
    ZERO,
    Expression,
    Level,
    Unsupported,
    add,
    call,
    from_scalar_op,
    leaf,
    log_sum_exp,
    number,
)
from pymc_lossbayes.graph.interpreter import Interpreter
from pymc_lossbayes.graph.rebuild import LOG_ADD_EXP, LOG_SUM_EXP, comes_from, descendants

#: Past this many visits to variables, unfolding costs more than compiling would.
MAX_VISITS = 50_000
#: A chain of more additions than this, as a loop builds, is read as one flat sum.
MAX_NESTING = 32

# Each entry of their result is one of their first input. Subclasses may do more, and do not count.
_MOVE_FIRST_INPUT = frozenset(
    [
        *ARRAY_INDEXING,
        Alloc,
        Assert,
        CheckAndRaise,
        DeepCopyOp,
        DimShuffle,
        ExtractDiag,
        JoinDims,
        Repeat,
        Reshape,
        SpecifyShape,
        SplitDims,
        Subtensor,
        ViewOp,
    ]
)


@dataclass
class Entries:
    """A tensor's entries, in C order, as one formula.

    Attributes
    ----------
    arrays : list
        By the key of a leaf, one value for each entry, or one for all: the data of a ``column``,
        or the coordinate that a ``parameter`` stands for.
    inputs : dict
        For the columns that base atoms replace: the input, and the places within its row.
    """

    formula: Expression
    size: int
    arrays: list[NDArray] = field(default_factory=list)
    inputs: dict[int, tuple[Variable, NDArray]] = field(default_factory=dict)


def read_entries(
    tensor: Variable,
    evaluate: Interpreter,
    parameters: Mapping[Variable, int],
    inputs: frozenset[Variable] = frozenset(),
) -> Entries:
    """Take a tensor apart, or raise ``Unsupported``.

    Parameters
    ----------
    evaluate
        Knows a value for each parameter and input.
    parameters
        The first coordinate of each parameter.
    inputs
        Data whose rows base atoms replace. Each row of the tensor may read only its own row.
    """
    reader = _Reader(tensor, evaluate, parameters, inputs)
    try:
        reader.entries.formula = reader.read(tensor, np.arange(reader.entries.size))
    except RecursionError as error:
        raise Unsupported("a very deep graph") from error
    return reader.entries


def _compact(values: NDArray) -> NDArray:
    """One value in place of an array that repeats it."""
    if values.ndim and values[0] == values[-1] and (values == values[0]).all():
        return np.asarray(values[0])
    return values


def _digest(values: NDArray) -> bytes:
    return hashlib.sha1(np.ascontiguousarray(values).data, usedforsecurity=False).digest()


def _moved_inputs(node: Apply) -> list[int]:
    """The inputs whose entries an operation only moves. Any others say where to."""
    if type(node.op) in _MOVE_FIRST_INPUT:
        return [0]
    # These cast to their result's type, which must be wide enough to hold a position.
    if getattr(node.outputs[0], "dtype", None) in ("float64", "int64"):
        if isinstance(node.op, MakeVector):
            return list(range(len(node.inputs)))
        if isinstance(node.op, Join):  # In PyTensor 2 the axis is an input too, the only scalar.
            return [k for k, item in enumerate(node.inputs) if item.ndim]
        if getattr(node.op, "set_instead_of_inc", False):
            return [0, 1]
    raise Unsupported(str(node.op))


class _Reader:
    def __init__(
        self,
        tensor: Variable,
        evaluate: Interpreter,
        parameters: Mapping[Variable, int],
        inputs: frozenset[Variable],
    ) -> None:
        self.evaluate = evaluate
        self.parameters = parameters
        self.inputs = inputs
        self.varying = descendants([tensor], {*parameters, *inputs})
        self.entries = Entries(ZERO, np.size(evaluate(tensor)))
        self.row_size = int(np.prod(self.shape(tensor)[1:]))
        self.known: dict[tuple, Expression] = {}
        self.moves: dict[Apply, NDArray] = {}

    def shape(self, variable: Variable) -> tuple[int, ...]:
        return np.shape(self.evaluate(variable))

    def read(self, variable: Variable, at: NDArray) -> Expression:
        """The formula of a variable's entries at some flat positions."""
        if not np.size(at):
            return ZERO
        at = _compact(np.asarray(at))
        if variable not in self.varying:
            values = _compact(self.values(variable, at))
            return self.leaf("column", values, Level.DATA) if values.ndim else number(values.item())
        key = variable, _digest(at)
        if key not in self.known:
            if len(self.known) > MAX_VISITS:
                raise Unsupported("a long sum")
            self.known[key] = self.read_varying(variable, at)
        return self.known[key]

    def values(self, variable: Variable, at: NDArray) -> NDArray:
        array = self.evaluate(variable)
        if not isinstance(array, np.ndarray | np.generic):
            raise Unsupported("a sparse or symbolic value")
        flat = array.reshape(-1) if array.flags.c_contiguous else array.flat
        return np.asarray(flat[at], np.float64)

    def leaf(self, name: str, values: NDArray, level: Level, tag: object = None) -> Expression:
        key = name, _digest(values), tag
        if key not in self.known:
            self.known[key] = leaf(name, len(self.entries.arrays), level)
            self.entries.arrays.append(values)
        return self.known[key]

    def read_varying(self, variable: Variable, at: NDArray) -> Expression:
        if variable in self.parameters:
            return self.leaf("parameter", self.parameters[variable] + at, Level.FREE)
        if variable in self.inputs:
            return self.read_input(variable, at)
        node = variable.owner
        op = variable.owner.op
        if len(node.outputs) > 1:
            raise Unsupported(str(op))
        if isinstance(op, Elemwise):
            return self.read_elementwise(node, at)
        if isinstance(op, CheckParameterValue):
            return self.read_check(node, at)
        if isinstance(op, Sum):
            return add(*self.read_reduced(node, at))
        if isinstance(op, LOG_SUM_EXP):
            return log_sum_exp(*self.read_reduced(node, at))
        if isinstance(op, LOG_ADD_EXP):
            return log_sum_exp(*(self.read_broadcast(item, variable, at) for item in node.inputs))
        if isinstance(op.core_op if isinstance(op, Blockwise) else op, Dot):
            return self.read_product(node, at)
        if scipy.sparse.issparse(self.evaluate(node.inputs[0])):
            return self.read_sparse_product(node, at)
        return self.read_moved(node, at)

    def read_input(self, variable: Variable, at: NDArray) -> Expression:
        rows, places = np.divmod(at, int(np.prod(self.shape(variable)[1:])))
        if (rows != np.arange(self.entries.size) // self.row_size).any():
            raise Unsupported("a row that reads other rows")
        column = self.leaf("column", self.values(variable, at), Level.DATA, (variable, _digest(at)))
        self.entries.inputs[column.detail] = variable, _compact(places)
        return column

    def read_elementwise(self, node: Apply, at: NDArray) -> Expression:
        (result,) = node.outputs
        if len(chain := self.chain(result)) > MAX_NESTING:
            return add(*(self.read_broadcast(item, result, at) * sign for item, sign in chain))
        arguments = [self.read_broadcast(item, result, at) for item in node.inputs]
        if result.dtype == "bool" and comes_from(result, Add):  # True + True is True.
            return call("OR", *arguments)
        return from_scalar_op(node.op.scalar_op, arguments, [item.dtype for item in node.inputs])

    def chain(self, total: Variable) -> list[tuple[Variable, int]]:
        """The terms of nested sums and differences, each with its sign."""
        terms: list[tuple[Variable, int]] = []
        pending = [(total, 1)]
        while pending:
            item, sign = pending.pop()
            is_sum = item in self.varying and item.dtype == "float64" and comes_from(item, Add, Sub)
            if is_sum and len(terms) < MAX_VISITS / 10:
                first, *rest = item.owner.inputs
                later = -sign if comes_from(item, Sub) else sign
                pending += [*((x, later) for x in reversed(rest)), (first, sign)]
            else:
                terms.append((item, sign))
        return terms

    def read_broadcast(self, variable: Variable, into: Variable, at: NDArray) -> Expression:
        own = self.shape(variable)
        shape = self.shape(into)
        if own == shape or np.prod(own) == 1:
            return self.read(variable, at if own == shape else np.asarray(0))
        if len(own) > len(shape) or any(
            a not in (1, b) for a, b in zip(own[::-1], shape[::-1], strict=False)
        ):
            raise Unsupported("a check on other axes")
        index = np.unravel_index(at, shape)[len(shape) - len(own) :]
        return self.read(variable, np.ravel_multi_index(index, own, mode="clip"))

    def read_check(self, node: Apply, at: NDArray) -> Expression:
        """PyMC makes all entries −∞ if any has a bad parameter. In a sum, one is as good."""
        value, *checks = node.inputs
        formula = self.read(value, at)
        for condition in (item for check in checks for item in self.conditions(check)):
            holds = self.read_broadcast(condition, value, at)
            formula = call("Switch", holds, formula, number(-np.inf))
        return formula

    def conditions(self, check: Variable) -> Iterator[Variable]:
        if check not in self.varying:
            if not np.all(self.evaluate(check)):
                raise Unsupported("a check that fails")
        elif comes_from(check, All, MakeVector, ScalarFromTensor):
            for item in check.owner.inputs:
                yield from self.conditions(item)
        else:
            yield check

    def read_reduced(self, node: Apply, at: NDArray) -> list[Expression]:
        """The entries that a reduction combines."""
        (summand,) = node.inputs
        shape = self.shape(summand)
        axes = range(len(shape)) if node.op.axis is None else node.op.axis
        kept = [axis for axis in range(len(shape)) if axis not in axes]
        positions = np.arange(np.prod(shape, dtype=int)).reshape(shape).transpose(*kept, *axes)
        positions = positions.reshape(np.size(self.evaluate(node.outputs[0])), -1)
        if positions.shape[1] > MAX_VISITS / 10:
            raise Unsupported("a long sum")
        return [self.read(summand, column[at]) for column in positions.T]

    def read_product(self, node: Apply, at: NDArray) -> Expression:
        left, right = node.inputs
        left_shape = self.shape(left) if left.ndim > 1 else (1, *self.shape(left))
        right_shape = self.shape(right) if right.ndim > 1 else (*self.shape(right), 1)
        if not left_shape[-1]:
            return ZERO
        stack = np.broadcast_shapes(left_shape[:-2], right_shape[:-2])
        *batch, row, column = np.unravel_index(at, (*stack, left_shape[-2], right_shape[-1]))
        left_at = _compact(np.ravel_multi_index((*batch, row, 0), left_shape, mode="clip"))
        right_at = _compact(np.ravel_multi_index((*batch, 0, column), right_shape, mode="clip"))
        return add(
            *(
                self.read(left, left_at + step)
                * self.read(right, right_at + step * right_shape[-1])
                for step in range(left_shape[-1])
            )
        )

    def read_sparse_product(self, node: Apply, at: NDArray) -> Expression:
        """A fixed sparse matrix times a dense one: the k-th term has each row's k-th entry."""
        # PyMC 6 imports this only for models that use it.
        from pytensor.sparse.math import Dot as SparseDot
        from pytensor.sparse.math import StructuredDot

        if not isinstance(node.op, SparseDot | StructuredDot) or node.inputs[0] in self.varying:
            raise Unsupported(str(node.op))
        left, right = map(self.evaluate, node.inputs)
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
            entry = self.read(node.inputs[1], left.indices[place].astype(int) * width + column)
            terms.append(self.leaf("column", factor, Level.DATA) * entry)
        return add(*terms)

    def read_moved(self, node: Apply, at: NDArray) -> Expression:
        """Find where an operation takes each entry from, by running it on the positions."""
        sources = _moved_inputs(node)
        if any(item in self.varying for k, item in enumerate(node.inputs) if k not in sources):
            raise Unsupported("an index that is not fixed")
        values = [self.evaluate(item) for item in node.inputs]
        firsts = np.cumsum([0, *(np.size(values[k]) for k in sources)])
        if node not in self.moves:
            for k, first, stop in zip(sources, firsts, firsts[1:], strict=False):
                values[k] = np.arange(first, stop).reshape(np.shape(values[k]))
            self.moves[node] = np.ravel(self.evaluate.run(node, values)[0]).astype(np.int64)
        origins = np.asarray(self.moves[node][at])
        chosen = np.searchsorted(firsts, origins, side="right") - 1
        formula = None
        for k in np.unique(chosen) if len(sources) > 1 else [0]:
            # Entries that come from elsewhere read some valid position, and then discard it.
            part = self.read(node.inputs[sources[k]], np.where(chosen == k, origins - firsts[k], 0))
            if formula is not None:
                here = self.leaf("column", (chosen == k).astype(float), Level.DATA)
                part = call("Switch", here, part, formula)
            formula = part
        assert formula is not None
        return formula
