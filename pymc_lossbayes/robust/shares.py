"""What the units' scores and the prior each add to the covariance, on whitened axes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_lossbayes.inference.diagnostics import autocorrelations
from pymc_lossbayes.inference.influence import Influence
from pymc_lossbayes.inference.linear import crossed
from pymc_lossbayes.robust import covariance
from pymc_lossbayes.robust.likelihood import Likelihood
from pymc_lossbayes.robust.posterior import Points
from pymc_lossbayes.weights import Units

#: Scores are averages over this many draws at the least, or so many for each axis.
MIN_DRAWS = 200
DRAWS_EACH = 20
#: Small data get more draws, up to this many entries of draws × rows.
CHEAP_ENTRIES = 2**20
#: While Monte Carlo error adds more than this to the scores' mean square, more draws are taken.
LITTLE_NOISE = 0.1
#: A row that decides a parameter alone has a leverage of 1, and a score of 0.
MAX_LEVERAGE = 0.95


class Axes(NamedTuple):
    """Uncorrelated combinations of θ, each with a posterior variance of 1."""

    #: (draws, axes)
    draws: NDArray
    #: For each continuous input, (axes, ...): its regression on them.
    loadings: Points


class Precisions(NamedTuple):
    """Matrices on whitened axes. If the model is right, `meat` is `data`."""

    #: The covariance of the sum of the units' scores.
    meat: NDArray
    #: The two parts of the posterior's precision, which sum to about 1.
    data: NDArray
    prior: NDArray
    #: What Monte Carlo error would have added to `meat`, as a share of it or of the precision.
    noise: float
    #: The units, with times cut into blocks.
    units: Units
    #: Whether some row decides a parameter alone.
    has_lone_row: bool
    #: Of the scores in row order, or 0 if it earns no warning.
    autocorrelation: float

    @property
    def robust(self) -> NDArray:
        """The robust covariance."""
        # The draws' covariance is in each matrix twice. The precision cancels its noise.
        whitener = _apply(self.data + self.prior, lambda x: x.clip(min=0.25) ** -0.5)
        return whitener @ (_apply(self.meat, _positive) + self.prior) @ whitener


def find_axes(likelihood: Likelihood) -> Axes:
    """Whiten θ, given the discrete variables that all units share."""
    posterior = likelihood.posterior
    sizes = likelihood.sizes
    first = likelihood.at(slice(1))
    held = [posterior.natural[rv] for rv in posterior.discrete if rv not in likelihood.latent]
    covariance.check_count(posterior.size, sum(sizes.values()) + sum(x[0].size for x in held))
    # Of effects that were spread over the rows, a few random mixes span all.
    rng = np.random.default_rng(0)
    mixes = {x: rng.normal(size=(first[x].size, n)) for x, n in sizes.items() if first[x].size > n}

    blocks = []
    chunks = list(posterior.chunks(posterior.size))
    for points in map(likelihood.at, chunks):
        flat = {x: _flat(points[x]) for x in sizes}
        columns = [flat[x] @ mixes[x] if x in mixes else flat[x] for x in sizes]
        blocks.append(np.hstack([np.empty((len(points[next(iter(points))]), 0)), *columns]))
    given = _orthonormal(np.hstack([np.empty((posterior.size, 0)), *map(_flat, held)]))
    draws = _orthonormal(np.concatenate(blocks), given) * np.sqrt(posterior.size)
    if not draws.shape[1]:
        raise ValueError(
            "No continuous parameter that the rows share varies in idata, so there is nothing to "
            "widen. Use the draws as they are."
        )

    continuous = [key for key, x in first.items() if x.dtype.kind == "f"]
    loadings = {x: np.zeros((draws.shape[1], *first[x].shape[1:])) for x in continuous}
    for chunk in chunks:
        points = likelihood.at(chunk)
        for key, total in loadings.items():
            total += np.tensordot(draws[chunk].T, points[key] - first[key], 1) / posterior.size
    return Axes(draws, loadings)


def find_shares(likelihood: Likelihood, axes: Axes, units: Units, *, narrow: bool) -> Precisions:
    """Average the scores and the curvature over draws that are spread evenly through the chains."""
    posterior = likelihood.posterior
    total, size = axes.draws.shape
    wanted = max(MIN_DRAWS, DRAWS_EACH * size, CHEAP_ENTRIES // posterior.n_rows)
    # A row's own offset cannot follow θ closely enough, and would add its curvature to the row's.
    of_rows = units.cluster is None and posterior.hierarchy.offsets.isdisjoint(likelihood.latent)
    while True:
        draws = np.linspace(0, total - 1, min(total, wanted) // 2 * 2).astype(int)
        halves, leverages = _scores(likelihood, axes, draws, of_rows=of_rows)
        halves /= np.sqrt(1 - leverages.clip(0, MAX_LEVERAGE))[:, None]
        mean = (halves[0] + halves[1]) / 2
        blocked = units.in_blocks(mean)
        squares = _score_covariances(blocked, mean)
        errors = _score_covariances(blocked, (halves[0] - halves[1]) / 2)
        noise = np.trace(errors[0]) / max(size, np.trace(squares[0] - errors[0]))
        if noise < LITTLE_NOISE or wanted >= total:
            break
        wanted *= 4
    meat = crossed([sign for sign, _ in blocked.factors()], list(squares - errors))
    data, prior = _precisions(likelihood, axes, draws, narrow=narrow)
    has_lone_row = bool(leverages.max() > MAX_LEVERAGE - 0.1)
    rho = autocorrelations(blocked, mean).max()
    return Precisions(meat, data, prior, noise, blocked, has_lone_row, rho)


def _scores(
    likelihood: Likelihood, axes: Axes, draws: NDArray, *, of_rows: bool
) -> tuple[NDArray, NDArray]:
    """The rows' mean scores (2, rows, axes) in each half of the draws, and their leverages.

    Each draw gives the slopes along one direction. The directions of a half are orthogonal, so
    their average is exact for a score that does not vary. The units' effects move along by their
    regression, which changes no mean and takes most of their noise away.
    """
    posterior = likelihood.posterior
    size = axes.draws.shape[1]
    half = len(draws) // 2
    mixed = np.random.default_rng(0).normal(size=(half, size))
    design = np.linalg.qr(mixed)[0] * np.sqrt(half)
    scores = np.zeros((2, posterior.n_rows, size))
    leverages = np.zeros(posterior.n_rows)
    for total, own in zip(scores, np.split(draws, 2), strict=True):
        for chunk in posterior.chunks(half):
            points = likelihood.at(own[chunk])
            steps = {x: np.tensordot(design[chunk], axes.loadings[x], 1) for x in likelihood.moving}
            slopes, ends = likelihood.slopes(points, steps)
            total += slopes.T @ design[chunk] / half
            if of_rows:
                leverages += likelihood.curvatures(points, ends).sum(axis=0) / len(draws)
    return scores, leverages


def _score_covariances(units: Units, scores: NDArray) -> NDArray:
    """That of each way of clustering, with its G/(G − 1)."""
    return np.array([x.T @ x for _, x in Influence.of_rows(units, scores).roots(unbiased=True)])


def _precisions(
    likelihood: Likelihood, axes: Axes, draws: NDArray, *, narrow: bool
) -> tuple[NDArray, NDArray]:
    """The parts of the posterior's precision that come from the data and from the prior."""
    identity = np.eye(axes.draws.shape[1])
    data, error = _precision(axes.draws[draws], likelihood.gradients(draws, axes.loadings))
    is_sound = error < LITTLE_NOISE and not likelihood.may_jump
    # The prior's own gradient gives its share, unless that of a hierarchy bends with its scale.
    is_plain = likelihood.posterior.hierarchy.members <= {*likelihood.latent}
    if data is None or (is_plain and (narrow or not is_sound)):
        prior, _ = _precision(axes.draws[draws], likelihood.prior_gradients(draws, axes.loadings))
        if prior is not None:
            prior = _apply(prior, lambda x: x.clip(0, 1))
            return data if data is not None and is_sound else identity - prior, prior
    if data is None:
        raise ValueError(
            "Neither the likelihood nor the prior has a gradient, and one is needed to tell their "
            "shares of the spread apart. Write the priors in PyTensor's own functions."
        )
    return data, _apply(identity - data, _positive)


def _precision(draws: NDArray, gradients: NDArray | None) -> tuple[NDArray | None, float]:
    """−Cov(θ, gradient), as the symmetric least-squares fit: exact where the gradient is linear.

    With it comes the largest standard error in any column.
    """
    if gradients is None:
        return None, np.inf
    centred = draws - draws.mean(axis=0)
    variances, vectors = np.linalg.eigh(centred.T @ centred / len(draws))
    # An axis that a few extreme draws make up may hardly vary in these.
    variances = variances.clip(min=0.1)
    cross = -(centred @ vectors).T @ (gradients @ vectors) / len(draws)
    precision = vectors @ ((cross + cross.T) / (variances + variances[:, None])) @ vectors.T
    return precision, float((gradients + centred @ precision).std(axis=0).max() / len(draws) ** 0.5)


def _flat(values: NDArray) -> NDArray:
    return values.reshape(len(values), -1)


def _orthonormal(matrix: NDArray, given: NDArray | None = None) -> NDArray:
    """A basis of the centred columns, less their regression on a `given` basis."""
    matrix = matrix[:, covariance.varies(matrix)]
    centred = matrix - matrix.mean(axis=0)
    centred /= np.abs(centred).max(axis=0)
    centred /= np.linalg.norm(centred, axis=0)
    if given is not None:
        centred -= given @ (given.T @ centred)
    basis, lengths, _ = np.linalg.svd(centred, full_matrices=False)
    return basis[:, lengths > 1e-7]


def _positive(values: NDArray) -> NDArray:
    return values.clip(min=0)


def _apply(matrix: NDArray, function: Callable[[NDArray], NDArray]) -> NDArray:
    """A function of a symmetric matrix, by its eigenvalues."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * function(values) @ vectors.T
