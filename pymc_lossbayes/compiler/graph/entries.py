"""Read one entry of a tensor as a scalar formula of parameters and columns of data.

The walk goes from the output down, and carries the position that each of the output's entries
reads in the variable at hand. Indexing, reshaping and broadcasting only change those positions,
and matrix products and sums unfold. So ``X @ b``, ``a + b * x`` and ``b[group]`` all end alike.
"""

import hashlib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
import pytensor.tensor as pt
import scipy
from numpy.typing import NDArray
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.ops import DeepCopyOp, ViewOp
from pytensor.graph.basic import Apply, Variable
from pytensor.raise_op import Assert, CheckAndRaise
from pytensor.scalar.basic import Abs, Add, Log, Sign, Sub, Switch, TrueDiv
from pytensor.tensor.basic import Alloc, ExtractDiag, Join, MakeVector
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp, Repeat
from pytensor.tensor.math import All, Any, Dot, Prod, Sum
from pytensor.tensor.reshape import JoinDims, SplitDims
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.special import LogSoftmax, Softmax
from pytensor.tensor.subtensor import IncSubtensor, Subtensor

from pymc_lossbayes._compat import ARRAY_INDEXING, Cholesky, SolveTriangular
from pymc_lossbayes.compiler.elementwise.expression import (
    ONE,
    ZERO,
    Expression,
    Level,
    Unsupported,
    add,
    call,
    from_scalar_op,
    leaf,
    number,
)
from pymc_lossbayes.compiler.elementwise.ranges import Ranges
from pymc_lossbayes.compiler.graph import idioms, matrices
from pymc_lossbayes.compiler.graph.interpreter import Interpreter
from pymc_lossbayes.compiler.graph.rebuild import LOG_ADD_EXP, LOG_SUM_EXP, comes_from, descendants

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
    bounds: tuple[NDArray, NDArray] | None = None,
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
    bounds
        The lower and upper end of each coordinate. The formula need hold only between them.
    """
    reader = Reader(tensor, evaluate, parameters, inputs, bounds)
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


class Reader:
    """The state of one walk. Each ``read`` method takes flat positions, one for each entry."""

    def __init__(
        self,
        tensor: Variable,
        evaluate: Interpreter,
        parameters: Mapping[Variable, int],
        inputs: frozenset[Variable],
        bounds: tuple[NDArray, NDArray] | None,
    ) -> None:
        self.bounds = bounds
        self.evaluate = evaluate
        self.parameters = parameters
        self.inputs = inputs
        self.varying = descendants([tensor], {*parameters, *inputs})
        self.entries = Entries(ZERO, np.size(evaluate(tensor)))
        self.row_size = int(np.prod(self.shape(tensor)[1:]))
        self.known: dict[tuple, Expression] = {}
        self.moves: dict[Apply, NDArray] = {}

    @cached_property
    def ranges(self) -> Ranges:
        def ends(parameter: Expression) -> tuple[float, float]:
            if self.bounds is None:
                return -np.inf, np.inf
            lower, upper = (x[self.entries.arrays[parameter.detail]] for x in self.bounds)
            return lower.min(), upper.max()

        return Ranges(ends)

    def shape(self, variable: Variable) -> tuple[int, ...]:
        return np.shape(self.evaluate(variable))

    def read(self, variable: Variable, at: NDArray) -> Expression:
        """The formula of a variable's entries at some flat positions."""
        if not np.size(at):
            return ZERO
        at = _compact(np.asarray(at))
        if variable not in self.varying:
            return self.constant(self.values(variable, at))
        key = variable, _digest(at)
        if key not in self.known:
            if len(self.known) > MAX_VISITS:
                raise Unsupported("a long sum")
            self.known[key] = self.read_varying(variable, at)
        return self.known[key]

    def constant(self, values: NDArray) -> Expression:
        values = _compact(values)
        return self.leaf("column", values, Level.DATA) if values.ndim else number(values.item())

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
        op = node.op.core_op if isinstance(node.op, Blockwise) else node.op
        if len(node.outputs) > 1:
            raise Unsupported(str(op))
        if isinstance(op, Dot):
            return self.read_product(node, at)
        if isinstance(op, Cholesky | SolveTriangular):
            return matrices.read_triangular(self, node, op, at)
        if op is not node.op:
            raise Unsupported(str(node.op))
        if isinstance(op, Elemwise):
            return self.read_elementwise(node, at)
        if isinstance(op, CheckParameterValue):
            return idioms.read_check(self, node, at)
        if isinstance(op, Sum):
            return add(*self.read_reduced(node, at))
        if isinstance(op, LOG_SUM_EXP):
            return idioms.log_mixture(self.ranges, self.read_reduced(node, at))
        if isinstance(op, LOG_ADD_EXP):
            terms = [self.read_broadcast(item, variable, at) for item in node.inputs]
            return idioms.log_mixture(self.ranges, terms)
        if isinstance(op, Prod):
            return call("Mul", ONE, *self.read_reduced(node, at))
        if isinstance(op, All | Any):
            truths = (call("NEQ", item, ZERO) for item in self.read_reduced(node, at))
            return call("AND", ONE, *truths) if isinstance(op, All) else call("OR", ZERO, *truths)
        if type(op) is IncSubtensor and not op.set_instead_of_inc:
            return self.read_increment(node, at)
        if isinstance(op, Softmax | LogSoftmax):
            result = idioms.read_log_softmax(self, node.inputs[0], idioms.only_axis(node), at)
            return call("Exp", result) if isinstance(op, Softmax) else result
        if isinstance(op, CumOp):
            return idioms.read_cumulative(self, node, at)
        if scipy.sparse.issparse(self.evaluate(node.inputs[0])):
            return matrices.read_sparse_product(self, node, at)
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
        read = partial(self.read_broadcast, into=result, at=at)
        ends_in_switch = comes_from(result, Switch) or comes_from(node.inputs[-1], Switch)
        if ends_in_switch and (known := idioms.read_idiom(result, read)):
            return known
        if comes_from(result, TrueDiv) and (softmax := idioms.softmax_of(result)):
            return call("Exp", idioms.read_log_softmax(self, *softmax, at))
        arguments = [read(item) for item in node.inputs]
        if comes_from(result, Abs, Sign) and self.ranges.never_negative(x := arguments[0]):
            return x if comes_from(result, Abs) else call("NEQ", x, ZERO)  # A scale has no kink.
        if comes_from(result, Log) and (exponents := idioms.exponents(*arguments)):
            return idioms.log_mixture(self.ranges, exponents)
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
        return self.read(variable, self.places(self.shape(variable), into, at))

    def fits(self, own: tuple[int, ...], into: Variable) -> bool:
        """Whether a shape broadcasts to a variable's."""
        shape = self.shape(into)
        pairs = zip(own[::-1], shape[::-1], strict=False)
        return math.prod(own) == 1 or (
            len(own) <= len(shape) and all(a in (1, b) for a, b in pairs)
        )

    def places(self, own: tuple[int, ...], into: Variable, at: NDArray) -> NDArray:
        """The positions in an array of some shape from which broadcasting fills a variable's."""
        shape = self.shape(into)
        if own == shape or math.prod(own) == 1:
            return at if own == shape else np.asarray(0)
        if not self.fits(own, into):
            raise Unsupported("a check on other axes")
        index = np.unravel_index(at, shape)[len(shape) - len(own) :]
        return np.ravel_multi_index(index, own, mode="clip")

    def pick(self, choices: NDArray, formula_of: Callable[[int], Expression]) -> Expression:
        """For each entry, the formula of its choice."""
        first, *others = np.unique(choices).tolist()
        formula = formula_of(first)
        for k in others:
            here = self.leaf("column", (choices == k).astype(float), Level.DATA)
            formula = call("Switch", here, formula_of(k), formula)
        return formula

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

    def read_increment(self, node: Apply, at: NDArray) -> Expression:
        """An array, and what is added to a slice of it."""
        whole, part, *indices = node.inputs
        zeros = np.zeros(self.shape(whole))
        rest = pt.set_subtensor(Subtensor(node.op.idx_list)(pt.as_tensor(zeros), *indices), part)
        self.varying |= descendants([rest], self.varying)
        return self.read(whole, at) + self.read(rest, at)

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

        def part(k: int) -> Expression:
            # Entries that come from elsewhere read some valid position, and then discard it.
            source = node.inputs[sources[k]]
            own = origins - firsts[k]
            shape = self.shape(source)
            spare = 0
            if isinstance(node.op, Join) and len(shape) == 2 and shape[0] == own.size:
                # In a column for each class, that is their own row: classes then share predictors.
                spare = np.arange(own.size) * shape[1] + own.flat[np.argmax(chosen == k)] % shape[1]
            return self.read(source, np.where(chosen == k, own, spare))

        return self.pick(chosen, part) if len(sources) > 1 else part(0)
