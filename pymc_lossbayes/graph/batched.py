"""Evaluate graphs at many values of their inputs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors

from pymc_lossbayes.graph.interpreter import Interpreter, is_random

#: The most entries of intermediate arrays to hold at once.
MAX_ENTRIES = 2**23


def evaluate_draws(
    outputs: Sequence[Variable],
    draws: Mapping[Variable, NDArray],
    givens: Mapping[Variable, Any] | None = None,
    rng: np.random.Generator | None = None,
) -> list[NDArray]:
    """The outputs for each draw of some inputs. Draws are the first axis, going in and out."""
    size, givens = len(next(iter(draws.values()))), dict(givens or {})
    computed = [item for item in dict.fromkeys(outputs) if item not in draws]

    def at(draw: int) -> Interpreter:
        return Interpreter(givens | {key: value[draw] for key, value in draws.items()}, rng)

    first = at(0)
    results = {item: np.empty((size, *np.shape(first(item))), item.dtype) for item in computed}
    if any(is_random(item) and item not in draws for item in ancestors(computed, blockers=draws)):
        for draw in range(size):  # Each draw needs random numbers of its own.
            evaluate = at(draw)
            for item in computed:
                results[item][draw] = evaluate(item)
    elif computed:
        inputs = {key: pt.tensor(dtype=key.dtype, shape=(None, *key.type.shape)) for key in draws}
        batched = vectorize_graph(computed, inputs)
        step = max(1, MAX_ENTRIES // sum(np.size(value) for value in first.values.values()))
        for chunk in (slice(start, start + step) for start in range(0, size, step)):
            evaluate = Interpreter(givens | {inputs[key]: draws[key][chunk] for key in draws})
            for item, graph in zip(computed, batched, strict=True):
                results[item][chunk] = evaluate(graph)
    return [results[item] if item in results else draws[item] for item in outputs]
