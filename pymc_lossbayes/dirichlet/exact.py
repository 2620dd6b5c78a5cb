"""Dirichlet weights on the rows, and one more that a draw from the prior spreads over its atoms."""

import numpy as np

from pymc_lossbayes.dirichlet.scheme import Scheme
from pymc_lossbayes.dirichlet.sticks import break_sticks, breaks_needed, last_atom_inflation

#: The expected share of all the mass that is left for the last atom.
LEFTOVER = 1e-5


class Exact(Scheme):
    """(w₁, …, wₙ, w₀) ~ Dirichlet(f₁, …, fₙ, α), with w₀ spread by a DP(α, G₀) draw.

    Only that draw is truncated, so ``truncation`` counts the atoms from the base measure.
    """

    @property
    def typical_atoms(self) -> int:
        return self._length

    @property
    def inflation(self) -> float:
        """An upper bound, reached when the base measure accounts for all of the variance."""
        return last_atom_inflation(self.alpha, self._length) if self.alpha else 1.0

    def _default_truncation(self) -> int:
        if self.alpha == 0:
            return 0
        # A wide base measure can dominate the variance with however small a share of the mass, so
        # the last atom never gets more than 1% of that share. The inflation stays under 1.001.
        return 1 + breaks_needed(self.alpha, min(LEFTOVER * self.concentration / self.alpha, 0.01))

    def _draw(self, rng: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray]:
        rows = self.units.draw_masses(rng, size)
        if self.alpha == 0:
            return self.units.spread(rows), np.empty((size, 0))
        base = rng.standard_gamma(self.alpha, (size, 1))
        scale = 1 / (rows.sum(axis=1, keepdims=True) + base)
        atoms = break_sticks(rng, self.alpha, (size, self._length))
        rows *= scale
        atoms *= base * scale
        return rows, atoms
