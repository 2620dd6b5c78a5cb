"""scikit-learn's estimators, fitted out of fold, over one or several splits of the rows."""

import importlib.util
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_lossbayes._checks import count, listing
from pymc_lossbayes._messages import warn
from pymc_lossbayes.causal.nuisance import scikit
from pymc_lossbayes.causal.nuisance.model import Fixed, Response
from pymc_lossbayes.causal.tables.study import Study


class Folds:
    """Assigns a study's rows to folds at random."""

    def __init__(self, study: Study, count: int) -> None:
        self.count = count
        self._treatment = study.treatment
        units = study.units
        self._time = units.time
        self._clusters = [x for x in (units.cluster, *units.crossed) if x is not None]
        if not self._clusters and units.time is None:
            self._clusters = [np.arange(units.n_rows)]

    def deal(self, weights: NDArray, rng: np.random.Generator) -> NDArray:
        """Return each row's fold, with one array row per cluster variable and one for time."""
        folds = [self._by_cluster(codes, weights, rng) for codes in self._clusters]
        if self._time is not None:
            # Folds are contiguous blocks of time, with a random start and wrap-around.
            n_times = self._time.max() + 1
            folds.append((self._time + rng.integers(n_times)) % n_times * self.count // n_times)
        return np.array(folds)

    def _by_cluster(self, codes: NDArray, weights: NDArray, rng: np.random.Generator) -> NDArray:
        """Assign whole clusters to folds, stratified by treatment arm."""
        sizes = np.bincount(codes)
        shares = np.bincount(codes, self._treatment) / sizes
        weightless = np.bincount(codes, weights) == 0
        order = np.lexsort([rng.random(len(sizes)), shares, weightless])
        return (np.argsort(order) % self.count)[codes]


def held_out(folds: NDArray) -> Iterator[tuple[NDArray, NDArray]]:
    """Yield training and test masks. Training rows share no fold with the test rows."""
    for cell in np.unique(folds, axis=1).T[:, :, None]:
        yield (folds != cell).all(axis=0), (folds == cell).all(axis=0)


#: The name of the argument through which the user passes each response's estimator.
OPTIONS = {"treatment": "propensity", "outcome": "regressor"}


def require_probabilities(option: str, classifier: Any) -> None:
    """Raise an error if a classifier predicts only labels and not probabilities."""
    if scikit.lacks_probabilities(classifier):
        raise ValueError(
            f"{option} is a classifier without probabilities, {type(classifier).__name__}. Choose "
            'one that has predict_proba. A VotingClassifier has it with `voting="soft"`.'
        )


class ScikitModel:
    """Wraps a user's scikit-learn estimator to give out-of-fold predictions.

    Parameters
    ----------
    weighted
        The reason that sample weights are needed, for error messages, or None if they are not.
    """

    def __init__(self, response: Response, estimator: Any, *, weighted: str | None) -> None:
        option = OPTIONS[response.role]
        kind = type(estimator).__name__
        if importlib.util.find_spec("sklearn") is None:
            raise ImportError(
                f"A {kind} as {option} needs scikit-learn, which is not installed. Run `pip "
                "install scikit-learn`, or install this package's [sklearn] extra."
            )
        if len(response.design.labels) == 1:
            raise ValueError(f"A {kind} needs terms on the right of the {response.role} formula.")
        from sklearn import get_config

        self.response = response
        self._estimator = estimator
        self._is_classifier = scikit.kind_of(estimator) == "classifier"
        if (frozen := scikit.prefitted(estimator)) is not None:
            raise TypeError(
                f"{option} is refitted for each fold, but a {type(frozen).__name__} keeps its fit, "
                "so it may have seen the rows that it predicts. Pass an unfitted estimator in its "
                "place."
            )
        reason = f"{option} is {weighted}"
        self._keyword = scikit.weight_keyword(estimator, reason) if weighted else None
        #: scikit-learn's settings are thread-local, so save the user's for the workers.
        self._config = get_config()
        #: The columns as an array or as a data frame, once the first fit has shown which it takes.
        self._features: Any = None
        self.description = f"out-of-fold {kind} on {listing(response.design.labels[1:], 6)}"

    def fit(self, weights: NDArray, folds: NDArray, rng: np.random.Generator) -> NDArray:
        """Predict every row out of fold, or give NaN if a fold has too few rows to train on."""
        response = self.response
        # With an offset, the estimator is fitted to the rate, count / exposure.
        exposure = np.broadcast_to(np.exp(response.offset), len(weights))
        targets = response.values.astype(int) if self._is_classifier else response.values / exposure
        means = np.full(len(weights), np.nan)
        for others, own in held_out(folds):
            train = others & (weights > 0)
            levels = np.unique(targets[train])
            # An arm may lack events, but a score needs both arms.
            if len(levels) == 1 and response.role == "outcome":
                means[own] = levels[0]
                continue
            if len(levels) < 2:
                break
            # Weights of mean 1 leave the estimator's regularisation as the user set it.
            given = {self._keyword: weights[train] / weights[train].mean()} if self._keyword else {}
            estimator = scikit.seeded_clone(self._estimator, rng)
            predict = partial(self._predict, estimator, targets, train, own, given)
            means[own] = self._first(predict) if self._features is None else predict(self._features)
        return means * exposure

    def _predict(
        self,
        estimator: Any,
        targets: NDArray,
        train: NDArray,
        own: NDArray,
        given: dict[str, NDArray],
        features: Any,
    ) -> NDArray:
        """Fit a copy of an estimator to the rows `train`, and predict the rows `own`."""
        from sklearn import clone, config_context

        with config_context(**self._config):
            estimator = clone(estimator)
            estimator.fit(features[train], targets[train], **given)
            if not self._is_classifier:
                return np.ravel(estimator.predict(features[own]))
            require_probabilities(OPTIONS[self.response.role], estimator)
            return estimator.predict_proba(features[own])[:, 1]

    def _first(self, predict: Callable[[Any], NDArray]) -> NDArray:
        """Try the first fit with an array, then with a data frame, and remember which worked.

        No tag says that an estimator selects columns by name, and any of its steps may do so.
        """
        option = OPTIONS[self.response.role]
        design = self.response.design
        features = design.matrix[:, 1:]
        try:
            means = predict(features)
        except Exception as error:
            features = pd.DataFrame(features, columns=design.labels[1:])
            columns = listing(map(repr, design.labels[1:]), 12)
            try:
                means = predict(features)
            except Exception as second:
                error.add_note(
                    f"{option} failed on an array, as above, and then on a data frame of the "
                    f"formula's columns, which are {columns}. The second error was {second!r}."
                )
                raise error from None
            if scikit.drops_columns_by_type(self._estimator, features):
                warn(
                    f"{option} selects columns of a type that it is not given, so it may leave out "
                    f"confounders. It gets the formula's columns, all as floats: {columns}. Select "
                    'them by name, or pass `remainder="passthrough"`.'
                )
        self._features = features
        return means


class CrossFitting:
    """Random splits into folds, shared by the propensity model and the outcome model.

    Attributes
    ----------
    splits : list of ndarray
        The result of `Folds.deal` for each split, drawn when the first estimator is fitted.
    """

    def __init__(self, study: Study, folds: int, splits: int, rng: np.random.Generator) -> None:
        self._study = study
        self._folds = Folds(study, count("folds", folds, minimum=2))
        self._n_splits = count("splits", splits)
        self._rng = rng
        self.splits: list[NDArray] = []

    @property
    def cells(self) -> NDArray:
        """The index of each row's fold, or combination of crossed folds, shape (splits, rows)."""
        return self._folds.count ** np.arange(len(self.splits[0])) @ np.array(self.splits)

    def score(self, response: Response, given: Any) -> Fixed:
        """Cross-fit the propensity scores, once for each split."""
        estimator = self._estimator(response, given)
        scores = self._predict(estimator, self._study.weights)
        return Fixed(estimator.description, scores, [scores])

    def outcome(self, response: Response, given: Any) -> Fixed:
        """Cross-fit the mean outcome under each arm, training on that arm's rows only."""
        study = self._study
        estimator = self._estimator(response, given)
        means = [self._predict(estimator, study.weights * (study.treatment == x)) for x in (0, 1)]
        fitted = np.where(study.treatment, means[1], means[0])
        return Fixed(f"{estimator.description}, in each arm", fitted, means)

    def _estimator(self, response: Response, given: Any) -> ScikitModel:
        """Wrap a user's estimator. It must accept weights only if the sampling weights differ."""
        reason = "fitted under sampling_weights" if np.ptp(self._study.weights) else None
        return ScikitModel(response, given, weighted=reason)

    def _predict(self, estimator: ScikitModel, weights: NDArray) -> NDArray:
        while len(self.splits) < self._n_splits:
            self.splits.append(self._folds.deal(self._study.weights, self._rng))
        means = np.array([estimator.fit(weights, folds, self._rng) for folds in self.splits])
        if not np.isfinite(means).all():
            raise ValueError(
                f"{OPTIONS[estimator.response.role]} cannot be cross-fitted: some fold leaves too "
                f"few rows of one arm of {self._study.treatment_name!r}, or its predictions are "
                "not finite. Use the default regression instead, or provide more rows or clusters."
            )
        return means
