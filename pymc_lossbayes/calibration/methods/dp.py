"""The η at which the Gibbs posterior is as wide as the Dirichlet-process posterior."""

import numpy as np

from pymc_lossbayes._checks import NeedsSampler
from pymc_lossbayes.calibration.search import Choice, Setting, iterate


def dp(setting: Setting) -> Choice:
    """Iterate ``log(η/η₀) = (log det Σ̂ − log det V) / p``."""

    def measure(eta: float) -> dict[str, float]:
        spread = setting.spread(eta)
        if not spread.ess:
            raise NeedsSampler(
                f"{setting.unsettled(eta)} For a smooth loss, method='magnitude' needs no draws. "
                "method='posterior' keeps the priors."
            )
        return {
            "step": spread.log_variance - setting.reference.log_variance,
            # Normal draws give 2/(ess·p). Chains are slower in their squares than in their means.
            "error": float(np.sqrt(2 / spread.ess / min(setting.matched.size, 2))),
            "ess": spread.ess,
        }

    return iterate(measure, setting.gibbs.natural_eta, within=1.5)
