"""A score that a learner refits in each draw, as a custom stage of the sampler."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import NDArray

from pymc_lossbayes.causal.aliasing import score_products, unexplained
from pymc_lossbayes.causal.learners import Learner
from pymc_lossbayes.causal.score import ScoreTerm
from pymc_lossbayes.causal.study import Study
from pymc_lossbayes.dirichlet.labels import encode
from pymc_lossbayes.problem.batch import Batch
from pymc_lossbayes.problem.problem import CustomStage
from pymc_lossbayes.problem.stage import StageDraws
from pymc_lossbayes.solvers.objective import Solution
from pymc_lossbayes.terms.loss_likelihood import LossLikelihood

#: A score separates the arms if, with the confounders, it leaves less than this share of the
#: treatment's variance. Noise in the outcome then moves the effect over ten times as far.
SEPARATING = 0.01


class LearnedScore:
    """A score that a learner refits, on new folds in each draw."""

    def __init__(self, study: Study, learner: Learner) -> None:
        if len(study.score_design.labels) == 1:
            raise ValueError(f"A {learner.name} needs terms on the right of the treatment formula.")
        self.learner, self.description = learner, learner.description
        self.treatment, n_rows = study.treatment, len(study.treatment)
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
        units, sizes = self._units, np.bincount(self._units)
        shares, idle = np.bincount(units, self.treatment) / sizes, np.bincount(units, weights) == 0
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
        stage = CustomStage("treatment", partial(_Stage.build, self, regressors))
        return ScoreTerm(scores, stage, [], {}, [], dropped)


@dataclass
class _Stage:
    """Sets the learner's variable, ``score_dropped`` and ``score_separates``, in order of name."""

    score: LearnedScore
    regressors: tuple[NDArray, NDArray] | None
    name: str
    free: NDArray
    point: NDArray
    is_regular: bool = False
    is_slow: bool = True

    @classmethod
    def build(
        cls, score: LearnedScore, regressors: Any, free: NDArray, theta: NDArray, batch: Batch
    ) -> "_Stage":
        stage = cls(score, regressors, score.learner.name, free, theta.copy())
        stage.point[free] = stage._completed(score.start, batch.rows[0])
        return stage

    def solve(self, theta: NDArray, batch: Batch, rng: np.random.Generator) -> StageDraws:
        # The base measure changes only the outcome, so an atom counts as its row.
        point = np.array([self._completed(self.score.fit(w, rng), w) for w in batch.folded()])
        converged, zeros = np.isfinite(point).all(axis=1), np.zeros(batch.size)
        solution = Solution(point, converged, zeros, zeros.astype(int), zeros)
        return StageDraws(solution, zeros.astype(bool))

    def _completed(self, values: NDArray, weights: NDArray) -> NDArray:
        if self.regressors is None:
            return values
        confounders, modifiers = self.regressors
        products = score_products(self.score.learner.scores(values), modifiers)
        shares = unexplained(
            np.column_stack([confounders, products, self.score.treatment]), weights
        )
        return np.r_[values, shares[confounders.shape[1] : -1] == 0, shares[-1] < SEPARATING]
