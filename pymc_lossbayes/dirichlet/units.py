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

    @cached_property
    def stratum_sizes(self) -> np.ndarray:
        """The number of units in each stratum, with a row counted as often as it was observed."""
        return np.bincount(self.unit_strata, self.counts)

    def draw_masses(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Gamma variables, one for each unit: a Dirichlet draw before it is normalised."""
        shape = (size, len(self.counts))
        if self.strata is not None:
            return self._stratified_masses(rng, size)
        if self.each_once:
            return rng.standard_exponential(shape)
        return rng.standard_gamma(self.counts, shape)

    def _stratified_masses(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Among m units, shapes of (m − 2)/m give the design's variance.

        Shapes of 1 would give (m − 1)/(m + 1) of it. At m = 2, one unit gets all the mass.
        """
        m = self.stratum_sizes[self.unit_strata]
        shapes = self.counts * np.maximum(1 - 2 / np.maximum(m, 1), 1e-12)
        masses = rng.standard_gamma(shapes, (size, len(shapes)))
        # Near m = 2 they all underflow, but Gamma(a) is Gamma(a + 1) · exp(−E/a).
        if len(few := np.flatnonzero((m < 3) & (self.counts > 0))):
            logs = np.log(rng.standard_gamma(shapes[few] + 1, (size, len(few))))
            logs -= rng.standard_exponential(logs.shape) / shapes[few]
            peaks = np.full((len(self.stratum_sizes), size), -np.inf)
            np.maximum.at(peaks, self.unit_strata[few], logs.T)
            masses[:, few] = np.exp(logs - peaks[self.unit_strata[few]].T)
        return masses

    def resample(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """The rows' weights in bootstrap resamples of the units.

        A stratum of m units draws m − 1, which gives the design's variance (Rao and Wu 1988).
        """
        masses = np.zeros((size, len(self.counts)))
        for stratum in np.flatnonzero(self.stratum_sizes):
            members = np.flatnonzero(self.unit_strata == stratum)
            total = self.counts[members].sum()
            drawn = max(1, round(total) - (self.strata is not None))
            masses[:, members] = rng.multinomial(drawn, self.counts[members] / total, size)
        return self.spread(masses)

    def spread(self, masses: np.ndarray) -> np.ndarray:
        """Turn masses (draw, unit), which it may overwrite, into row weights that sum to 1."""
        if self.strata is not None:
            drawn = (self._sum_strata @ masses.T).T
            scale = self.stratum_sizes / np.where(drawn > 0, drawn, 1)
            masses *= scale.take(self.unit_strata, axis=1)
        if self.cluster is not None:
            masses = masses.take(self.cluster, axis=1)
            masses *= self.frequencies
        masses *= 1 / masses.sum(axis=1, keepdims=True)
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
            The gradient of each row's loss, without its frequency weight. The scores are centred,
            as the draws' weights have a fixed sum. With strata, the units' scores are centred in
            each, and a stratum of m units gets the factor m/(m − 1).
        """
        frequencies = self.frequencies[:, None]
        scores = np.where(frequencies > 0, scores, 0.0)
        scores -= self.mean_weights @ scores
        if self.cluster is not None:
            scores = _summing_matrix(self.cluster) @ (frequencies * scores)
        counts = self.counts[:, None]
        if self.strata is not None:
            m = self.stratum_sizes[self.unit_strata, None]
            scores -= (self._sum_strata @ (counts * scores))[self.unit_strata] / np.maximum(m, 1)
            counts = counts * m / np.where(m > 1, m - 1, 1)
        return scores.T @ (counts * scores)

    @cached_property
    def _sum_strata(self) -> "scipy.sparse.csr_array":
        return _summing_matrix(self.unit_strata)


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
    sizes = units.stratum_sizes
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
