"""Effects by inverse probability weighting."""

from collections.abc import Sequence
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_lossbayes._compat import InferenceData
from pymc_lossbayes.causal import results
from pymc_lossbayes.causal.nuisance.model import Fixed
from pymc_lossbayes.causal.nuisance.propensity import check_weights, fit_score, read_clip
from pymc_lossbayes.causal.tables.study import Study, read_study
from pymc_lossbayes.terms.loss_likelihood import LossLikelihood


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
    **options: Any,
) -> InferenceData:
    """Estimate the effect of a binary treatment, by normalised inverse probability weights.

    This is the Bayesian bootstrap of the difference between the arms' weighted means. It needs a
    right model of the score, and none of the outcome.

    Parameters
    ----------
    data : pandas or polars DataFrame
    outcome : str
        A column.
    treatment : str
        The formula of the score, such as ``"d ~ x1 + x3"``.
    plug_in : bool
        Fit the score once, and not in every draw. The intervals are then usually too wide.
    clip : float or pair of float, optional
        Keep the scores within ``[clip, 1 − clip]``, or between two bounds. The log and the
        attribute ``clipped`` say how many of the unweighted scores that moves.
    smooth, propensity, treated, missing, cluster, strata
        As in :func:`ps_regression`.
    **options
        For :func:`sample_dp`, as in :func:`ps_regression`, but for ``alpha`` and ``base_at``:
        a base measure needs a model of the outcome.

    Returns
    -------
    InferenceData
        ``posterior`` has ``ate``, ``att`` and ``percent_change`` (100 · ATE / E[Y(0)]).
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
        cluster=cluster,
        strata=strata,
    )
    score = fit_score(study, propensity)
    if plug_in:
        score = Fixed(score.description, score.fitted, [score.fitted])
    clipping, attrs = check_weights(study, score.fitted, bounds)
    models = (
        f"score: {score.description}, fitted {'once' if plug_in else 'in every draw'}{clipping}"
    )
    attrs |= {"method": "ipw", "plug_in": int(plug_in)}
    attrs["account"] = results.announce(study, "Inverse probability weighting", models)

    with results.new_model(study):
        term = score.add_term()
        (scores,) = term.means
        _add_outcome(study, pt.clip(scores, *bounds) if bounds else scores)
        groups = results.draw(
            results.shown(options, term.reported),
            options,
            stages=None if plug_in else [*term.stages, "outcome"],
            penalties=term.penalties,
            initvals=term.initvals,
            **study.groups,
        )
    return results.with_diagnostics(groups, study, score.fitted, attrs)


def _add_outcome(study: Study, scores: TensorVariable) -> None:
    """A weighted regression on the treatment alone gives the difference of normalised means."""
    treatment = study.treatment
    own = treatment * scores + (1 - treatment) * (1 - scores)
    ate = pm.Flat("ate")
    untreated = pm.Flat("untreated_mean")
    among_all = untreated + ate * treatment
    among_treated = pm.Flat("untreated_mean_of_treated") + pm.Flat("att") * treatment

    def loss(outcome: TensorVariable) -> TensorVariable:
        return ((outcome - among_all) ** 2 + scores * (outcome - among_treated) ** 2) / own

    LossLikelihood("outcome", loss, observed=study.outcome, dims="row")
    pm.Deterministic("percent_change", 100 * ate / untreated)
