"""Whether rows that were given as independent look dependent in their order."""

import numpy as np
import scipy
from numpy.typing import NDArray

from pymc_lossbayes.dirichlet.units import Units

#: Scores earn a warning from this lag-1 autocorrelation on, if that is so many of its own errors.
MAX_AUTOCORRELATION, ERRORS = 0.25, 3.5


def autocorrelations(units: Units, scores: NDArray) -> NDArray:
    """That of each column of the rows' scores, or 0 where it earns no warning."""
    if units.cluster is not None or not units.each_once:
        return np.zeros(scores.shape[1])
    scores = units.unit_scores(scores)
    # Samples lie end to end, and their mean scores may differ.
    for span in units.samples.values():
        scores[span] -= scores[span].mean(axis=0)
    products = scores[1:] * scores[:-1]
    total = products.sum(axis=0)
    rho = total / ((scores**2).sum(axis=0) + 1e-300)
    return rho * (total > ERRORS * np.linalg.norm(products, axis=0)) * (rho > MAX_AUTOCORRELATION)


def of_autocorrelation(what: str, rho: float) -> str:
    """The warning."""
    coverage = 2 * scipy.special.ndtr(1.96 * np.sqrt((1 - rho) / (1 + rho))) - 1
    return (
        f"The scores of {what} are autocorrelated in row order, by up to {rho:.2f}. If "
        f"neighbouring rows are dependent, 95% intervals cover about {coverage:.0%}: pass time= "
        "for a series, or cluster= for groups. Rows that are merely sorted do this too, and then "
        "no harm is done: shuffle them."
    )
