"""The outcome's model: y = Zβ + d·Mψ + e·Mφ, where M holds 1 and the modifiers."""

from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_lossbayes import losses
from pymc_lossbayes._checks import listing
from pymc_lossbayes.causal.aliasing import independent, without_aliased
from pymc_lossbayes.causal.formulas import Design
from pymc_lossbayes.causal.learners import aliased_products
from pymc_lossbayes.causal.messages import log
from pymc_lossbayes.causal.priors import Priors
from pymc_lossbayes.causal.study import Study
from pymc_lossbayes.terms.expectation import Expectation
from pymc_lossbayes.terms.loss_likelihood import LossLikelihood


class OutcomeModel:
    """The regression, given the unweighted scores.

    Parameters
    ----------
    fixed_terms
        Whether a product of the score that is aliased at the fit is left out for good. If not,
        each draw decides.

    Attributes
    ----------
    designs : dict of Design
        What β, ψ and φ multiply, before the treatment and the score do.
    matrix : ndarray
        All regressors at the fit.
    """

    def __init__(self, study: Study, scores: NDArray, priors: Any, *, fixed_terms: bool) -> None:
        self._study, self._scores = study, scores
        confounders = without_aliased(study.outcome_design, "the outcome formula")
        modifiers = without_aliased(study.modifiers, "modifiers")
        effects, products = _times(study.treatment_name, modifiers), _times("score", modifiers)
        #: The confounders and the modifiers.
        self.regressors = confounders.matrix, modifiers.matrix
        usable = ~aliased_products(scores, *self.regressors)
        self.matrix = np.hstack(
            [
                confounders.matrix,
                scores[:, None] * products.matrix[:, usable],
                study.treatment[:, None] * effects.matrix,
            ]
        )
        self._check_identified(effects)
        if fixed_terms and not usable.all():
            log.info(
                "Left out %s, which the outcome's confounders already span.",
                listing(map(repr, products.take(~usable).labels)),
            )
        self.designs = {
            "beta": confounders,
            "phi": products.take(usable) if fixed_terms else products,
            "psi": effects,
        }
        self.priors = Priors(priors, self.designs)
        self.variables = [name for name, design in self.designs.items() if design.labels]
        added = [label for name in ("psi", "phi") for label in self.designs[name].labels]
        self.description = (
            f"least squares on {len(confounders.labels)} coefficients and {listing(added)}"
        )

    @property
    def residual_sd(self) -> float:
        """The sd of the residuals at the fit."""
        basis = np.linalg.qr(self.matrix)[0]
        centred = self._study.outcome - self._study.outcome.mean()
        residuals = centred - basis @ (centred @ basis)
        return float(np.sqrt(residuals @ residuals / (len(basis) - basis.shape[1])))

    def add_term(
        self, scores: Any, eta: float, dropped: TensorVariable | None = None
    ) -> tuple[TensorVariable, list[str]]:
        """Add the term ``outcome`` and the effects to the model of the context.

        Returns the outcome's mean at the unweighted scores, and the names of the penalties.
        """
        treatment, penalties = self._study.treatment, []
        vectors = {name: self.priors.add(name) for name in self.variables}
        parts = {name: self.designs[name].matrix @ vector for name, vector in vectors.items()}
        baseline, effect, slope = parts["beta"], parts["psi"], parts.get("phi", 0.0)
        adjustment = slope
        if dropped is not None:
            # An aliased product leaves the loss, and a penalty on its own scale holds it at 0.
            phi, columns = vectors["phi"], self.designs["phi"].matrix
            adjustment = sum((1 - dropped[at]) * (x * phi[at]) for at, x in enumerate(columns.T))
            held = -(dropped * (columns**2).sum(axis=0) * phi**2).sum()
            penalties.append(pm.Potential("held_at_zero", held).name)
        untreated = baseline + scores * adjustment
        mean = untreated + treatment * effect
        LossLikelihood(
            "outcome", losses.squared, mean, observed=self._study.outcome, eta=eta, dims="row"
        )

        if len(self.designs["psi"].labels) == 1:
            ate = pm.Deterministic("ate", vectors["psi"][0])
            pm.Deterministic("att", vectors["psi"][0])
        else:
            ate = Expectation("ate", effect)
            Expectation("att", treatment * effect / Expectation("treated_share", treatment))
        pm.Deterministic("percent_change", 100 * ate / Expectation("untreated_mean", untreated))
        return baseline + self._scores * slope + treatment * effect, penalties

    def _check_identified(self, effects: Design) -> None:
        n_rows, width = self.matrix.shape
        if width >= n_rows:
            raise ValueError(
                f"The outcome's model has {width:,} coefficients for {n_rows:,} rows, with the "
                "treatment and the score. Use fewer confounders or modifiers."
            )
        kept = independent(self.matrix)[-len(effects.labels) :]
        if not kept[0]:
            raise ValueError(
                f"There is no overlap: the confounders determine {self._study.treatment_name!r}. With "
                "such separation its effect cannot be told from theirs. Remove the confounder that "
                "repeats the treatment."
            )
        if not kept.all():
            raise ValueError(
                f"The data do not determine {listing(map(repr, effects.take(~kept).labels))}: the "
                "modifier must vary within each arm. Remove it, or merge rare levels."
            )


def _times(name: str, modifiers: Design) -> Design:
    return Design(modifiers.matrix, [name, *(f"{name}:{label}" for label in modifiers.labels[1:])])
