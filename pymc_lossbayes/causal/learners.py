"""The lasso and scikit-learn's classifiers, as models of the score."""

import importlib.util
import inspect
from typing import Any, Protocol

import numpy as np
import pymc as pm
import scipy
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_lossbayes.causal.study import Study
from pymc_lossbayes.solvers.lasso import cross_validated_lasso


class Learner(Protocol):
    """Fits the score under one vector of weights."""

    name: str
    description: str
    n_folds: int

    def fit(self, weights: NDArray, folds: NDArray, rng: np.random.Generator) -> NDArray:
        """The values of its variable, which are NaN if it fails."""

    def scores(self, values: NDArray) -> NDArray:
        """Each row's score at those values."""

    def add_variable(self) -> TensorVariable:
        """Add its variable to the model, and return the scores."""


class Lasso:
    """The logistic lasso, at the λ that cross-validates best."""

    name, n_folds = "lasso", 10

    def __init__(self, study: Study) -> None:
        self._design, self._treatment = study.score_design, study.treatment
        self.description = f"cross-validated lasso on {len(self._design.labels)} coefficients"

    def fit(self, weights: NDArray, folds: NDArray, rng: np.random.Generator) -> NDArray:
        """The coefficients, intercept first."""
        terms = self._design.matrix[:, 1:]
        return cross_validated_lasso(terms, self._treatment, weights[None], folds).coefficients[0]

    def scores(self, values: NDArray) -> NDArray:
        """Each row's score."""
        return scipy.special.expit(self._design.matrix @ values)

    def add_variable(self) -> TensorVariable:
        """Add ``gamma``."""
        pm.modelcontext(None).add_coord("score_term", self._design.labels)
        return pm.math.sigmoid(self._design.matrix @ pm.Flat("gamma", dims="score_term"))


class Classifier:
    """A scikit-learn classifier. A row's score comes from a fit that has not seen the row."""

    name, n_folds = "classifier", 5

    def __init__(self, study: Study, estimator: Any) -> None:
        if importlib.util.find_spec("sklearn") is None:
            raise ImportError(
                "A classifier as propensity needs scikit-learn, the package's extra [sklearn]: "
                "pip install scikit-learn."
            )
        self._features, self._treatment = study.score_design.matrix[:, 1:], study.treatment
        self._estimator, self._keyword = estimator, _weight_keyword(estimator)
        self.description = (
            f"out-of-fold {type(estimator).__name__} on {self._features.shape[1]} columns"
        )

    def fit(self, weights: NDArray, folds: NDArray, rng: np.random.Generator) -> NDArray:
        """The scores."""
        from sklearn.base import clone

        scores = np.full(len(weights), np.nan)
        unseeded = [
            key
            for key, value in self._estimator.get_params().items()
            if key.split("__")[-1] == "random_state" and value is None
        ]
        for held_out in (folds == fold for fold in np.unique(folds)):
            train = ~held_out & (weights > 0)
            if len(np.unique(labels := self._treatment[train].astype(int))) < 2:
                break
            seeds = {key: int(rng.integers(2**31)) for key in unseeded}
            estimator = clone(self._estimator).set_params(**seeds)
            # Weights of mean 1 leave the estimator's regularisation as the user set it.
            relative = {self._keyword: weights[train] / weights[train].mean()}
            estimator.fit(self._features[train], labels, **relative)
            scores[held_out] = estimator.predict_proba(self._features[held_out])[:, 1]
        return scores

    def scores(self, values: NDArray) -> NDArray:
        """The values themselves."""
        return values

    def add_variable(self) -> TensorVariable:
        """Add ``score``."""
        return pm.Flat("score", dims="row")


def _weight_keyword(estimator: Any) -> str:
    """The argument of ``fit`` that takes the weights. A pipeline hands them to its last step."""
    from sklearn.base import clone
    from sklearn.utils.validation import has_fit_parameter

    kind = type(estimator).__name__
    if clone(estimator) is estimator:
        raise TypeError(
            f"propensity is refitted under each draw's weights, but a {kind} keeps its fit. Pass "
            "the classifier that it wraps."
        )
    if hasattr(estimator, "steps"):
        name, last = estimator.steps[-1]
        return f"{name}__{_weight_keyword(last)}"
    if has_fit_parameter(estimator, "sample_weight"):
        return "sample_weight"
    # Searches and ensembles hand their keywords on.
    if inspect.getfullargspec(inspect.unwrap(estimator.fit)).varkw:
        if hasattr(estimator, "estimator"):
            return _weight_keyword(estimator.estimator)
        members = [x for _, x in getattr(estimator, "estimators", []) if x != "drop"]
        if set(map(_weight_keyword, members)) == {"sample_weight"}:
            return "sample_weight"
    raise TypeError(
        f"propensity is refitted under each draw's weights, but {kind}.fit takes no "
        "sample_weight. Choose a classifier that does."
    )
