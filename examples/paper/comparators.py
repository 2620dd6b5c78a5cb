"""The rows that other packages compute: DoubleML, stochtree's BCF, and Bayes-OR.

The settings are fixed in advance, to suit a budget of about ten CPU seconds for one replicate
of Example 3. The paper does not give its own, so these rows are not expected to match closely.
"""

import importlib
from functools import lru_cache
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from .measures import Record, interval_record, posterior_record
from .study import Trial

COVARIATES = ["x1", "x2", "x3", "x4"]
FOLDS = 4
LEARNERS = ("Tree", "Forest", "Boosting", "Nnet")
ENSEMBLE = ("Forest", "Boosting", "Nnet")

# DoubleML's names for E[y | d = 0, x], E[y | d = 1, x] and the score.
NUISANCES = ("ml_g0", "ml_g1", "ml_m")


def bayes_outcome_regression(trial: Trial) -> Record:
    """The right outcome model of the extreme-score study, under the prior 1/σ².

    The effect's posterior is then Student's t, with the least-squares centre and interval.
    """
    data = trial.data
    design = data[["d", *COVARIATES]].assign(interaction=data["x3"] * data["x4"], intercept=1.0)
    fit = _require("statsmodels.api").OLS(data["y"], design).fit()
    return interval_record(fit.params["d"], *fit.conf_int().loc["d"])


def causal_forest(trial: Trial) -> Record:
    """BCF with a logistic score. As in the paper, a draw is the plain mean of the unit effects."""
    model = _require("stochtree").BCFModel()
    data = trial.data
    logit = _require("statsmodels.api").Logit(data["d"], data[COVARIATES].assign(intercept=1.0))
    model.sample(
        X_train=data[COVARIATES].to_numpy(),
        Z_train=data["d"].to_numpy(dtype=float),
        y_train=data["y"].to_numpy(),
        propensity_train=logit.fit(disp=False).predict(),
        num_gfr=10,
        num_burnin=50,
        num_mcmc=300,
        general_params={"random_seed": trial.seed, "num_threads": 1},
        prognostic_forest_params={"num_trees": 50},
        treatment_effect_forest_params={"num_trees": 20},
    )
    return posterior_record(model.tau_hat_train.mean(axis=0))


def double_ml(trial: Trial, learner: str) -> Record:
    """DoubleML's interactive model, with one of `LEARNERS` for the outcome and the score."""
    return _solve_moment(trial, _cross_fit(trial, learner))


def double_ml_ensemble(trial: Trial) -> Record:
    """DoubleML on the mean of the predictions of `ENSEMBLE`."""
    return _solve_moment(trial, sum(_cross_fit(trial, name) for name in ENSEMBLE) / len(ENSEMBLE))


def double_ml_best(trial: Trial) -> Record:
    """DoubleML with, for each nuisance, the learner of least out-of-fold squared error."""
    y, d = trial.data["y"], trial.data["d"]
    targets = pd.DataFrame(dict(zip(NUISANCES, [y.where(d == 0), y.where(d == 1), d], strict=True)))
    fits = {learner: _cross_fit(trial, learner) for learner in LEARNERS}
    errors = pd.DataFrame({learner: ((fit - targets) ** 2).mean() for learner, fit in fits.items()})
    best = {
        nuisance: fits[learner][nuisance] for nuisance, learner in errors.idxmin(axis=1).items()
    }
    return _solve_moment(trial, pd.DataFrame(best))


# The hybrid rows reuse the fits that the single learners have just made on the same trial.
@lru_cache(maxsize=len(LEARNERS))
def _cross_fit(trial: Trial, learner: str) -> pd.DataFrame:
    predictions = _interactive_model(trial, learner).fit().predictions
    return pd.DataFrame({nuisance: predictions[nuisance].ravel() for nuisance in NUISANCES})


def _solve_moment(trial: Trial, predictions: pd.DataFrame) -> Record:
    given = {nuisance: predictions[[nuisance]].to_numpy(copy=True) for nuisance in NUISANCES}
    # With every prediction given, the model's own learner is never fitted.
    fit = _interactive_model(trial, "Tree").fit(external_predictions={"d": given})
    return interval_record(fit.coef[0], *fit.confint().loc["d"])


def _interactive_model(trial: Trial, learner: str) -> Any:
    doubleml = _require("doubleml")
    data = trial.data
    model = doubleml.DoubleMLIRM(
        doubleml.DoubleMLData(data, "y", "d", COVARIATES),
        *_regressor_and_classifier(learner, trial.seed),
        draw_sample_splitting=False,
    )
    folds = _require("sklearn.model_selection").StratifiedKFold(
        FOLDS, shuffle=True, random_state=trial.seed
    )
    return model.set_sample_splitting(list(folds.split(np.arange(len(data)), data["d"])))


def _regressor_and_classifier(learner: str, seed: int) -> tuple[Any, Any]:
    from sklearn import compose, ensemble, neural_network, pipeline, preprocessing, tree

    learners: dict[str, tuple[Any, Any, dict[str, Any]]] = {
        "Tree": (
            tree.DecisionTreeRegressor,
            tree.DecisionTreeClassifier,
            {"min_samples_leaf": 10, "ccp_alpha": 0.01},
        ),
        "Forest": (
            ensemble.RandomForestRegressor,
            ensemble.RandomForestClassifier,
            {"n_estimators": 50, "min_samples_leaf": 5},
        ),
        "Boosting": (
            ensemble.GradientBoostingRegressor,
            ensemble.GradientBoostingClassifier,
            {"n_estimators": 60, "max_depth": 2, "learning_rate": 0.15},
        ),
        "Nnet": (
            neural_network.MLPRegressor,
            neural_network.MLPClassifier,
            {"hidden_layer_sizes": 2, "activation": "logistic", "solver": "lbfgs", "alpha": 0.02},
        ),
    }
    regressor, classifier, options = learners[learner]
    outcome, score = (
        pipeline.make_pipeline(preprocessing.StandardScaler(), kind(random_state=seed, **options))
        for kind in (regressor, classifier)
    )
    scaled = compose.TransformedTargetRegressor(outcome, transformer=preprocessing.StandardScaler())
    return scaled, score


def _require(module: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This row needs {module}. Install the `comparators` dependency group "
            "(pip install --group comparators), or leave the row out with --methods."
        ) from error
