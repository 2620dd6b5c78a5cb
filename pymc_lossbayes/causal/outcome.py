"""The outcome's model: y = Zβ + e·Mφ + d·Mψ, where M holds 1 and the modifiers."""

from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import NDArray

from pymc_lossbayes import losses
from pymc_lossbayes._checks import listing
from pymc_lossbayes.causal.coefficients import Coefficients
from pymc_lossbayes.causal.nuisance.outcomes import check_identified
from pymc_lossbayes.causal.tables.designs import (
    independent,
    score_products,
    without_aliased,
)
from pymc_lossbayes.causal.tables.study import Study
from pymc_lossbayes.terms.expectation import Expectation
from pymc_lossbayes.terms.loss_likelihood import LossLikelihood


class OutcomeModel:
    """The regression, given the unweighted scores.

    Attributes
    ----------
    designs : dict of Regressors
        What β, φ and ψ multiply, before the score and the treatment do. Products of the score that
        are aliased at the fit are left out.
    products : Regressors
        The design of φ with nothing left out.
    matrix : ndarray
        All regressors at the fit.
    """

    def __init__(self, study: Study, scores: NDArray) -> None:
        self._study = study
        confounders = without_aliased(study.outcome_design, "the outcome formula", study.weights)
        modifiers = without_aliased(study.modifiers, "modifiers", study.weights)
        self.products = modifiers.times("score")
        effects = modifiers.times(study.treatment_name)
        both = np.hstack([confounders.matrix, score_products(scores, modifiers.matrix)])
        usable = independent(both, study.weights)[len(confounders.labels) :]
        self.designs = {"beta": confounders, "phi": self.products.take(usable), "psi": effects}
        factors = np.stack([np.ones_like(scores), scores, study.treatment])[:, :, None]
        self.matrix = np.hstack(
            [factor * x.matrix for factor, x in zip(factors, self.designs.values(), strict=True)]
        )
        check_identified(study, self.matrix, effects)
        terms = [*confounders.labels, *effects.labels, *self.designs["phi"].labels]
        self.description = f"least squares on {listing(terms, 6)}"
        if not usable.all():
            aliased = listing(self.products.take(~usable).labels)
            self.description += f" ({aliased} aliased at the fit)"

    @property
    def residual_sd(self) -> float:
        """The sd of the residuals at the fit."""
        weights = self._study.weights
        root = np.sqrt(weights)
        basis = np.linalg.qr(root[:, None] * self.matrix)[0]
        centred = root * (self._study.outcome - np.average(self._study.outcome, weights=weights))
        residuals = centred - basis @ (centred @ basis)
        return float(np.sqrt(residuals @ residuals / (len(basis) - basis.shape[1])))

    def add_term(self, coefficients: Coefficients, adjustment: Any, eta: float | None) -> None:
        """Add the term ``outcome`` and the effects to the model of the context.

        `adjustment` is e·Mφ. `eta` is None in a model that is minimised, where the draws
        bring the sampling weights.
        """
        treatment = self._study.treatment
        effect = coefficients.times("psi")
        outcome = pm.Data("outcome_values", self._study.outcome, dims="row")
        untreated = coefficients.times("beta") + adjustment
        mean = untreated + treatment * effect
        weights = None if eta is None else self._study.units.sampling_weights

        def weighted(values: Any) -> Any:
            return values if weights is None else weights * values

        def loss(observed: Any, mean: Any) -> Any:
            return weighted(losses.squared(observed, mean))

        LossLikelihood("outcome", loss, mean, observed=outcome, eta=eta or 1, dims="row")
        if len(self.designs["psi"].labels) == 1:
            ate = pm.Deterministic("ate", coefficients.vectors["psi"].sum())
            pm.Deterministic("att", coefficients.vectors["psi"].sum())
        else:
            ate = Expectation("ate", weighted(effect))
            share = Expectation("treated_share", weighted(treatment))
            Expectation("att", weighted(treatment * effect) / share)
        if eta is None:
            # At a minimum the residuals have mean 0, which spares computing the scores again.
            untreated = outcome - treatment * effect
        untreated_mean = Expectation("untreated_mean", weighted(untreated))
        pm.Deterministic("percent_change", 100 * ate / untreated_mean)
