"""Sticks with Beta(1, concentration) breaks, and the error of using finitely many."""

import math

import numpy as np

#: A truncation that multiplies the variance by more than this, the sd by 1.05, earns a warning.
MAX_INFLATION = 1.1


def break_sticks(
    rng: np.random.Generator, concentration: float, shape: tuple[int, ...]
) -> np.ndarray:
    """Stick-breaking weights along the last axis, whose last entry takes the rest."""
    # 1 − Beta(1, c) is exp(−E/c), so the lengths left are the exponential of a running sum.
    left = rng.standard_exponential(shape)
    left[..., 0] = 0
    np.cumsum(left, axis=-1, out=left)
    left /= -max(concentration, 1e-300)
    np.exp(left, out=left)
    left[..., :-1] -= left[..., 1:]
    return left


def breaks_needed(concentration: float, leftover: float) -> int:
    """The number of breaks k at which the expected rest, (c/(c + 1))ᵏ, falls to ``leftover``."""
    return max(0, math.ceil(-math.log(leftover) / math.log1p(1 / concentration)))


def last_atom_inflation(concentration: float, n_atoms: int) -> float:
    """The factor on the variance of F(A) when the last of ``n_atoms`` takes the rest."""
    # The variance is proportional to E Σw², which is 1/(c + 1) without truncation.
    return 1 + concentration * (concentration / (concentration + 2)) ** (n_atoms - 1)
