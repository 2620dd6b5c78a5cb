"""Effects by inverse probability weighting."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm

from pymc_lossbayes._compat import InferenceData
from pymc_lossbayes.causal import results
from pymc_lossbayes.causal.nuisance.model import Fixed
from pymc_lossbayes.causal.nuisance.propensity import check_weights, fit_score, read_clip
from pymc_lossbayes.causal.tables.study import read_study
from pymc_lossbayes.causal.weighted_means import WeightedEffects
from pymc_lossbayes.model.rows import Rows


def ipw(
    data: Any,
    outcome: str,
    treatment: str,
    *,
    plug_in: bool = False,
    clip: float | tuple[float, float] | None = None,
    smooth: str | Sequence[str] | None = None,
    propensity: Any = "logistic",
    treated: Any = None,
    missing: str = "raise",
    cluster: Any = None,
    strata: Any = None,
    time: Any = None,
    time_blocks: int | None = None,
    sampling_weights: Any = None,
    **options: Any,
) -> InferenceData:
    """Estimate the effect of a binary treatment, by normalised inverse probability weights.

    This is the Bayesian bootstrap of the difference between the arms' weighted means. It needs a
    correctly specified propensity model, but no outcome model.

    Parameters
    ----------
    data : pandas or polars DataFrame
    outcome : str
        The name of the outcome column.
    treatment : str
        The formula of the propensity score, such as ``"d ~ x1 + x3"``.
    plug_in : bool
        Fit the score once instead of in every draw. The intervals are then usually too wide.
    clip : float or pair of float, optional
        Keep the scores within ``[clip, 1 − clip]``, or between two bounds. The log and the
        attribute ``clipped`` report how many scores of the unweighted fit were clipped.
    smooth, propensity, treated, missing, cluster, strata, time, time_blocks, sampling_weights
        As in :func:`ps_regression`.
    **options
        For :func:`sample_dp`, as in :func:`ps_regression`, except ``alpha`` and ``base_at``,
        because a base measure needs an outcome model.

    Returns
    -------
    InferenceData
        ``posterior`` has ``ate``, ``att`` and ``percent_change`` (100 · ATE / E[Y(0)]).

    References
    ----------
    Rosenbaum and Rubin (1983), "The central role of the propensity score in observational studies
    for causal effects". Lunceford and Davidian (2004), "Stratification and weighting via the
    propensity score in estimation of causal treatment effects: a comparative study".

    Examples
    --------
    >>> import numpy as np, pandas as pd, pymc_lossbayes as lb
    >>> rng = np.random.default_rng(0)
    >>> data = pd.DataFrame({"x": rng.uniform(-1, 1, 500)})
    >>> data["d"] = data.x + rng.logistic(size=500) > 0
    >>> data["y"] = 2 * data.d + 3 * data.x + rng.normal(size=500)
    >>> idata = lb.causal.ipw(data, "y", "d ~ x", random_seed=0, progressbar=False)
    >>> round(float(idata.posterior["ate"].mean()))
    2
    """
    results.check_options("ipw", options, results.DP_OPTIONS)
    if plug_in not in (True, False):
        raise ValueError(f"plug_in must be True or False; got {plug_in!r}.")
    bounds = read_clip(clip)
    study = read_study(
        data,
        outcome,
        treatment,
        outcome_is_column=True,
        smooth=smooth,
        treated=treated,
        missing=missing,
        rows=Rows(cluster, strata, time, sampling_weights, time_blocks=time_blocks),
    )
    score = fit_score(study, propensity)
    if plug_in:
        score = Fixed(score.description, score.fitted, [score.fitted])
    clipping, attrs = check_weights(study, score, bounds)
    models = (
        f"score: {score.description}, fitted {'once' if plug_in else 'in every draw'}{clipping}"
    )
    attrs |= {"method": "ipw", "plug_in": int(plug_in)}
    attrs["account"] = results.announce(study, "Inverse probability weighting", models)

    zeros = np.zeros(len(study.outcome))
    no_model = Fixed("none", zeros, 2 * [zeros])
    with results.new_model(study) as model:
        weighting = WeightedEffects(study, score, no_model, bounds, untreated="untreated_mean")
        pm.Deterministic("percent_change", 100 * model["ate"] / model["untreated_mean"])
        groups = weighting.draw([], options)
    return results.with_diagnostics(groups, study, score.fitted, attrs)
