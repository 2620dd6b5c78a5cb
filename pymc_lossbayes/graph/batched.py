"""Evaluate graphs at many values of their inputs."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.scan.op import Scan

from pymc_lossbayes.graph.interpreter import Interpreter, is_random
from pymc_lossbayes.graph.rebuild import comes_from, descendants, rebuild, sets_shape, stabilised

#: The most entries of intermediate arrays to hold at once.
MAX_ENTRIES = 2**23


def evaluate_draws(
    outputs: Sequence[Variable],
    draws: Mapping[Variable, NDArray],
    givens: Mapping[Variable, Any] | None = None,
    rng: np.random.Generator | None = None,
) -> list[NDArray]:
    """The outputs for each draw of some inputs. Draws are the first axis, going in and out.

    What overflows as it is written is computed again in PyTensor's stable form.
    """
    results = _as_written(outputs, draws, givens, rng)
    for at, output in enumerate(outputs):
        if output in draws or not output.dtype.startswith("float"):
            continue
        if np.isfinite(results[at]).all() or any(map(is_random, ancestors([output], draws))):
            continue
        inputs = {key: key.type() for key in [*draws, *(givens or {})]}
        (stable,) = _as_written(
            stabilised(rebuild([output], inputs)),
            {inputs[key]: values for key, values in draws.items()},
            {inputs[key]: value for key, value in (givens or {}).items()},
        )
        results[at] = np.where(np.isfinite(results[at]), results[at], stable)
    return results


def _as_written(
    outputs: Sequence[Variable],
    draws: Mapping[Variable, NDArray],
    givens: Mapping[Variable, Any] | None,
    rng: np.random.Generator | None = None,
) -> list[NDArray]:
    # Draws in double precision stay so, whatever floatX is: their differences may be slopes.
    if wide := {
        key: key.type.clone(dtype="float64")()
        for key, values in draws.items()
        if key.dtype == "float32" and values.dtype == np.float64
    }:
        outputs, draws = rebuild(outputs, wide), {wide.get(key, key): draws[key] for key in draws}
    size, givens = len(next(iter(draws.values()))), dict(givens or {})
    computed = [item for item in dict.fromkeys(outputs) if item not in draws]

    def at(draw: int) -> Interpreter:
        return Interpreter(givens | {key: value[draw] for key, value in draws.items()}, rng)

    first = at(0)
    results = {item: np.empty((size, *np.shape(first(item))), item.dtype) for item in computed}
    answer = [results[item] if item in results else draws[item] for item in outputs]
    if not computed:
        return answer
    if not _must_take_turns(computed, draws):
        step = max(1, MAX_ENTRIES // sum(np.size(value) for value in first.values.values()))
        # PyTensor cannot vectorize sparse matrices, ifelse and some kinds of indexing.
        with suppress(NotImplementedError, TypeError):
            _fill_in_chunks(results, draws, givens, step)
            return answer
    for draw in range(size):
        evaluate = at(draw)
        for item, values in results.items():
            values[draw] = evaluate(item)
    return answer


def _must_take_turns(outputs: Sequence[Variable], inputs: Collection[Variable]) -> bool:
    """Whether each draw has random numbers, shapes or a loop of its own."""
    varying = descendants(outputs, inputs)
    return any(
        is_random(item)
        or sets_shape(item.owner, varying)
        or (item in varying and comes_from(item, Scan))
        for item in ancestors(outputs, blockers=inputs)
        if item.owner and item not in inputs
    )


def _fill_in_chunks(
    results: Mapping[Variable, NDArray],
    draws: Mapping[Variable, NDArray],
    givens: dict[Variable, Any],
    step: int,
) -> None:
    inputs = {key: pt.tensor(dtype=key.dtype, shape=(None, *key.type.shape)) for key in draws}
    batched = vectorize_graph(list(results), inputs)
    for start in range(0, len(next(iter(draws.values()))), step):
        chunk = slice(start, start + step)
        evaluate = Interpreter(givens | {inputs[key]: draws[key][chunk] for key in draws})
        for values, graph in zip(results.values(), batched, strict=True):
            values[chunk] = evaluate(graph)
