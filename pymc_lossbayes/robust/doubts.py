"""What robustify tells the user: what grew, and the reasons to doubt the result."""

from collections.abc import Iterator

import numpy as np
import scipy
import xarray as xr
from numpy.typing import NDArray
from pytensor.graph.traversal import ancestors

from pymc_lossbayes._checks import listing
from pymc_lossbayes._messages import warn_of_coverage
from pymc_lossbayes.compiler.graph.interpreter import Interpreter
from pymc_lossbayes.inference.diagnostics import Autocorrelated
from pymc_lossbayes.inference.wording import Context, warn_of
from pymc_lossbayes.model.parameters import entry_labels
from pymc_lossbayes.robust import covariance
from pymc_lossbayes.robust.draws import as_matrix, labels, made_by
from pymc_lossbayes.robust.posterior import Posterior
from pymc_lossbayes.robust.weighting import Weighting

#: Each shared parameter needs this many effective draws. Its sd then has an error of 7%.
MIN_ESS = 100
#: The most that Monte Carlo error may add to the scores' mean square, before it is taken out.
MAX_NOISE = 0.25
#: With fewer degrees of freedom, the clusters' variance is little more than a guess.
MIN_DEGREES = 5
#: A Potential with an array of this many fixed numbers may hold data.
MANY_VALUES = 20


def refuse_other_draws(posterior: xr.Dataset) -> None:
    """Refuse the results of this package that are no draws of the model's own posterior."""
    if origin := made_by(posterior):
        raise ValueError(
            f"idata comes from {origin}, so it is robust already. Pass the result of pm.sample "
            "itself."
        )


def warn_of_doubts(weighting: Weighting, chains: int) -> None:
    """Give one warning for each cause."""
    for message in (*_of_draws(weighting, chains), *_of_units(weighting)):
        warn_of_coverage(message)
    warn_of_order(weighting)
    if potentials := _potentials_with_data(weighting.posterior):
        warn_of_coverage(
            f"The Potential {listing(map(repr, potentials))} counts as a prior, so its share of "
            "the spread is not checked against the data. If it is a likelihood, write it with "
            "lb.LossLikelihood, which leaves the posterior as it is."
        )


def warn_of_order(weighting: Weighting) -> None:
    """Of rows that look dependent."""
    if rho := weighting.shares.autocorrelation:
        context = Context(lambda _: "the parameters", weighting.shares.units)
        warn_of([Autocorrelated(np.arange(1), rho)], context)


def _of_draws(weighting: Weighting, chains: int) -> Iterator[str]:
    posterior = weighting.posterior
    latent = weighting.likelihood.latent
    shared = {
        rv.name: posterior.points[x] for rv, x in posterior.inputs.items() if rv not in latent
    }
    matrix = as_matrix(shared)
    varying = covariance.varies(matrix)
    ess = effective_sizes(matrix[:, varying].reshape(chains, posterior.size // chains, -1))
    worst = np.array(labels(posterior.model, shared))[varying][ess.argmin()]
    size = weighting.axes.draws.shape[1]
    causes = {
        f"{str(worst)!r} has {ess.min():.0f} effective draws": MIN_ESS / ess.min(),
        f"{np.median(ess):.0f} effective draws are few for {size} parameters": (
            covariance.DRAWS_EACH * size / np.median(ess)
        ),
        "the units' scores are noisy": weighting.shares.noise / MAX_NOISE,
    }
    cause = max(causes, key=causes.__getitem__)
    if causes[cause] > 1:
        needed = int(np.ceil(1.5 * causes[cause] * posterior.size / 100)) * 100
        yield (
            f"The {posterior.size:,} draws in idata are too few or too poorly mixed for a robust "
            f"covariance: {cause}. At this rate it needs about {needed:,} draws in all. Sample "
            "more, or reparameterise the model if its chains disagree."
        )


def _of_units(weighting: Weighting) -> Iterator[str]:
    shares = weighting.shares
    if weighting.degrees < MIN_DEGREES:
        yield (
            f"The units are only {weighting.label}, so their variance is a rough guess, and the "
            "draws have very long tails. Use smaller clusters if those are independent."
        )
    # The data decide such a direction, and no unit's weight moves it.
    least = np.linalg.eigvalsh(shares.robust).clip(min=0)[0] ** 0.5 if weighting.narrow else 1
    if least < 0.3 and (len(shares.meat) > weighting.degrees or shares.has_lone_row):
        yield (
            f"With {weighting.label} as the units, single units decide some combinations of the "
            f"parameters, and narrow=True shrinks their sd to {least:.2f} of the posterior's for "
            "want of evidence. Leave out narrow."
        )


def _potentials_with_data(posterior: Posterior) -> list[str]:
    model = posterior.model
    evaluate = Interpreter()
    return [
        potential.name
        for potential in posterior.penalties
        if any(
            item.owner is None
            and getattr(item, "ndim", 0)
            and np.size(evaluate(item)) >= MANY_VALUES
            for item in ancestors([potential], blockers=model.free_RVs)
        )
    ]


def effective_sizes(draws: NDArray) -> NDArray:
    """For draws (chains, draws, p), by Geyer's rule on the halves of the chains.

    ArviZ takes a millisecond for each column, and there may be thousands.
    """
    length = draws.shape[1] // 2
    halves = draws[:, : 2 * length].reshape(-1, length, draws.shape[2])
    spectrum = scipy.fft.rfft(halves - halves.mean(axis=1, keepdims=True), 2 * length, axis=1)
    lagged = scipy.fft.irfft((np.abs(spectrum) ** 2).mean(axis=0), axis=0)[:length] / length
    total = lagged[0] + halves.mean(axis=1).var(axis=0, ddof=1)
    correlations = 1 - (lagged[0] - lagged) / total
    pairs = correlations[: length // 2 * 2].reshape(length // 2, 2, -1).sum(axis=1)
    time = 2 * np.minimum.accumulate(pairs.clip(min=0)).sum(axis=0) - 1
    return len(halves) * length / time.clip(min=0.5)


def growth(before: xr.Dataset, after: xr.Dataset) -> str:
    """Which sds grew most, in words: the largest factor in each of three variables."""
    found = []
    for name, values in before.items():
        if values.dtype.kind != "f" or not 0 < values[0, 0].size <= 1000:
            continue
        old, new = (x.to_numpy().std(axis=(0, 1)).ravel() for x in (values, after[name]))
        ratios = np.divide(new, old, out=np.ones(len(old)), where=old > 0)
        entries = entry_labels(str(name), [values[dim].to_numpy() for dim in values.dims[2:]])
        found.append((ratios.max(), entries[ratios.argmax()]))
    shown = [f"{label} ×{ratio:.2f}" for ratio, label in sorted(found, reverse=True)[:3]]
    return f"The sds that grew most: {listing(shown)}."
