"""Folds that keep dependent rows together."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from pymc_lossbayes.causal.tables.study import Study


class Folds:
    """Deals a study's rows to some folds at random."""

    def __init__(self, study: Study, count: int) -> None:
        self.count = count
        self._treatment = study.treatment
        units = study.units
        self._time = units.time
        self._clusters = [x for x in (units.cluster, *units.crossed) if x is not None]
        if not self._clusters and units.time is None:
            self._clusters = [np.arange(units.n_rows)]

    def deal(self, weights: NDArray, rng: np.random.Generator) -> NDArray:
        """(ways, rows): each row's fold, by each set of clusters and by time."""
        folds = [self._by_cluster(codes, weights, rng) for codes in self._clusters]
        if self._time is not None:
            # Unbroken runs of times, which start anywhere and wrap around.
            n_times = self._time.max() + 1
            folds.append((self._time + rng.integers(n_times)) % n_times * self.count // n_times)
        return np.array(folds)

    def _by_cluster(self, codes: NDArray, weights: NDArray, rng: np.random.Generator) -> NDArray:
        """Whole clusters are dealt, one arm after the other."""
        sizes = np.bincount(codes)
        shares = np.bincount(codes, self._treatment) / sizes
        idle = np.bincount(codes, weights) == 0
        order = np.lexsort([rng.random(len(sizes)), shares, idle])
        return (np.argsort(order) % self.count)[codes]


def held_out(folds: NDArray) -> Iterator[tuple[NDArray, NDArray]]:
    """For each cell of the folds, the rows that share no fold with it, and its own rows."""
    for cell in np.unique(folds, axis=1).T[:, :, None]:
        yield (folds != cell).all(axis=0), (folds == cell).all(axis=0)
