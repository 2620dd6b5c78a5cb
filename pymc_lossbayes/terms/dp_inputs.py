"""The arguments of a TruncatedDP, converted and checked."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_lossbayes._checks import finite_array, number
from pymc_lossbayes.graph.interpreter import Interpreter, is_random


def likely_values(alpha: Any) -> np.ndarray:
    """α itself or, if it is random, draws from its prior; none if that is improper."""
    if isinstance(alpha, float):
        return np.array([alpha])
    try:
        values = pm.draw(alpha, draws=400, random_seed=0, mode="FAST_COMPILE")
    except NotImplementedError:
        return np.empty(0)
    if (values < 0).any() or not values.any():
        raise ValueError(f"`alpha` must be positive, and {alpha} takes the value {values.min():g}.")
    return values[values > 0]


def checked_concentration(alpha: Any, model: pm.Model, has_data: bool) -> Any:
    """α as a float, or as the scalar variable that it is."""
    if isinstance(alpha, Constant):
        alpha = alpha.data
    if not isinstance(alpha, Variable):
        if number("alpha", alpha) == 0:
            raise ValueError(
                "`alpha` must be above 0 in a TruncatedDP. For the Bayesian bootstrap, call "
                "`sample_dp()` without one."
            )
        return float(alpha)
    if alpha.ndim != 0:
        raise ValueError(f"`alpha` must be a scalar, got shape {alpha.type.shape}.")
    if is_random(alpha) and alpha not in model.basic_RVs:
        raise TypeError('A random `alpha` needs a name in the model: pm.Gamma("alpha", 2, 1).')
    if has_data and any(map(is_random, ancestors([alpha]))):
        raise ValueError(
            "A random `alpha` does not combine with `data`: the conjugate posterior is that for a "
            "given α, and would not update it. Fix `alpha`."
        )
    return alpha


def checked_base(base: Any, model: pm.Model) -> TensorVariable:
    """G₀, which must be no variable of the model."""
    if not isinstance(base, Variable) or not is_random(base) or base in model.basic_RVs:
        raise TypeError(
            f"`base` must be an unnamed distribution, such as pm.Normal.dist(0, 1), got {base!r}."
        )
    return base


def atom_shape(base: TensorVariable) -> tuple[int, ...]:
    """The shape of one draw."""
    return np.shape(Interpreter()(base))


def checked_data(data: Any, base: TensorVariable) -> np.ndarray:
    """The rows, as integers if they and the atoms from `base` are whole."""
    if isinstance(data, Variable):
        raise TypeError("`data` must be an array of numbers, and not a variable such as pm.Data.")
    rows = finite_array("data", data)
    shape = atom_shape(base)
    if rows.ndim == 0 or rows.shape[1:] != shape:
        raise ValueError(
            f"Each row of `data` must have the shape of a draw from `base`, {shape}, and `data` "
            f"has shape {rows.shape}."
        )
    if len(rows) == 0:
        raise ValueError("`data` has no rows. Leave it out to get the prior.")
    return rows.astype(base.dtype) if "int" in base.dtype and (rows % 1 == 0).all() else rows


def checked_dims(
    dims: str | Sequence[str] | None, n_atoms: int, base: TensorVariable, model: pm.Model
) -> tuple[str, ...] | None:
    """The names of the axes of the atoms."""
    if dims is None:
        return None
    dims = (dims,) if isinstance(dims, str) else tuple(dims)
    shape = (n_atoms, *atom_shape(base))
    if len(dims) != len(shape):
        raise ValueError(f"`dims` must name each axis of the atoms' shape {shape}, got {dims}.")
    for dim, length in zip(dims, shape, strict=True):
        if dim in model.dim_lengths and (actual := Interpreter()(model.dim_lengths[dim])) != length:
            raise ValueError(
                f"Dimension {dim!r} has length {actual}, and the atoms have shape {shape}: one "
                "for each row of `data`, if any, and `truncation` more."
            )
    return dims
