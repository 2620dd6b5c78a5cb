"""The paper's methods for a treatment effect, as rows of a table.

With squared loss, a plugged-in score and flat or normal priors, the Gibbs posterior is exactly
normal, so its rows need no MCMC. ``lb.causal.ps_regression(method="gibbs")`` samples the same
distribution.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import statsmodels.api as sm
from numpy.typing import NDArray
from scipy import stats

from .measures import Record, interval_record, posterior_record
from .study import Trial
from .two_stages import Regression, effect_draws

# Which regression a study fits on a trial.
Models = Callable[[Trial], Regression]


class Normal(NamedTuple):
    """A normal distribution of the effect."""

    mean: float
    variance: float

    def times(self, other: "Normal") -> "Normal":
        """The distribution whose density is the product of the two."""
        variance = 1 / (1 / self.variance + 1 / other.variance)
        return Normal(
            variance * (self.mean / self.variance + other.mean / other.variance), variance
        )

    def record(self) -> Record:
        """Its mean and its 95% interval."""
        half = stats.norm.ppf(0.975) * np.sqrt(self.variance)
        return interval_record(self.mean, self.mean - half, self.mean + half)


def dirichlet(models: Models, trial: Trial, **options: Any) -> Record:
    """Method II, or with ``alpha`` Method III."""
    return posterior_record(_draws(models, trial, **options))


def calibrated_gibbs(models: Models, trial: Trial, *, prior: Normal | None = None) -> Record:
    """Method I: at the η that gives the effect Method II's variance, and then under `prior`."""
    variance = _draws(models, trial).var(ddof=1)
    posterior = Normal(_least_squares(models, trial).params[0], variance)
    return (posterior.times(prior) if prior else posterior).record()


def gibbs(models: Models, trial: Trial, *, eta: float | None = None) -> Record:
    """The Gibbs posterior at `eta`, by default 1/(2σ̂²), with σ̂ the residual sd."""
    _draws(models, trial)  # The package's check that the score has a fit.
    fit = _least_squares(models, trial)
    scale = fit.scale if eta is None else 1 / (2 * eta)
    return Normal(fit.params[0], scale * fit.normalized_cov_params[0, 0]).record()


# The rows of one trial run one after another, and several need the same fit.
@lru_cache(maxsize=4)
def _draws(models: Models, trial: Trial, **options: Any) -> NDArray:
    return effect_draws(trial, models(trial), **options)


@lru_cache(maxsize=1)
def _least_squares(models: Models, trial: Trial) -> Any:
    """The fit of a constant effect, which comes first, at the score's point estimate."""
    arrays = models(trial).arrays(trial.data)
    scores = sm.Logit(arrays["d"], arrays["score"]).fit(disp=False).predict()
    return sm.OLS(arrays["y"], np.column_stack([arrays["d"], scores, arrays["confounders"]])).fit()
