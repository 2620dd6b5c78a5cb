"""The arguments of a loss term, converted and checked."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_lossbayes._checks import finite_array, listing, rows_where
from pymc_lossbayes._compat import uses_minibatch
from pymc_lossbayes.graph.interpreter import Interpreter

# What the ready-made losses demand of observed values; with others, they have no minimum.
DOMAINS: dict[str, tuple[Callable[[NDArray], NDArray], str]] = {
    "logistic": (lambda y: (y >= 0) & (y <= 1), "labels of 0 or 1, or shares between them"),
    "hinge": (lambda y: (y == 0) | (y == 1), "labels of 0 or 1"),
    "poisson": (lambda y: y >= 0, "counts, which are not negative"),
}


def as_tensor(name: str, values: Any, *, keep_integers: bool = False) -> TensorVariable:
    """Data or a variable as a tensor, in double precision."""
    if isinstance(values, list | tuple) and any(isinstance(item, Variable) for item in values):
        values = pt.stack(values)
    if isinstance(values, Variable):
        if uses_minibatch([values]):
            raise ValueError(f"{name} uses a minibatch or total_size. Pass all the data.")
        return values if keep_integers else pt.cast(values, "float64")
    array = finite_array(name, values)
    if keep_integers and np.asarray(values).dtype.kind in "iu":
        return pt.constant(np.array(values, np.int64))
    return pt.constant(array)


def check_data(name: str, observed: NDArray, weights: NDArray, domain: str | None) -> None:
    """Refuse observed values or frequency weights that leave the loss without a meaning."""
    observed = finite_array(f"observed of {name!r}", observed)
    if observed.ndim == 0 or observed.size == 0:
        raise ValueError(
            f"observed of {name!r} has no rows: its shape is {observed.shape}. "
            "Pass an array with one row per observation."
        )
    if domain is not None and not (valid := DOMAINS[domain][0](observed)).all():
        raise ValueError(
            f"The {domain} loss of {name!r} needs {DOMAINS[domain][1]}, but observed is "
            f"{observed[~valid][0]:g} in {rows_where(observed == observed[~valid][0])}. Recode it."
        )
    weights = finite_array(f"weights of {name!r}", weights)
    if weights.ndim and weights.shape != observed.shape[:1]:
        raise ValueError(
            f"weights of {name!r} has shape {weights.shape}, but observed has {len(observed)} "
            "rows. Give one weight per row."
        )
    if (weights < 0).any() or not weights.any():
        cause = f"is negative in {rows_where(weights < 0)}" if weights.any() else "is 0 everywhere"
        raise ValueError(f"weights of {name!r} {cause}. A weight counts how often a row occurs.")


def check_names(model: pm.Model, name: str, dims: tuple, shape: tuple[int, ...]) -> None:
    """Refuse now what PyMC would refuse only after η had been added to the model."""
    for taken in (model.name_for(name), model.name_for(f"{name}_eta")):
        if taken in model.named_vars or taken in model.coords:
            raise ValueError(f"The model already uses the name {taken!r}. Rename {name!r}.")
    if len(dims) > len(shape):
        raise ValueError(f"{name!r} has dims {dims}, but observed has shape {shape}.")
    for dim, size in zip(dims, shape, strict=False):
        if dim is not None and dim not in model.dim_lengths:
            raise ValueError(f"{name!r} has the unknown dim {dim!r}. Add it to the model's coords.")
        if dim is not None and (length := Interpreter()(model.dim_lengths[dim])) != size:
            raise ValueError(
                f"The dim {dim!r} has length {length}, but observed of {name!r} has shape {shape}."
            )


def row_losses(
    name: str,
    loss: Callable[..., TensorVariable],
    observed: TensorVariable,
    arguments: list[TensorVariable],
    evaluate: Interpreter,
) -> TensorVariable:
    """Call the loss, and see that it gives one value, or one array, for each row."""
    shapes = [np.shape(evaluate(item)) for item in (observed, *arguments)]
    n_rows = shapes[0][0]
    given = f"observed has shape {shapes[0]} and the other arguments {listing(shapes[1:])}"
    try:
        rows = pt.as_tensor(loss(observed, *arguments))
        # Caught before it is evaluated: n × n values may not fit in memory.
        crossed = n_rows > 1 and rows.ndim > 1 and {(n_rows,), (n_rows, 1)} <= set(shapes)
        shape = (n_rows, n_rows) if crossed else np.shape(evaluate(rows))
    except ValueError as error:
        raise ValueError(f"The loss of {name!r} fails where {given}: {error}") from error
    if crossed:
        raise ValueError(
            f"The loss of {name!r} would pair every row with every other, since {given}. "
            "Flatten the column, for example with .ravel()."
        )
    if shape[:1] != (n_rows,):
        raise ValueError(
            f"The loss of {name!r} must return one value per row, {n_rows} in all, but returns "
            f"shape {shape}. Do not sum or average over the rows, and keep them on the first axis."
        )
    return pt.cast(rows, "float64")
