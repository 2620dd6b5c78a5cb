"""scikit-learn's estimators, fitted out of fold, over one or several splits of the rows."""

import importlib.util
import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_lossbayes._checks import count, listing
from pymc_lossbayes.causal.nuisance.model import Fixed, Response
from pymc_lossbayes.causal.tables.study import Study


class Folds:
    """Deals a study's rows to some folds at random."""

    def __init__(self, study: Study, count: int) -> None:
        self.count = count
        self._treatment = study.treatment
        units = study.units
        self._time = units.time
        self._clusters = [x for x in (units.cluster, *units.crossed) if x is not None]
        if not self._clusters and units.time is None:
            self._clusters = [np.arange(units.n_rows)]

    def deal(self, weights: NDArray, rng: np.random.Generator) -> NDArray:
        """(ways, rows): each row's fold, by each set of clusters and by time."""
        folds = [self._by_cluster(codes, weights, rng) for codes in self._clusters]
        if self._time is not None:
            # Unbroken runs of times, which start anywhere and wrap around.
            n_times = self._time.max() + 1
            folds.append((self._time + rng.integers(n_times)) % n_times * self.count // n_times)
        return np.array(folds)

    def _by_cluster(self, codes: NDArray, weights: NDArray, rng: np.random.Generator) -> NDArray:
        """Whole clusters are dealt, one arm after the other."""
        sizes = np.bincount(codes)
        shares = np.bincount(codes, self._treatment) / sizes
        idle = np.bincount(codes, weights) == 0
        order = np.lexsort([rng.random(len(sizes)), shares, idle])
        return (np.argsort(order) % self.count)[codes]


def held_out(folds: NDArray) -> Iterator[tuple[NDArray, NDArray]]:
    """For each cell of the folds, the rows that share no fold with it, and its own rows."""
    for cell in np.unique(folds, axis=1).T[:, :, None]:
        yield (folds != cell).all(axis=0), (folds == cell).all(axis=0)


#: The option that takes the estimator of each response.
OPTIONS = {"treatment": "propensity", "outcome": "regressor"}


def is_estimator(given: Any, method: str) -> bool:
    """Whether an object is an estimator, and not its class, with some method of prediction."""
    has_methods = all(hasattr(given, name) for name in ("fit", method, "get_params"))
    return has_methods and not isinstance(given, type)


class Estimator:
    """A user's estimator. A row's prediction comes from a fit that has not seen the row.

    Parameters
    ----------
    weighted
        Why it must take weights, if it must.
    """

    def __init__(self, response: Response, estimator: Any, *, weighted: str | None) -> None:
        option = OPTIONS[response.role]
        kind = type(estimator).__name__
        if importlib.util.find_spec("sklearn") is None:
            raise ImportError(
                f"A {kind} as {option} needs scikit-learn, the package's extra [sklearn]: "
                "pip install scikit-learn."
            )
        if len(response.design.labels) == 1:
            raise ValueError(f"A {kind} needs terms on the right of the {response.role} formula.")
        self.response = response
        self._features = response.design.matrix[:, 1:]
        self._estimator = estimator
        self._is_classifier = hasattr(estimator, "predict_proba")
        if frozen := _frozen(estimator):
            raise TypeError(
                f"{option} is refitted for each fold, but a {frozen} keeps its fit. "
                "Pass the estimator that it wraps."
            )
        reason = f"{option} is {weighted}"
        self._keyword = _weight_keyword(estimator, reason) if weighted else None
        self.description = f"out-of-fold {kind} on {listing(response.design.labels[1:], 6)}"

    def fit(self, weights: NDArray, folds: NDArray, rng: np.random.Generator) -> NDArray:
        """The mean of every row, from the rows that have weight. NaN if a fold leaves too few."""
        from sklearn.base import clone

        response = self.response
        # A count is learned as a rate.
        exposure = np.broadcast_to(np.exp(response.offset), len(weights))
        targets = response.values.astype(int) if self._is_classifier else response.values / exposure
        means = np.full(len(weights), np.nan)
        unseeded = [
            key
            for key, value in self._estimator.get_params().items()
            if key.split("__")[-1] == "random_state" and value is None
        ]
        for others, own in held_out(folds):
            train = others & (weights > 0)
            levels = np.unique(targets[train])
            # An arm may lack events, but a score needs both arms.
            if len(levels) == 1 and response.role == "outcome":
                means[own] = levels[0]
                continue
            if len(levels) < 2:
                break
            seeds = {key: int(rng.integers(2**31)) for key in unseeded}
            estimator = clone(self._estimator).set_params(**seeds)
            # Weights of mean 1 leave the estimator's regularisation as the user set it.
            given = {self._keyword: weights[train] / weights[train].mean()} if self._keyword else {}
            estimator.fit(self._features[train], targets[train], **given)
            if self._is_classifier:
                means[own] = estimator.predict_proba(self._features[own])[:, 1]
            else:
                means[own] = np.ravel(estimator.predict(self._features[own]))
        return means * exposure


def _frozen(estimator: Any) -> str | None:
    """The class of an estimator that ignores ``fit``, alone or at the end of a pipeline."""
    from sklearn.base import clone

    if clone(estimator) is estimator:
        return type(estimator).__name__
    return _frozen(estimator.steps[-1][1]) if hasattr(estimator, "steps") else None


def _weight_keyword(estimator: Any, reason: str) -> str:
    """The argument of ``fit`` that takes the weights. A pipeline hands them to its last step."""
    from sklearn.utils.validation import has_fit_parameter

    if hasattr(estimator, "steps"):
        name, last = estimator.steps[-1]
        return f"{name}__{_weight_keyword(last, reason)}"
    if has_fit_parameter(estimator, "sample_weight"):
        return "sample_weight"
    # Searches and ensembles hand their keywords on.
    if inspect.getfullargspec(inspect.unwrap(estimator.fit)).varkw:
        if hasattr(estimator, "estimator"):
            return _weight_keyword(estimator.estimator, reason)
        members = [x for _, x in getattr(estimator, "estimators", []) if x != "drop"]
        if {_weight_keyword(x, reason) for x in members} == {"sample_weight"}:
            return "sample_weight"
    raise TypeError(
        f"{reason}, but {type(estimator).__name__}.fit takes no sample_weight. Choose an estimator "
        "that does."
    )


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
