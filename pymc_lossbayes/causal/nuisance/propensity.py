"""Choose the model of the score, fit it, and check the overlap."""

from typing import Any

from pymc_lossbayes._messages import warn
from pymc_lossbayes.causal.nuisance.learners import Classifier, Lasso, LearnedScore
from pymc_lossbayes.causal.nuisance.logistic import LogisticScore
from pymc_lossbayes.causal.nuisance.model import Score
from pymc_lossbayes.causal.tables.study import Study

#: A score is extreme within this distance of 0 or 1.
EXTREME = 0.01


def fit_score(study: Study, propensity: Any) -> Score:
    """The unweighted fit of the model that ``propensity`` names."""
    name = propensity if isinstance(propensity, str) else None
    is_classifier = all(hasattr(propensity, x) for x in ("fit", "predict_proba", "get_params"))
    if name not in ("logistic", "lasso") and (not is_classifier or isinstance(propensity, type)):
        raise ValueError(
            "propensity must be 'logistic', 'lasso', or a scikit-learn classifier with "
            f"predict_proba, such as RandomForestClassifier(); got {propensity!r}."
        )
    if name == "logistic":
        return LogisticScore(study)
    if study.smooth.labels:
        raise ValueError(
            "smooth combines only with propensity='logistic'. For another model, write "
            "bs(x, df=5) in the treatment formula."
        )
    if name == "lasso":
        return LearnedScore(study, Lasso(study))
    score = LearnedScore(study, Classifier(study, propensity))
    if score.fitted[study.treatment == 0].max() < score.fitted[study.treatment == 1].min():
        raise ValueError(
            f"There is no overlap: the classifier separates the arms of {study.treatment_name!r} "
            "even out of fold. With such separation no row has a match in the other arm. Look for "
            "a confounder that gives the treatment away."
        )
    return score


def warn_of_overlap(score: Score, cure: str = "") -> None:
    """Count the scores at or near 0 and 1, if there are any."""
    low, high = (score.fitted < EXTREME).sum(), (score.fitted > 1 - EXTREME).sum()
    if low or high:
        warn(
            f"Poor overlap: of {len(score.fitted):,} propensity scores, {low:,} are below "
            f"{EXTREME} and {high:,} above {1 - EXTREME}. Such rows have hardly any match in the "
            f"other arm. See lb.causal.plot_overlap.{cure}"
        )
