"""The Dirichlet-process posterior of the regression, with the score refitted in every draw."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable

from pymc_lossbayes._checks import listing
from pymc_lossbayes._messages import log
from pymc_lossbayes.causal import results
from pymc_lossbayes.causal.coefficients import (
    Coefficients,
    add_coords,
    labels_of,
    read_priors,
    without_prior,
)
from pymc_lossbayes.causal.outcome import OutcomeModel
from pymc_lossbayes.causal.score import Score
from pymc_lossbayes.causal.study import Study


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
        given = read_priors(priors, designs)
        if options.get("base_at") == "prior" and (flat := without_prior(designs, given)).any():
            raise ValueError(
                "base_at='prior' draws every coefficient from its prior, and "
                f"{listing(map(repr, labels_of(designs)[flat]))} has none. Pass priors= for "
                "'beta', 'psi' and 'phi'."
            )
        add_coords(designs)
        coefficients, penalties = Coefficients.plain(designs, given), term.penalties
        slope = coefficients.times("phi")
        if term.dropped is not None:
            slope, penalty = _switched(coefficients, term.dropped)
            penalties = [*penalties, penalty.name]
        model.add_term(coefficients, term.scores * slope, None)

        base, attrs = None, {}
        if options.get("alpha"):
            attrs["sigma"] = model.residual_sd if sigma is None else float(sigma)
            mean = coefficients.times("beta") + score.fitted * coefficients.times("phi")
            mean += study.treatment * coefficients.times("psi")
            base = {"outcome": pm.Normal.dist(mean, attrs["sigma"])}
        shown = results.shown(options, [*coefficients.vectors, *term.reported])
        groups = results.draw(
            shown if term.dropped is None else [*shown, term.dropped.name],
            options,
            base=base,
            stages=[term.stage, "outcome"],
            penalties=penalties,
            initvals=term.initvals,
            **study.groups,
        )
    groups["posterior"] = groups["posterior"].assign_attrs(attrs)
    return groups if term.dropped is None else _count_dropped(groups, term.dropped.name)


def _switched(coefficients: Coefficients, dropped: TensorVariable) -> tuple[Any, TensorVariable]:
    """Mφ without its aliased products, and a penalty that holds their coefficients at 0."""
    phi, columns = coefficients.vectors["phi"], coefficients.designs["phi"].matrix
    slope = sum((1 - dropped[at]) * (column * phi[at]) for at, column in enumerate(columns.T))
    sizes = np.square(columns).sum(axis=0)
    return slope, pm.Potential("held_at_zero", -(dropped * sizes * phi**2).sum())


def _count_dropped(groups: dict[str, xr.Dataset], name: str) -> dict[str, xr.Dataset]:
    """Move the switches from the posterior to the statistics."""
    products = groups["posterior"][name].dims[-1:]
    dropped = (groups["posterior"][name] == 1).any(products)
    if count := int(dropped.sum()):
        log.info(
            "In %s of %s draws the score was constant or aliased, and was dropped from the "
            "outcome's model. sample_stats['score_dropped'] marks them.",
            f"{count:,}",
            f"{dropped.size:,}",
        )
    return groups | {
        "posterior": groups["posterior"].drop_dims(products).assign_attrs(score_dropped=count),
        "sample_stats": groups["sample_stats"].assign(score_dropped=dropped),
    }
