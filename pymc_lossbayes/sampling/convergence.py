"""Report draws that were interrupted, did not converge, or depend on their start."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from pymc_lossbayes._messages import warn
from pymc_lossbayes.sampling.estimator import Estimates, Estimator
from pymc_lossbayes.sampling.plan import Plan

#: The share of draws whose starts may disagree without a warning.
MAX_DISAGREEMENT = 0.1


def check_convergence(
    estimator: Estimator, draws: Estimates, plan: Plan, describe: Callable[[NDArray], str]
) -> None:
    """Warn once about each kind of convergence problem, or raise if no draw converged."""
    size = len(draws.values)
    if not draws.converged.any():
        raise ValueError(f"None of the {size:,} draws converged. {plan.if_unsolved}")
    if size < plan.total:
        warn(f"Interrupted after {size:,} of {plan.total:,} draws. The result holds only these.")
    if failed := int((~draws.converged).sum()):
        with np.errstate(all="ignore"):
            distances = np.abs(draws.values - estimator.point)
            usual, stray = (np.median(distances[x], 0) for x in (draws.converged, ~draws.converged))
        far = np.flatnonzero(stray > 30 * usual)
        running = f"In them, {describe(far)} runs off. " if len(far) else ""
        warn(
            f"{failed:,} of {size:,} draws did not converge, and their values are not valid "
            "estimates. sample_stats['converged'] marks them. They are often the tail of the "
            f"posterior, so leaving them out narrows it. {running}{plan.if_unsolved}"
        )
    if (disagreed := draws.stats.get("starts_disagree", np.zeros(1)).mean()) > MAX_DISAGREEMENT:
        warn(
            f"In {disagreed:.0%} of the draws the starts disagree: they reach local minima with "
            "different losses. Each draw keeps the lowest minimum found, but a lower one may "
            "have been missed. Check whether more restarts change the result."
        )
