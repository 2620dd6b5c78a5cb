"""The pointwise log-likelihood that a loss term stands in for."""

import pymc as pm
import xarray as xr

from pymc_lossbayes._checks import listing
from pymc_lossbayes._compat import InferenceData, groups_of, set_group
from pymc_lossbayes._labelled import SAMPLE_DIMS, dataset
from pymc_lossbayes._messages import warn
from pymc_lossbayes.graph.batched import evaluate_draws
from pymc_lossbayes.graph.rebuild import rebuild, sources_of
from pymc_lossbayes.terms.loss_likelihood import loss_terms


def compute_log_likelihood(idata: InferenceData, *, model: pm.Model | None = None) -> InferenceData:
    """Add each loss term's pointwise ``−η ℓᵢ`` to a result, so that ``az.loo`` runs.

    η is the model's current one. A row with a frequency weight counts that many times. For observed
    variables, ``pm.compute_log_likelihood`` does the same, and what it has added is kept.

    Parameters
    ----------
    idata : InferenceData
        Gains the group ``log_likelihood``.
    model : Model, optional

    Returns
    -------
    InferenceData
        `idata` itself.

    Warns
    -----
    UserWarning
        Always: a loss is no normalised density, so values at different η, or of different losses,
        are not comparable.
    """
    model = pm.modelcontext(model)
    terms, groups = loss_terms(model), groups_of(idata)
    if not terms:
        raise ValueError("The model has no loss term. Use pm.compute_log_likelihood.")
    inputs = {rv: rv.type() for rv in model.free_RVs}
    given = inputs | {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    outputs = rebuild(
        [
            -x.eta * x.weights * x.loss.sum(axis=tuple(range(1, x.loss.ndim)))
            for x in terms.values()
        ],
        given,
    )
    posterior = groups.get("posterior", xr.Dataset())
    needed = [rv for rv in inputs if any(sources_of(item, [inputs[rv]]) for item in outputs)]
    if missing := [rv.name for rv in needed if rv.name not in posterior]:
        raise ValueError(
            f"The posterior lacks {listing(map(repr, missing))}, which the loss depends on. Pass "
            "the result of this model, sampled without var_names."
        )
    shape = tuple(posterior.sizes[dim] for dim in SAMPLE_DIMS)
    draws = {
        inputs[rv]: posterior[rv.name].transpose(*SAMPLE_DIMS, ...).values
        for rv in inputs
        if rv.name in posterior
    }
    values = evaluate_draws(outputs, {key: x.reshape(-1, *x.shape[2:]) for key, x in draws.items()})
    added = dataset(
        {name: value.reshape(*shape, -1) for name, value in zip(terms, values, strict=True)},
        model,
        leading=SAMPLE_DIMS,
        dims={name: term.dims[:1] for name, term in terms.items()},
    ).assign_coords({dim: posterior[dim] for dim in SAMPLE_DIMS})
    set_group(idata, "log_likelihood", groups.get("log_likelihood", xr.Dataset()).assign(added))
    warn(
        "A loss is not a normalised log-likelihood: values at different eta, or of different "
        "losses, are not comparable. Compare only models that share both."
    )
    return idata
