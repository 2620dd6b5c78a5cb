"""Blackwell and MacQueen's urn, with the counts drawn at once and not ball by ball."""

import math

import numpy as np

from pymc_lossbayes.dirichlet.scheme import Scheme, pad

#: The default truncation inflates the variance by this share.
EXCESS_VARIANCE = 1e-3


class PolyaUrn(Scheme):
    """``truncation`` sequential draws from the predictive distribution, equally weighted."""

    max_truncation = 10**15  # Only counts are held, and float64 holds these exactly.

    @property
    def typical_atoms(self) -> int:
        return math.ceil(self.alpha * math.log1p(self._length / self.concentration))

    @property
    def inflation(self) -> float:
        return 1 + self.concentration / self._length

    def _default_truncation(self) -> int:
        return math.ceil(self.concentration / EXCESS_VARIANCE)

    def _draw(self, rng: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray]:
        from_base, atoms = np.zeros(size, dtype=np.int64), np.empty((size, 0))
        if self.alpha > 0:
            from_base = rng.binomial(self._length, rng.beta(self.alpha, self.units.total, size))
            atoms = self._count_atoms(rng, from_base)
        rows = self._count_rows(rng, self._length - from_base)
        return rows / self._length, atoms / self._length

    def _count_rows(self, rng: np.random.Generator, balls: np.ndarray) -> np.ndarray:
        """How many of each draw's ``balls`` repeat each row: Dirichlet-multinomial counts."""
        units = self.units
        if not units.each_once:
            return rng.multinomial(balls, units.spread(units.draw_masses(rng, len(balls))))
        # All splits are then equally likely: put n − 1 bars among the balls, which is faster.
        places = balls + units.n_rows - 1
        bars = np.empty((len(balls), units.n_rows - 1), dtype=np.int64)
        for draw, n_places in zip(bars, places.tolist(), strict=True):
            draw[:] = rng.choice(n_places, len(draw), replace=False, shuffle=False)
        bars.sort(axis=1)
        return np.diff(bars, prepend=-1, append=places[:, None]) - 1

    def _count_atoms(self, rng: np.random.Generator, balls: np.ndarray) -> np.ndarray:
        """How many of each draw's ``balls`` share each new atom.

        The balls fall uniformly on (0, 1), and share an atom if they fall on the same stick. In
        −log x the breaks are a Poisson process of rate α, and none beyond the lowest ball matters.
        """
        others = np.maximum(balls - 1, 0)
        depth = -np.log(rng.beta(1, others + 1))[:, None]
        n_breaks = rng.poisson(self.alpha * depth)
        breaks = rng.random((len(balls), n_breaks.max(initial=0)))
        breaks[np.arange(breaks.shape[1]) >= n_breaks] = 0
        breaks.sort(axis=1)
        sticks = np.diff(-np.exp(-depth * breaks), prepend=-1, append=-np.exp(-depth))
        counts = rng.multinomial(others, sticks / sticks.sum(axis=1, keepdims=True))
        counts[:, -1] += balls > 0
        return pad([draw[draw > 0] for draw in counts])
