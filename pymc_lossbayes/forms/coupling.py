"""Refuse a term in which one row reads other rows, since its weight would not reach them."""

from collections.abc import Iterator

import numpy as np
import pytensor.scalar as ps
from numpy.typing import NDArray
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc, Join
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import All, Dot, Sum
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.subtensor import Subtensor

from pymc_lossbayes._compat import ARRAY_INDEXING
from pymc_lossbayes.forms.summand import Summand
from pymc_lossbayes.graph.interpreter import Interpreter
from pymc_lossbayes.graph.rebuild import comes_from, descendants

_ROW_BY_ROW = (All, Alloc, CheckAndRaise, DimShuffle, Elemwise, SpecifyShape, ViewOp)
_LINEAR = (*ARRAY_INDEXING, Alloc, DimShuffle, Join, Reshape, SpecifyShape, Subtensor, Sum, ViewOp)
#: With fewer rows, another axis is too likely to have their number.
MIN_ROWS = 8
#: So many operations that may mix rows are tried, each on so many rows.
MAX_SUSPECTS = 12
PROBES = 6


def refuse_coupled_predictors(summand: Summand, clusters: NDArray | None) -> None:
    """Raise if the predictor of one row enters the loss of another, outside its cluster.

    A linear mix of linear predictors passes: it is only another design, such as a centred one.
    """
    n_rows = summand.n_rows or 0
    if n_rows < MIN_ROWS or n_rows in summand.shape[1:]:
        return
    if not (suspects := list(_suspects(summand))[:MAX_SUSPECTS]):
        return
    (theta,) = summand.inputs.parameters.jittered(summand.inputs.parameters.start, np.array([1e-3]))
    evaluate = summand.inputs.at(theta)
    before = evaluate(summand.tensor).reshape(n_rows, -1)
    units = np.arange(n_rows) if clusters is None else clusters

    def changed_rows(values: dict[Variable, NDArray]) -> NDArray:
        again = summand.inputs.at(theta)
        again.values |= values
        change = np.abs(again(summand.tensor).reshape(before.shape) - before)
        return np.flatnonzero(((change > 1e-12 * np.abs(before)) & (change < np.inf)).any(axis=1))

    def couples(node: Apply, item: Variable, origin: Variable, row: int) -> bool:
        moved = _moved(evaluate(item), n_rows, row)
        results = evaluate.run(node, [moved if x is item else evaluate(x) for x in node.inputs])
        changed = changed_rows(dict(zip(node.outputs, results, strict=True)))
        if len(changed) == 1 and units[other := changed[0]] != units[row]:
            # That may be a mere change of order, unless the other row reads its own predictor too.
            return other in changed_rows({origin: _moved(evaluate(origin), n_rows, other)})
        return len(np.unique(units[changed])) > 1

    for node, item, origin in suspects:
        totals = _by_row(evaluate(item), n_rows).reshape(n_rows, -1).sum(axis=1)
        rows = {*np.linspace(0, n_rows - 1, PROBES).astype(int), totals.argmin(), totals.argmax()}
        with np.errstate(all="ignore"):
            if any(couples(node, item, origin, int(row)) for row in rows):
                raise ValueError(
                    f"In {summand.name!r}, the loss of a row reads the predictors of other rows, "
                    f"through {node.op}, as a risk set of Cox's model does. A row's weight does "
                    "not reach those, so the draws would be wrong. Give each row a loss of its "
                    "own: for survival, a parametric hazard with pm.Censored. If rows are coupled "
                    "only within groups, pass those as cluster=."
                )


def _suspects(summand: Summand) -> Iterator[tuple[Apply, Variable, Variable]]:
    """Each operation that may mix the rows of a predictor, that predictor, and its linear part."""
    sources = [item.variable for item in summand.reads]
    varying = descendants([summand.tensor], sources)
    origins: dict[Variable, Variable] = {}
    curved: set[Variable] = set()

    def row_axes(variable: Variable) -> int:
        return summand.shapes.get(variable, ()).count(summand.n_rows)

    for node in toposort([summand.tensor], blockers=sources):
        if varying.isdisjoint(node.outputs):
            continue
        predictors = [x for x in node.inputs if x in origins and "float" in x.dtype]
        is_linear = _is_linear(node, varying)
        for item in (x for x in predictors if row_axes(x) == 1):
            spreads = row_axes(node.outputs[0]) > 1 and summand.shapes[item][0] == 1
            mixes = not isinstance(node.op, _ROW_BY_ROW) and (item in curved or not is_linear)
            if spreads or mixes:
                yield node, item, origins[item]
        if predictors or any(row_axes(x) for x in node.inputs if x not in varying):
            results = {x for x in node.outputs if row_axes(x)}
            is_curved = not is_linear or not curved.isdisjoint(predictors)
            curved |= results if is_curved else set()
            origins |= {
                x: origins[predictors[0]] if is_curved and predictors else x for x in results
            }


def _is_linear(node: Apply, varying: set[Variable]) -> bool:
    result = node.outputs[0]
    moving = [item for item in node.inputs if item in varying]
    is_product = isinstance(node.op.core_op if isinstance(node.op, Blockwise) else node.op, Dot)
    if is_product or comes_from(result, ps.Mul):
        return len(moving) == 1
    if comes_from(result, ps.TrueDiv):
        return node.inputs[1] not in varying
    return comes_from(result, *_LINEAR, ps.Add, ps.Sub, ps.Neg, ps.Cast, ps.Identity, ps.Second)


def _by_row(values: NDArray, n_rows: int) -> NDArray:
    return np.moveaxis(values, values.shape.index(n_rows), 0)


def _moved(values: NDArray, n_rows: int, row: int) -> NDArray:
    moved = values.copy()
    _by_row(moved, n_rows)[row] += 1e-3 * (np.abs(_by_row(values, n_rows)[row]) + 1e-3)
    return moved


def refuse_coupled_inputs(summand: Summand, theta: NDArray) -> None:
    """Raise if a row's value depends on another row of an input that base atoms replace."""
    if summand.entries is not None or not summand.inputs.data or summand.n_rows is None:
        return
    givens = summand.inputs.parameters.givens(theta)
    rng = np.random.default_rng(0)
    before = summand.inputs.at(theta)(summand.tensor)
    for changed in rng.random((4, summand.n_rows)) < 0.5:
        data = {key: value.copy() for key, value in summand.inputs.data.items()}
        for value in data.values():
            value[changed] = value[rng.integers(summand.n_rows, size=changed.sum())]
        after = Interpreter(givens | data)(summand.tensor)
        if not np.allclose(after[~changed], before[~changed], rtol=1e-12, atol=0):
            raise ValueError(
                f"In {summand.name!r}, a row depends on other rows of an input that base "
                "replaces, as after centring. An atom is a single row: transform the data "
                "before the model."
            )
