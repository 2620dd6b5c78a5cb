"""Schemes that put a series of random jumps on independent atoms from Gₙ."""

from abc import abstractmethod

import numpy as np

from pymc_lossbayes.dirichlet.scheme import Scheme, pad
from pymc_lossbayes.dirichlet.sticks import breaks_needed

#: The expected share of the mass that is cut off. The variance grows by about twice as much.
LEFTOVER = 1e-4


class Series(Scheme):
    """The first ``truncation`` jumps of a series, renormalised and added up by row."""

    @abstractmethod
    def _jumps(self, rng: np.random.Generator) -> np.ndarray:
        """The jumps of one draw, on any scale."""

    def _default_truncation(self) -> int:
        return breaks_needed(self.concentration, LEFTOVER)

    def _draw(self, rng: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray]:
        n_rows = self.units.n_rows
        edges = np.cumsum(self.units.frequencies)
        rows, atoms = np.empty((size, n_rows)), []
        # One draw at a time, since the series is many times longer than the data.
        for row in rows:
            jumps = self._jumps(rng)
            jumps *= 1 / jumps.sum()
            # Rows lie end to end on a line, each as long as its frequency; the base is beyond them.
            spots = rng.uniform(0, edges[-1] + self.alpha, self._length)
            if self.units.each_once:
                picks = spots.astype(np.intp)
            else:
                picks = edges.searchsorted(spots, side="right")
            row[:] = np.bincount(picks, jumps, minlength=n_rows)[:n_rows]
            atoms.append(jumps[picks >= n_rows])
        return rows, pad(atoms)
