"""Sethuraman's stick-breaking construction of the posterior."""

import math

import numpy as np

from pymc_lossbayes.dirichlet.exact import Exact
from pymc_lossbayes.dirichlet.series import Series
from pymc_lossbayes.dirichlet.sticks import break_sticks, breaks_needed

#: Moving this share of the mass changes a fit by less than the solvers' tolerance.
NEGLIGIBLE = 1e-8


class StickBreaking(Series):
    """``truncation`` atoms from Gₙ, with sticks Beta(1, α + n), renormalised."""

    @property
    def inflation(self) -> float:
        # 1/E Σw² goes from (N + 1)/2 for a few nearly equal sticks to α + n + 1 for all of them.
        ratio = self._length / self.concentration
        effective_atoms = self.concentration * math.tanh(ratio / 2) + 1 - math.exp(-ratio) / 2
        return (self.concentration + 1) / effective_atoms

    def _draw(self, rng: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray]:
        if self._length < breaks_needed(self.concentration, NEGLIGIBLE):
            return super()._draw(rng, size)
        # Nothing that matters is cut off, and the sums by row of all the sticks are Dirichlet:
        # draw these n sums, and break only the base measure's sticks.
        n_atoms = self.alpha and 1 + breaks_needed(
            self.alpha, NEGLIGIBLE * self.concentration / self.alpha
        )
        return Exact(self.units, self.alpha, int(n_atoms))._draw(rng, size)

    def _jumps(self, rng: np.random.Generator) -> np.ndarray:
        return break_sticks(rng, self.concentration, (self._length + 1,))[:-1]
