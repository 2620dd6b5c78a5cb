"""The logistic score, with or without splines."""

import numpy as np
import pandas as pd
import pymc as pm
import scipy
from numpy.typing import NDArray

from pymc_lossbayes import losses
from pymc_lossbayes._checks import listing
from pymc_lossbayes.causal.nuisance.model import ScoreTerm
from pymc_lossbayes.causal.nuisance.splines import LogisticFit, fit_logistic, spline_design
from pymc_lossbayes.causal.tables.designs import Regressors, independent, without_aliased
from pymc_lossbayes.causal.tables.study import Study
from pymc_lossbayes.terms.loss_likelihood import LossLikelihood

#: A fit with a logit beyond this may be on its way to infinity.
SUSPECT_LOGIT = 20
#: Below this likelihood-ratio statistic, a constant score is within the draws' reach: about 6 sds.
WEAK = 40


class LogisticScore:
    """A score that the sampler's own solvers refit."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._splines = None
        design = without_aliased(study.score_design, "the treatment formula").beside(study.smooth)
        self._design = design.take(independent(design.matrix)) if study.smooth.labels else design
        self.description = f"logistic on {len(self._design.labels)} coefficients"
        basis, root = np.linalg.qr(self._design.matrix)
        basis, root = basis * np.sqrt(len(basis)), root / np.sqrt(len(basis))
        fit = self._fit(basis, np.zeros(len(root)))
        self._start = {}
        if study.smooth.labels:
            self._splines = spline_design(study.smooth, basis, study.treatment)
            penalty = np.repeat([0.0, 1.0], [len(root), len(self._splines.labels)])
            fit = self._fit(np.hstack([basis, self._splines.matrix]), penalty)
            self._start["spline"] = fit.coefficients[len(root) :]
            self.description += f" and splines of {listing(study.smooth.labels)}"
        self._start["gamma"] = np.linalg.solve(root, fit.coefficients[: len(root)])
        self.fitted = scipy.special.expit(fit.logits)
        share = study.treatment.mean()
        constant_loss = len(basis) * scipy.special.entr([share, 1 - share]).sum()
        self._is_weak = 2 * (constant_loss - fit.loss) < WEAK

    def add_term(self, regressors: tuple[NDArray, NDArray] | None = None) -> ScoreTerm:
        """Add the term ``treatment``. What is aliased at the fit is so in all draws."""
        model = pm.modelcontext(None)
        penalties = []
        model.add_coord("score_term", self._design.labels)
        logits = self._design.matrix @ pm.Flat("gamma", dims="score_term")
        if self._splines:
            model.add_coord("spline_term", self._splines.labels)
            spline = pm.Flat("spline", dims="spline_term")
            logits += self._splines.matrix @ spline
            penalties.append(pm.Potential("roughness", -0.5 * (spline**2).sum()).name)
        LossLikelihood(
            "treatment", losses.logistic, logits, observed=self._study.treatment, dims="row"
        )
        term = ScoreTerm(pm.math.sigmoid(logits), "treatment", penalties, self._start, ["gamma"])
        if not self._is_weak:
            return term
        designs = [self._design, self._splines] if self._splines else [self._design]
        return term._replace(weak_design=np.hstack([design.matrix for design in designs]))

    def _fit(self, design: NDArray, penalty: NDArray) -> LogisticFit:
        fit = fit_logistic(design, self._study.treatment, penalty, np.zeros(len(penalty)))
        if not fit.converged or np.abs(fit.logits).max() > SUSPECT_LOGIT:
            _refuse_separation(self._design, self._study)
        if not fit.converged:
            raise ValueError(
                f"The score of {self._study.treatment_name!r} did not converge: its terms all but "
                "separate the arms. Use fewer, or keep the rows in which the arms overlap."
            )
        return fit


def _refuse_separation(design: Regressors, study: Study) -> None:
    """Look for few terms whose combination is never lower in a treated row than in another."""
    from scipy.optimize import linprog

    terms = design.matrix[:, 1:]
    scaled = np.column_stack(
        [design.matrix[:, 0], (terms - terms.mean(axis=0)) / terms.std(axis=0)]
    )
    signed = (2 * study.treatment - 1)[:, None] * scaled
    margins = np.vstack([signed, signed.sum(axis=0)])
    found = linprog(
        np.tile(np.arange(signed.shape[1]) > 0, 2),
        A_ub=np.hstack([-margins, margins]),
        b_ub=np.r_[np.zeros(len(signed)), -len(signed)],
    )
    if not found.success:
        return
    direction = np.subtract(*np.split(found.x, 2))
    used = (np.abs(direction) > 1e-6) & (np.arange(len(direction)) > 0)
    separated = signed @ direction > 1e-6
    predicted = study.positions[separated]
    raise ValueError(
        f"There is no overlap: {_levels_in_one_arm(study, separated)}"
        f"by {listing(map(repr, design.take(used).labels))}, the arms of "
        f"{study.treatment_name!r} are separated in {len(predicted):,} of {len(signed):,} rows, at "
        f"the positions {listing(predicted, 5)}. With such separation the score has no fit, and "
        "those rows have no match in the other arm. Remove the term, merge rare levels, or drop "
        "the rows."
    )


def _levels_in_one_arm(study: Study, separated: NDArray) -> str:
    """The levels behind a separation. No term is named after the one that is the reference."""
    found = []
    for name, column in study.score_levels.items():
        codes, levels = pd.factorize(column)
        sizes = np.bincount(codes)
        one_arm = np.bincount(codes, study.treatment) % sizes == 0
        for at in np.flatnonzero(one_arm & (np.bincount(codes, separated) == sizes)):
            rows = "one row" if sizes[at] == 1 else f"{sizes[at]:,} rows, all in one arm"
            found.append(f"the level {levels.tolist()[at]!r} of {name!r} has {rows}")
    return f"{listing(found, 3)}, so " if found else ""
