"""Estimators that are fitted once, out of fold, over several splits of the rows."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_lossbayes._checks import count
from pymc_lossbayes.causal.nuisance.estimators import OPTIONS, Estimator
from pymc_lossbayes.causal.nuisance.folds import Folds
from pymc_lossbayes.causal.nuisance.model import Fixed, Response
from pymc_lossbayes.causal.tables.study import Study


class CrossFitting:
    """Some splits into folds, which the models of the score and of the outcome share.

    Attributes
    ----------
    splits : list of ndarray
        For each, (ways, rows): the rows' folds. They are dealt for the first estimator.
    """

    def __init__(self, study: Study, folds: int, splits: int, rng: np.random.Generator) -> None:
        self._study = study
        self._folds = Folds(study, count("folds", folds, minimum=2))
        self._n_splits = count("splits", splits)
        self._rng = rng
        self.splits: list[NDArray] = []

    @property
    def cells(self) -> NDArray:
        """(splits, rows): the number of the fold, or of the cell of crossed folds, of each row."""
        return self._folds.count ** np.arange(len(self.splits[0])) @ np.array(self.splits)

    def score(self, response: Response, given: Any) -> Fixed:
        """The scores, with a row for each split."""
        estimator = self._estimator(response, given)
        scores = self._predict(estimator, self._study.weights)
        return Fixed(estimator.description, scores, [scores])

    def outcome(self, response: Response, given: Any) -> Fixed:
        """The outcome's means in both arms, each from a fit to that arm alone."""
        study = self._study
        estimator = self._estimator(response, given)
        means = [self._predict(estimator, study.weights * (study.treatment == x)) for x in (0, 1)]
        fitted = np.where(study.treatment, means[1], means[0])
        return Fixed(f"{estimator.description}, in each arm", fitted, means)

    def _estimator(self, response: Response, given: Any) -> Estimator:
        """A user's estimator, which must take weights only if the rows' sampling weights differ."""
        reason = "fitted under sampling_weights" if np.ptp(self._study.weights) else None
        return Estimator(response, given, weighted=reason)

    def _predict(self, estimator: Estimator, weights: NDArray) -> NDArray:
        while len(self.splits) < self._n_splits:
            self.splits.append(self._folds.deal(self._study.weights, self._rng))
        means = np.array([estimator.fit(weights, folds, self._rng) for folds in self.splits])
        if not np.isfinite(means).all():
            raise ValueError(
                f"{OPTIONS[estimator.response.role]} cannot be cross-fitted: some fold leaves too "
                f"few rows of one arm of {self._study.treatment_name!r}, or its predictions are "
                "not finite. Use a regression in its place, or more rows or clusters."
            )
        return means
