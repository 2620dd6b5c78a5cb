"""What every weight scheme offers, and the result of a draw."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from pymc_lossbayes.dirichlet.units import Units


class Weights(NamedTuple):
    """A chunk of random distributions. In each, ``rows`` and ``atoms`` together sum to 1.

    Attributes
    ----------
    rows : ndarray of shape (draws, n_rows)
        The weight of each data row.
    atoms : ndarray of shape (draws, m)
        The weight of each atom from the base measure, padded with zeros. m is 0 at α = 0.
    atom_rows : ndarray of shape (draws, m)
        The data row from which each atom takes the inputs that the base measure does not give.
    """

    rows: np.ndarray
    atoms: np.ndarray
    atom_rows: np.ndarray


class Scheme(ABC):
    """A way to draw from the posterior DP(α + n, Gₙ), where Gₙ = (αG₀ + Σ δᵢ)/(α + n).

    Attributes
    ----------
    truncation : int or None
        The number of atoms in a draw, or None if nothing is cut off.
    """

    #: The longest truncation at which a draw fits in memory.
    max_truncation = 20_000_000

    def __init__(self, units: Units, alpha: float, truncation: int | None) -> None:
        self.units = units
        self.alpha = alpha
        self.concentration = alpha + units.total
        self._length = self._default_truncation() if truncation is None else truncation

    @property
    def truncation(self) -> int | None:
        return self._length or None

    @property
    def typical_atoms(self) -> int:
        """About how many atoms from the base measure a draw has."""
        return math.ceil(self._length * self.alpha / self.concentration)

    @property
    @abstractmethod
    def inflation(self) -> float:
        """The factor by which the truncation multiplies the posterior variance."""

    def draw(self, rng: np.random.Generator, size: int) -> Weights:
        """Draw ``size`` distributions."""
        rows, atoms = self._draw(rng, size)
        if self.alpha > 0 and atoms.shape[1] == 0:
            atoms = np.zeros((size, 1))  # Spares callers the case of a base measure with no atoms.
        return Weights(rows, atoms, self.units.pick_rows(rng, atoms.shape))

    @abstractmethod
    def _default_truncation(self) -> int:
        """The shortest truncation that meets the scheme's tolerance."""

    @abstractmethod
    def _draw(self, rng: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The weights of the rows, and those of the base measure's atoms."""


def pad(draws: list[np.ndarray]) -> np.ndarray:
    """Stack vectors of unequal length, with zeros after the shorter ones."""
    padded = np.zeros((len(draws), max(map(len, draws), default=0)))
    for row, draw in zip(padded, draws, strict=True):
        row[: len(draw)] = draw
    return padded
