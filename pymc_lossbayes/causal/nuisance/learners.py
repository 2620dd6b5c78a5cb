"""The lasso and scikit-learn's estimators, refitted in each draw by a stage of their own."""

import importlib.util
import inspect
from functools import partial
from typing import Any, Protocol

import numpy as np
import pymc as pm
import scipy
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_lossbayes.causal.nuisance.model import ScoreTerm
from pymc_lossbayes.causal.tables.designs import score_products, unexplained
from pymc_lossbayes.causal.tables.study import Study
from pymc_lossbayes.dirichlet.batch import Batch
from pymc_lossbayes.dirichlet.labels import encode
from pymc_lossbayes.problem.problem import CustomStage
from pymc_lossbayes.solvers.lasso import cross_validated_lasso
from pymc_lossbayes.solvers.objective import Solution
from pymc_lossbayes.stages.stage import Stage, StageDraws
from pymc_lossbayes.stages.target import Target
from pymc_lossbayes.terms.loss_likelihood import LossLikelihood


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

    name = "lasso"
    n_folds = 10

    def __init__(self, study: Study) -> None:
        self._design = study.score_design
        self._treatment = study.treatment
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

    name = "classifier"
    n_folds = 5

    def __init__(self, study: Study, estimator: Any) -> None:
        if importlib.util.find_spec("sklearn") is None:
            raise ImportError(
                "A classifier as propensity needs scikit-learn, the package's extra [sklearn]: "
                "pip install scikit-learn."
            )
        self._features = study.score_design.matrix[:, 1:]
        self._treatment = study.treatment
        self._estimator = estimator
        self._keyword = _weight_keyword(estimator)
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


#: A score separates the arms if, with the confounders, it leaves less than this share of the
#: treatment's variance. Noise in the outcome then moves the effect over ten times as far.
SEPARATING = 0.01


class LearnedScore:
    """A score that a learner refits, on new folds in each draw."""

    def __init__(self, study: Study, learner: Learner) -> None:
        if len(study.score_design.labels) == 1:
            raise ValueError(f"A {learner.name} needs terms on the right of the treatment formula.")
        self.learner = learner
        self.description = learner.description
        self.treatment = study.treatment
        n_rows = len(study.treatment)
        clusters = study.groups.get("cluster", np.arange(n_rows))
        self._units = encode("cluster", clusters, n_rows)[0]
        self.start = self.fit(np.full(n_rows, 1 / n_rows), np.random.default_rng(0))
        if not np.isfinite(self.start).all():
            raise ValueError(
                f"The {learner.name} cannot be cross-validated: some fold leaves too few rows of "
                f"one arm of {study.treatment_name!r}. Use propensity='logistic', or more rows or "
                "clusters."
            )
        self.fitted = learner.scores(self.start)

    def fit(self, weights: NDArray, rng: np.random.Generator) -> NDArray:
        """The learner's values. Whole clusters are dealt to the folds, one arm after the other."""
        units = self._units
        sizes = np.bincount(self._units)
        shares = np.bincount(units, self.treatment) / sizes
        idle = np.bincount(units, weights) == 0
        order = np.lexsort([rng.random(len(sizes)), shares, idle])
        return self.learner.fit(weights, (np.argsort(order) % self.learner.n_folds)[units], rng)

    def add_term(self, regressors: tuple[NDArray, NDArray] | None = None) -> ScoreTerm:
        """Add the term ``treatment`` to the model of the context."""
        own = scores = self.learner.add_variable()
        dropped = None
        if regressors is not None:
            dropped = pm.Flat("score_dropped", shape=regressors[1].shape[1])
            separates = pm.Flat("score_separates")
            # A stage sets the variables that its term reads.
            own = scores + 0 * (dropped.sum() + separates)
        LossLikelihood(
            "treatment", lambda d, e: (d - e) ** 2, own, observed=self.treatment, dims="row"
        )
        stage = CustomStage("treatment", partial(_Stage, self, regressors))
        return ScoreTerm(scores, stage, [], {}, [], dropped)


class _Stage(Stage):
    """Sets the learner's variable, ``score_dropped`` and ``score_separates``, in order of name."""

    is_slow = True

    def __init__(
        self, score: LearnedScore, regressors: Any, target: Target, theta: NDArray
    ) -> None:
        self.score = score
        self.regressors = regressors
        self.name = score.learner.name
        self.target = target
        self.free = target.free
        self.point = target.placed(theta, self._completed(score.start, target.unweighted.rows[0]))

    def solve(self, theta: NDArray, batch: Batch, rng: np.random.Generator | None) -> StageDraws:
        rng = rng or np.random.default_rng(0)
        # The base measure changes only the outcome, so an atom counts as its row.
        point = np.array([self._completed(self.score.fit(w, rng), w) for w in batch.folded()])
        converged = np.isfinite(point).all(axis=1)
        zeros = np.zeros(batch.size)
        solution = Solution(point, converged, zeros, zeros.astype(int), zeros)
        return StageDraws(solution, {})

    def _completed(self, values: NDArray, weights: NDArray) -> NDArray:
        if self.regressors is None:
            return values
        confounders, modifiers = self.regressors
        products = score_products(self.score.learner.scores(values), modifiers)
        shares = unexplained(
            np.column_stack([confounders, products, self.score.treatment]), weights
        )
        return np.r_[values, shares[confounders.shape[1] : -1] == 0, shares[-1] < SEPARATING]
