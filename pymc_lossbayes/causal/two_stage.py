"""The Dirichlet-process posterior of the regression, with the score refitted in every draw."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from pymc_lossbayes._checks import listing
from pymc_lossbayes._messages import log, warn
from pymc_lossbayes.causal import results
from pymc_lossbayes.causal.coefficients import (
    Coefficients,
    add_coords,
    labels_of,
    read_priors,
    without_prior,
)
from pymc_lossbayes.causal.nuisance.learners import SEPARATING
from pymc_lossbayes.causal.nuisance.model import Score
from pymc_lossbayes.causal.outcome import OutcomeModel
from pymc_lossbayes.causal.outcome_stage import WeakScoreStage
from pymc_lossbayes.causal.tables.designs import Regressors
from pymc_lossbayes.causal.tables.study import Study
from pymc_lossbayes.problem.problem import CustomStage


def sample_two_stages(
    study: Study,
    score: Score,
    model: OutcomeModel,
    options: Mapping[str, Any],
    *,
    priors: Any = None,
    sigma: float | None = None,
) -> dict[str, xr.Dataset]:
    """The groups of the result."""
    with results.new_model(study):
        term = score.add_term((model.designs["beta"].matrix, model.products.matrix))
        designs = model.designs if term.dropped is None else model.designs | {"phi": model.products}
        coefficients = _coefficients(designs, priors, options.get("base_at"))
        slope = coefficients.times("phi")
        penalties = term.penalties
        flags = []
        if term.dropped is not None:
            slope, penalty = _switched(coefficients, term.dropped)
            penalties = [*penalties, penalty.name]
            flags = ["score_dropped", "score_separates"]
        model.add_term(coefficients, term.scores * slope, None)
        stage: str | CustomStage = "outcome"
        if term.weak_design is not None and designs["phi"].labels and not coefficients.is_bounded:
            build = partial(WeakScoreStage, study, model, term.weak_design, coefficients.layout)
            stage = CustomStage("outcome", build)
            # The jackknife moves every coefficient, and so leaves no 0 to count.
            if not options.get("correction"):
                held = pt.eq(coefficients.vectors["phi"], 0)
                flags = [pm.Deterministic("score_dropped", pt.cast(held, "float64")).name]

        base = None
        attrs = {}
        if options.get("alpha"):
            attrs["sigma"] = model.residual_sd if sigma is None else float(sigma)
            mean = coefficients.times("beta") + score.fitted * coefficients.times("phi")
            mean += study.treatment * coefficients.times("psi")
            base = {"outcome": pm.Normal.dist(mean, attrs["sigma"])}
        shown = results.shown(options, [*coefficients.vectors, *term.reported])
        groups = results.draw(
            shown + flags,
            options,
            base=base,
            stages=[term.stage, stage],
            penalties=penalties,
            initvals=term.initvals,
            **study.groups,
        )
    groups["posterior"] = groups["posterior"].assign_attrs(attrs)
    if "score_dropped" in flags:
        groups = _report_dropped(groups)
    return _report_separation(groups) if "score_separates" in flags else groups


def _coefficients(
    designs: Mapping[str, Regressors], priors: Any, base_at: str | None
) -> Coefficients:
    given = read_priors(priors, designs)
    if base_at == "prior" and (flat := without_prior(designs, given)).any():
        raise ValueError(
            "base_at='prior' draws every coefficient from its prior, and "
            f"{listing(map(repr, labels_of(designs)[flat]))} has none. Pass priors= for "
            "'beta', 'psi' and 'phi'."
        )
    add_coords(designs)
    return Coefficients.plain(designs, given)


def _switched(coefficients: Coefficients, dropped: TensorVariable) -> tuple[Any, TensorVariable]:
    """Mφ without its aliased products, and a penalty that holds their coefficients at 0."""
    phi = coefficients.vectors["phi"]
    columns = coefficients.designs["phi"].matrix
    slope = sum((1 - dropped[at]) * (column * phi[at]) for at, column in enumerate(columns.T))
    sizes = np.square(columns).sum(axis=0)
    return slope, pm.Potential("held_at_zero", -(dropped * sizes * phi**2).sum())


def _report_dropped(groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Count the draws without the score, and move their flag to the statistics."""
    posterior = groups["posterior"]
    stats = groups["sample_stats"]
    products = posterior["score_dropped"].dims[-1:]
    dropped = (posterior["score_dropped"] == 1).any(products) & stats["converged"]
    if count := int(dropped.sum()):
        log.info(
            "In %s of %s draws the score was constant or aliased, and was dropped from the "
            "outcome's model. sample_stats['score_dropped'] marks them.",
            f"{count:,}",
            f"{dropped.size:,}",
        )
    return groups | {
        "posterior": posterior.drop_dims(products).assign_attrs(score_dropped=count),
        "sample_stats": stats.assign(score_dropped=dropped),
    }


def _report_separation(groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Count the draws whose score separates the arms, and move their flag to the statistics."""
    posterior = groups["posterior"]
    stats = groups["sample_stats"]
    separates = (posterior["score_separates"] == 1) & stats["converged"]
    if separates.any():
        warn(
            f"Poor overlap in {int(separates.sum()):,} of {separates.size:,} draws: the score and "
            f"the confounders explain over {1 - SEPARATING:.0%} of the treatment's variance, so "
            "those effects are mostly noise, and spoil the mean and the sd. Under method='dp', "
            "sample_stats['score_separates'] marks them: report the median and quantiles. Or give "
            "the score fewer terms."
        )
    return groups | {
        "posterior": posterior.drop_vars("score_separates"),
        "sample_stats": stats.assign(score_separates=separates),
    }
