"""Survey weights for a model that needs MCMC."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace

from pymc_lossbayes._compat import is_bambi
from pymc_lossbayes.compiler.graph.interpreter import Interpreter
from pymc_lossbayes.model.copies import as_loss, copy_model
from pymc_lossbayes.model.latent import SampledReading, with_implied_pairing
from pymc_lossbayes.model.reading import ROW_WEIGHTS
from pymc_lossbayes.model.rows import Rows
from pymc_lossbayes.robust.summaries import span_of
from pymc_lossbayes.terms.marks import summaries
from pymc_lossbayes.weights import Units


def weight_model(sampling_weights: Any, *, model: pm.Model | None = None) -> pm.Model:
    """Copy a model, with each row's log-likelihood multiplied by its survey weight.

    The copy's posterior is centred on the population's parameters, but its spread does not reflect
    the survey's design. Sample the copy, and pass the draws to :func:`robustify` with the survey's
    `cluster` and `strata`. A model that needs no MCMC can use ``sample_dp(sampling_weights=...)``.

    Parameters
    ----------
    sampling_weights : array-like or dict
        One weight for each row, such as the inverse of its probability of being sampled. They are
        scaled to a mean of 1. If terms have rows of their own, pass a dict by term.
    model : pymc.Model, optional
        It is not changed. In Bambi, write the response as ``weighted(y, w)`` instead, with weights
        that have a mean of 1.

    Returns
    -------
    pymc.Model
        Its observed variables have become loss terms, so make predictions with the original model.
        Each :func:`Expectation` and :func:`Statistic` is weighted too.

    Examples
    --------
    The second half of the rows stands for three times as many people as the first.

    >>> import numpy as np, pymc as pm, pymc_lossbayes as lb
    >>> with pm.Model():
    ...     term = pm.Normal("y", pm.Flat("mean"), 1, observed=np.repeat([0.0, 4.0], 50))
    ...     weighted = lb.weight_model(np.repeat([1, 3], 50))
    >>> print(lb.find_minimum(model=weighted)["mean"].round(6))
    3.0
    """
    if is_bambi(model):
        raise TypeError(
            "weight_model copies a PyMC model, but got a Bambi model. In Bambi, scale the weights "
            "to a mean of 1, write the response as 'weighted(y, w) ~ ...', and pass the fit to "
            "lb.robustify."
        )
    reading = SampledReading(model)
    reading.refuse_joint_terms("weight_model", "Pass sampling_weights= to lb.sample_dp instead.")
    model = reading.model
    if sampling_weights is None:
        raise TypeError("sampling_weights must have one weight for each row; got None.")
    if ROW_WEIGHTS in model.named_vars:
        raise ValueError(
            "The model already comes from lb.weight_model. Pass the original model, with the "
            "product of the two sets of weights if both should apply."
        )
    rows = Rows(sampling_weights=sampling_weights)
    units = with_implied_pairing(rows, reading).units(reading)
    weights = pytensor.shared(units.sampling_weights, ROW_WEIGHTS, shape=(units.n_rows,))
    changed = {}
    for term in reading.terms:
        own = as_loss(model, term)
        scale = pt.shape_padright(
            weights[units.samples.get(term.name, slice(None))], own.loss.ndim - 1
        )
        changed[model[term.name]] = own._replace(loss=pt.where(scale > 0, scale * own.loss, 0.0))
    parts = [*model.observed_RVs, *model.potentials, *model.deterministics]
    copy = copy_model(model, {}, parts, changed, _weighted_deterministics(model, weights, units))
    copy.register_data_var(weights)
    return copy


def _weighted_deterministics(
    model: pm.Model, weights: Variable, units: Units
) -> dict[Variable, Variable]:
    """Return each Deterministic's graph, in which the Expectations and Statistics are weighted."""
    evaluate = Interpreter()
    new: dict[Variable, Variable] = {}
    for variable, summary in summaries(model).items():
        n_rows = len(evaluate(summary.per_row))
        if (span := span_of(units, n_rows)) is None:
            raise ValueError(
                f"{summary.name!r} has {n_rows:,} rows, which match no single sample of the model, "
                "so it cannot be weighted. If its rows are a fixed population, use "
                "pm.Deterministic instead."
            )
        new[variable] = summary.under(weights[span] * np.asarray(units.frequencies[span]), new)
    graphs = graph_replace(model.deterministics, new, strict=False) if new else model.deterministics
    return dict(zip(model.deterministics, graphs, strict=True))
