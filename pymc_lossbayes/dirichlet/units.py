"""The independent units of the data: rows or clusters, their counts, and their strata."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from pymc_lossbayes._checks import rows_where
from pymc_lossbayes.dirichlet.labels import encode


@dataclass(frozen=True, eq=False)
class Units:
    """What gets a random weight of its own: a cluster if there are clusters, else a row.

    Attributes
    ----------
    frequencies : ndarray of shape (n_rows,)
        How many times each row was observed.
    cluster, strata : ndarray of shape (n_rows,), or None
        Each row's code, from 0.
    """

    frequencies: np.ndarray
    cluster: np.ndarray | None
    strata: np.ndarray | None

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return len(self.frequencies)

    @cached_property
    def total(self) -> float:
        """The number of observations, Σf."""
        return float(self.frequencies.sum())

    @cached_property
    def mean_weights(self) -> np.ndarray:
        """The weights of the unweighted fit, f/Σf."""
        return self.frequencies / self.total

    @cached_property
    def counts(self) -> np.ndarray:
        """How many times each unit was observed: f for a row, and once for a cluster."""
        if self.cluster is None:
            return self.frequencies
        return (np.bincount(self.cluster, self.frequencies) > 0).astype(float)

    @cached_property
    def each_once(self) -> bool:
        """Whether every unit was observed exactly once."""
        return bool((self.counts == 1).all())

    @cached_property
    def unit_strata(self) -> np.ndarray:
        """Each unit's stratum; 0 throughout if there are none."""
        codes = np.zeros(len(self.counts), dtype=np.intp)
        if self.strata is not None:
            codes[slice(None) if self.cluster is None else self.cluster] = self.strata
        return codes

    def draw_masses(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Gamma(count) variables, one for each unit: a Dirichlet draw before it is normalised."""
        shape = (size, len(self.counts))
        if self.each_once:
            return rng.standard_exponential(shape)
        return rng.standard_gamma(self.counts, shape)

    def spread(self, masses: np.ndarray) -> np.ndarray:
        """Turn masses (draw, unit), which it may overwrite, into row weights that sum to 1."""
        if self.cluster is not None:
            masses = masses.take(self.cluster, axis=1)
            masses *= self.frequencies
        if self.strata is None:
            masses *= 1 / masses.sum(axis=1, keepdims=True)
            return masses
        shares = self._sum_strata @ self.mean_weights
        drawn = np.array([np.bincount(self.strata, draw) for draw in masses])
        masses *= (shares / np.where(shares > 0, drawn, 1)).take(self.strata, axis=1)
        return masses

    def pick_rows(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        """Random rows, in proportion to their frequencies."""
        if self.each_once or 0 in shape:
            return rng.integers(self.n_rows, size=shape)
        return rng.choice(self.n_rows, size=shape, p=self.mean_weights)

    def score_covariance(self, scores: np.ndarray) -> np.ndarray:
        """The meat of the HC0 sandwich: the covariance of Σ fᵢ sᵢ.

        Parameters
        ----------
        scores : ndarray of shape (n_rows, p)
            The gradient of each row's loss, without its frequency weight. The scores are centred
            within each stratum, or overall, as the draws' weights have a fixed sum there.
        """
        frequencies = self.frequencies[:, None]
        scores = np.where(frequencies > 0, scores, 0.0)
        if self.strata is None:
            scores -= self.mean_weights @ scores
        else:
            sizes = (self._sum_strata @ frequencies)[self.strata]
            sums = (self._sum_strata @ (frequencies * scores))[self.strata]
            scores -= sums / np.where(sizes > 0, sizes, 1)
        if self.cluster is None:
            return scores.T @ (frequencies * scores)
        sums = _summing_matrix(self.cluster) @ (frequencies * scores)
        return sums.T @ sums

    @cached_property
    def _sum_strata(self) -> "scipy.sparse.csr_array":
        assert self.strata is not None
        return _summing_matrix(self.strata)


def make_units(
    n_rows: int, *, frequencies: Any = None, cluster: Any = None, strata: Any = None
) -> Units:
    """Check frequency weights and labels, one of each for every row, and bundle them."""
    frequencies = _checked_frequencies(frequencies, n_rows)
    cluster_codes, clusters = (None, []) if cluster is None else encode("cluster", cluster, n_rows)
    strata_codes, levels = (None, []) if strata is None else encode("strata", strata, n_rows)
    units = Units(frequencies, cluster_codes, strata_codes)
    if cluster_codes is not None and units.counts.sum() < 2:
        raise ValueError(
            "`cluster` puts all observations in a single cluster, which leaves no variation to "
            "measure. It needs two clusters at the least, and dozens for reliable intervals."
        )
    if strata_codes is None:
        return units
    if cluster_codes is not None:
        strays = units.unit_strata[cluster_codes] != strata_codes
        if strays.any():
            code = cluster_codes[strays][0]
            raise ValueError(
                f"Cluster {clusters[code]!r} ({rows_where(cluster_codes == code)}) spans "
                "several `strata`. Each cluster must lie within one stratum: if the labels in "
                "`cluster` start again in each stratum, make them unique."
            )
    sizes = np.bincount(units.unit_strata, units.counts)
    if (lonely := (sizes > 0) & (sizes <= 1)).any():
        code = lonely.argmax()
        raise ValueError(
            f"Stratum {levels[code]!r} of `strata` ({rows_where(strata_codes == code)}) has "
            f"only one {'observation' if cluster is None else 'cluster'}, so its variation cannot "
            "be measured. Merge it with a similar stratum."
        )
    return units


def _checked_frequencies(frequencies: Any, n_rows: int) -> np.ndarray:
    if n_rows < 1:
        raise ValueError("The data have no rows.")
    if frequencies is None:
        return np.ones(n_rows)
    values = np.array(frequencies, dtype=float)
    if values.shape != (n_rows,):
        raise ValueError(
            f"`weights` needs one value for each of the {n_rows} rows, got shape {values.shape}."
        )
    invalid = ~np.isfinite(values) | (values < 0)
    if invalid.any():
        raise ValueError(f"`weights` is negative or not finite in {rows_where(invalid)}.")
    if values.sum() < 1 - 1e-9:
        raise ValueError(
            f"`weights` sum to {values.sum():.3g}, which is less than one observation. They are "
            "frequency weights: scale them so that they sum to the sample size."
        )
    return values


def _summing_matrix(codes: np.ndarray) -> "scipy.sparse.csr_array":
    """The matrix that adds up the rows that share a code."""
    return scipy.sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
