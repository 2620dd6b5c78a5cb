"""Folds that keep dependent rows together."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from pymc_lossbayes.causal.tables.study import Study
from pymc_lossbayes.dirichlet.labels import encode


class Folds:
    """Deals a study's rows to some folds at random."""

    def __init__(self, study: Study, count: int) -> None:
        self.count = count
        self._treatment = study.treatment
        n_rows = len(study.treatment)
        self._units = encode("cluster", study.groups.get("cluster", np.arange(n_rows)), n_rows)[0]

    def deal(self, weights: NDArray, rng: np.random.Generator) -> NDArray:
        """Each row's fold. Whole clusters are dealt, one arm after the other."""
        units = self._units
        sizes = np.bincount(units)
        shares = np.bincount(units, self._treatment) / sizes
        idle = np.bincount(units, weights) == 0
        order = np.lexsort([rng.random(len(sizes)), shares, idle])
        return (np.argsort(order) % self.count)[units]


def held_out(folds: NDArray) -> Iterator[tuple[NDArray, NDArray]]:
    """The rows to fit, and the rows to predict, for each fold."""
    for fold in np.unique(folds):
        yield folds != fold, folds == fold
