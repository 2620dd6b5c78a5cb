"""Each unit's share of the Hessian, and what the shares say of an interval.

After Hansen, "Jackknife standard errors for clustered regression". In coordinates where the Hessian
is the identity, A_g is the share of unit g, and c is the direction of a parameter. In the linear
model with these shares, the jackknife's variance is a quadratic form in the noise, whose matrix has
the spectrum of ::

    B_gh = 1[g = h] v_gᵀA_g v_g − (A_g v_g)ᵀ(A_h v_h),    v_g = (1 − A_g)⁺ c.

Its mean is a² = tr(B)/cᵀc times the true variance, and it has K = tr(B)²/tr(B²) degrees of freedom.
With sampling weights or a prior, the scores' covariance C = Σ ω_g A_g is not the identity, where
ω_g is a unit's mean sampling weight. Then, with q_g = A_g v_g, ::

    B_gh = 1[g = h] ω_g v_gᵀq_g − (ω_g + ω_h) q_gᵀq_h + q_gᵀC q_h.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_lossbayes.weights.units import Units, summing_matrix

#: A share above this is the whole of some direction.
WHOLE = 1 - 1e-7
#: A parameter rests on one unit if more than this share of its variance lies in such directions.
MAX_OWNED = 0.05
#: tr(B²) is exact where K is below so many, for up to so many operations in all.
FEW_DEGREES, MAX_OPERATIONS = 100, 5e8


class Reliability(NamedTuple):
    """How well the variances of some estimates can be measured."""

    #: K, the effective degrees of freedom.
    degrees: NDArray
    #: The expected variance of the jackknife (a²) and of plain draws, relative to the true one.
    jackknife_bias: NDArray
    plain_bias: NDArray
    #: Whether a single unit determines the estimate, so that its variance cannot be measured.
    rests_on_one_unit: NDArray

    def take(self, chosen: slice) -> "Reliability":
        """Return the values of some estimates."""
        return Reliability(*(values[chosen] for values in self))

    def put(self, chosen: NDArray, other: "Reliability") -> None:
        """Replace the values of some estimates."""
        for values, new in zip(self, other, strict=True):
            values[chosen] = new

    @classmethod
    def of_equal_units(cls, units: Units, size: int) -> "Reliability":
        """That of a mean of equal units, for when nothing else is known."""
        count = max(units.counts.sum(), 2)
        degrees = max(count - units.n_strata, 1)
        is_plain = units.strata is None
        values = degrees, (count / (count - 1)) ** is_plain, ((count - 1) / (count + 1)) ** is_plain
        return cls(*np.outer(values, np.ones(size)), np.zeros(size, bool))  # type: ignore[call-arg]

    @classmethod
    def of_means(cls, units: Units, moves: NDArray) -> tuple[NDArray, "Reliability"]:
        """Return the variance and reliability of weighted means, given how each row moves them."""
        rows = (moves * np.reshape(units.row_scale, (-1, 1))) ** 2
        variance = units.frequencies @ rows
        rows /= np.where(variance > 0, variance, 1.0)
        pooled = fourth = units.frequencies @ rows**2
        if units.cluster is not None:
            pooled = (
                (summing_matrix(units.cluster) @ (units.frequencies[:, None] * rows)) ** 2
            ).sum(0)
        found = cls.of_equal_units(units, len(variance))
        # A normal deviation's fourth power is on average three times its squared variance.
        count = 1 / np.maximum(pooled - 2 * fourth / 3, np.maximum(pooled / 3, 1e-12))
        found.degrees[:] = (count - 1).clip(1, found.degrees)
        return variance, found

    @classmethod
    def pooled(cls, variances: Sequence[NDArray], parts: Sequence["Reliability"]) -> "Reliability":
        """Combine the parts of some sums, each weighted by its variance."""
        weights = np.array(variances) + 1e-300
        weights /= weights.sum(axis=0)
        degrees, jackknife, plain, decided = np.swapaxes(parts, 0, 1)
        return cls(
            1 / (weights / degrees).sum(axis=0),
            (weights * jackknife).sum(axis=0),
            (weights * plain).sum(axis=0),
            (weights * decided).sum(axis=0) > 0.5,
        )


class Shares:
    """Each A_g as Σ f fᵀ over orthogonal roots f, whose squared lengths λ are its eigenvalues.

    Parameters
    ----------
    roots : ndarray of shape (n_rows, k, p)
        The curvature of one observation of each row is ``rootsᵀ roots``, before its weight.
    retained : ndarray, optional
        For each unit, the share of its score's variance that eliminated effects leave. Without the
        unit they are fitted again, so its A_g is larger by that factor.
    inner_weights : ndarray, optional
        Weights that the roots hold already. They count in ω as sampling weights do.

    Attributes
    ----------
    largest : ndarray
        Each unit's largest eigenvalue.
    """

    def __init__(
        self,
        roots: NDArray,
        units: Units,
        retained: NDArray | None = None,
        inner_weights: NDArray | None = None,
    ) -> None:
        self._units = units
        self._retained = np.ones(len(units.counts)) if retained is None else retained
        codes = np.arange(units.n_rows) if units.cluster is None else units.cluster
        roots = roots * np.sqrt(units.root_weights / self._retained[codes])[:, None, None]
        self._roots, self._owners = _orthogonal_roots(roots, codes)
        self._firsts = np.flatnonzero(np.diff(self._owners, prepend=-1))
        self._values = np.einsum("ij,ij->i", self._roots, self._roots)
        self._is_whole = self._values > WHOLE
        self.largest = np.maximum.reduceat(self._values, self._firsts)
        #: How often each unit is repeated.
        self._repeats = np.maximum(units.counts, 1)
        self._omega = np.ones(len(self._firsts))
        if units.sampling_weights is not None or inner_weights is not None:
            scale = units.row_scale * (1.0 if inner_weights is None else inner_weights)
            sizes = np.einsum("ijk,ijk->i", roots, roots) + 1e-300
            self._omega = np.bincount(codes, sizes * scale) / np.bincount(codes, sizes)

    def inflated(self, moves: NDArray) -> NDArray:
        """(1 − A_g)⁺ times each unit's own row of `moves`."""
        along = np.einsum("ij,ij->i", self._roots, moves[self._owners])
        along /= np.where(self._is_whole, -1, 1 - self._values)
        return (moves + self._by_unit(along[:, None] * self._roots)) / self._retained[:, None]

    def owned(self, directions: NDArray) -> NDArray:
        """How much of each direction lies where a single unit has all of the curvature."""
        inside = ((self._roots[self._is_whole] @ directions.T) ** 2).sum(axis=0)
        return inside / np.maximum((directions**2).sum(axis=1), 1e-300)

    def without_owned(self, directions: NDArray) -> NDArray:
        """Remove from each direction the part in which a single unit has all of the curvature."""
        whole = self._roots[self._is_whole]
        return directions - directions @ whole.T @ whole

    def reliability(self, directions: NDArray) -> Reliability:
        """For each row c of `directions`."""
        roots = self._roots
        omega = self._omega[self._owners]
        repeats = self._repeats[self._owners]
        retained = self._retained[self._owners]
        noise = roots.T * (omega * repeats * retained) @ roots
        variance = np.einsum("ij,ij->i", directions @ noise, directions)
        # The share of its noise that a root's residual keeps: 1 − λ, if C is the identity.
        kept = omega * (1 - 2 * self._values) + np.einsum("ij,ij->i", roots @ noise, roots)
        kept = np.where(self._is_whole, 0.0, kept.clip(min=0))
        along = roots @ directions.T
        # With eliminated effects this is the sandwich's share. The draws keep a little more.
        plain = (repeats * retained**2 * kept * damping(self._values, self._units)) @ along**2
        along /= np.where(self._is_whole, np.inf, 1 - self._values)[:, None]
        outer = self._by_unit(along**2 * omega[:, None])
        diagonal = self._by_unit(along**2 * kept[:, None])
        trace = self._repeats @ diagonal
        # Exact among equal units, where B is a multiple of a projection.
        square = self._repeats @ (outer * diagonal)
        few = np.flatnonzero(trace**2 < FEW_DEGREES * square)
        if len(few) * roots.size * min(len(outer), len(noise)) <= MAX_OPERATIONS:
            for at in few:
                trace[at], square[at] = self._traces(along[:, at], outer[:, at], noise)

        result = Reliability.of_equal_units(self._units, len(directions))
        result.rests_on_one_unit[:] = self.owned(directions) > MAX_OWNED
        seen = (trace > 1e-9 * (directions**2).sum(axis=1)) & (square > 0)
        degrees = trace[seen] ** 2 / square[seen]
        plain = plain[seen] / variance[seen]
        if self._units.strata is None:
            result.jackknife_bias[seen] = trace[seen] / variance[seen]
        else:
            # The weights and the jackknife within strata already make up for each stratum's mean.
            count = self._units.counts.sum()
            degrees *= (count - self._units.n_strata) / (count - 1)
            plain = np.minimum(plain * (count + 1) / (count - 1), 1)
        result.degrees[seen] = degrees.clip(1, result.degrees[seen])
        result.plain_bias[seen] = plain
        return result

    def observed_ratio(self, directions: NDArray, scores: NDArray) -> NDArray:
        """The plain draws' variance over the jackknife's, from the units' own scores."""
        # A unit's own effect has no score, so the whole share there damps nothing.
        shares = np.maximum.reduceat(self._values * ~self._is_whole, self._firsts)
        plain = (self._units.counts * damping(shares, self._units)) @ (scores @ directions.T) ** 2
        jackknife = self._units.counts @ (self.inflated(scores) @ directions.T) ** 2
        return (plain + 1e-300) / (jackknife + 1e-300)

    def _traces(self, along: NDArray, outer: NDArray, noise: NDArray) -> tuple[float, float]:
        """tr(B) and tr(B²), where B = diag(outer) − Q Tᵀ − T Qᵀ."""
        q = self._by_unit(along[:, None] * self._roots) * np.sqrt(self._repeats)[:, None]
        t = self._omega[:, None] * q - q @ noise / 2
        inner = np.einsum("ij,ij->i", q, t)
        left, right = (q @ t.T, t @ q.T) if len(q) < q.shape[1] else (q.T @ q, t.T @ t)
        if len(q) < q.shape[1]:
            crossed = ((left + right) ** 2).sum()
        else:
            mixed = q.T @ t
            crossed = 2 * (left * right).sum() + 2 * (mixed * mixed.T).sum()
        trace = self._repeats @ outer - 2 * inner.sum()
        return trace, self._repeats @ outer**2 - 4 * outer @ inner + crossed

    def _by_unit(self, values: NDArray) -> NDArray:
        return values if len(values) == len(self._firsts) else np.add.reduceat(values, self._firsts)


def damping(share: NDArray, units: Units) -> NDArray:
    """A unit's weight moves the fit by less than its score says, as it adds curvature too."""
    # Fitted to simulations: among rows, the weights of the others make up for some of it.
    return 1 / (1 + share * ((1 - share) ** 2 if units.cluster is None else 1))


def _orthogonal_roots(roots: NDArray, codes: NDArray) -> tuple[NDArray, NDArray]:
    """At most p orthogonal roots for each unit, in the units' order, and the unit of each."""
    width = roots.shape[2]
    order = np.argsort(codes, kind="stable")
    sizes = np.bincount(codes)
    firsts = np.cumsum(sizes) - sizes
    found, owners = [], []
    for size in np.unique(sizes):
        units = np.flatnonzero(sizes == size)
        block = roots[order[firsts[units, None] + np.arange(size)]].reshape(len(units), -1, width)
        if block.shape[1] > width:
            values, vectors = np.linalg.eigh(block.swapaxes(1, 2) @ block)
            block = vectors.swapaxes(1, 2) * np.sqrt(values.clip(min=0))[..., None]
        elif block.shape[1] > 1:
            block = np.linalg.eigh(block @ block.swapaxes(1, 2))[1].swapaxes(1, 2) @ block
        found.append(block.reshape(-1, width))
        owners.append(units.repeat(block.shape[1]))
    order = np.argsort(np.concatenate(owners), kind="stable")
    return np.concatenate(found)[order], np.concatenate(owners)[order]
