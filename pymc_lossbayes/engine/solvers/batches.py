"""Validate the arrays passed to the compiled solvers, which do no bounds checking."""

import numpy as np
from numpy.typing import ArrayLike, NDArray


def per_draw(name: str, values: ArrayLike, draws: int, shape: tuple[int, ...]) -> NDArray:
    """Check an array, and give it a leading axis, of length one if the draws share it."""
    array = np.require(values, np.float64, ["C", "W"])
    if array.shape not in (shape, (draws, *shape)):
        raise ValueError(f"{name} must have shape {shape} or {(draws, *shape)}; got {array.shape}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinite values.")
    return array[None] if array.shape == shape else array


def regression_batch(
    design: ArrayLike, response: ArrayLike, weights: ArrayLike
) -> tuple[NDArray, NDArray, NDArray]:
    """Check the data of a batch of weighted regressions, and give each a leading axis."""
    weights = np.asarray(weights)
    design = np.asarray(design)
    if weights.ndim != 2 or design.ndim not in (2, 3):
        raise ValueError(
            "weights must have shape (draws, n) and design (n, p) or (draws, n, p); "
            f"got {weights.shape} and {design.shape}."
        )
    draws, n = weights.shape
    weights = per_draw("weights", weights, draws, (n,))
    if weights.min(initial=0.0) < 0:
        raise ValueError("weights must not be negative.")
    design = per_draw("design", design, draws, (n, design.shape[-1]))
    return design, per_draw("response", response, draws, (n,)), weights
