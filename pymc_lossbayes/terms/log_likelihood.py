"""The pointwise log-likelihood that a loss term stands in for."""

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray

from pymc_lossbayes._checks import listing
from pymc_lossbayes._compat import SAMPLE_DIMS, InferenceData, dataset, groups_of, set_group
from pymc_lossbayes._messages import warn
from pymc_lossbayes.graph.interpreter import evaluate_draws
from pymc_lossbayes.graph.rebuild import rebuild, sources_of
from pymc_lossbayes.terms.loss_likelihood import loss_terms

#: The shortest tail that ArviZ's Pareto smoothing fits.
MIN_TAIL = 5
#: The spread that is given to a tail of equal values, relative to them where they exceed 1.
TIE_SPREAD = 1e-10


def compute_log_likelihood(idata: InferenceData, *, model: pm.Model | None = None) -> InferenceData:
    """Add each loss term's pointwise ``−η ℓᵢ`` to a result, so that ``az.loo`` runs.

    η is the one that `idata` records in ``constant_data``, or else the model's current one. A row
    with a frequency weight counts that many times. For observed variables,
    ``pm.compute_log_likelihood`` does the same, and what it has added is kept.

    ArviZ cannot fit a tail of equal values, as where a hinge loss is 0 in every draw. So where five
    draws or more share a row's lowest value, they are spread over 1e-10 of it, or of 1 if larger.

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

    Examples
    --------
    >>> import warnings, pymc as pm, pymc_lossbayes as lb
    >>> food = lb.datasets.engel()["foodexp"]
    >>> with pm.Model(), warnings.catch_warnings(action="ignore"):
    ...     term = lb.LossLikelihood("y", lb.losses.absolute, pm.Flat("median"), observed=food)
    ...     idata = lb.compute_log_likelihood(lb.sample_dp(100, progressbar=False))
    >>> idata.log_likelihood["y"].shape
    (4, 100, 235)
    """
    model = pm.modelcontext(model)
    terms = loss_terms(model)
    groups = groups_of(idata)
    if not terms:
        raise ValueError("The model has no loss term. Use pm.compute_log_likelihood.")
    inputs = {rv: rv.type() for rv in model.free_RVs}
    given = inputs | {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    recorded = recorded_etas(list(terms), groups.get("constant_data", xr.Dataset()))
    pointwise = [
        -(x.weights * x.loss.sum(axis=tuple(range(1, x.loss.ndim))) * recorded.get(name, x.eta))
        for name, x in terms.items()
    ]
    outputs = rebuild(pointwise, given)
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
        {
            name: _spread_ties(value).reshape(*shape, -1)
            for name, value in zip(terms, values, strict=True)
        },
        model,
        leading=SAMPLE_DIMS,
        dims={name: term.dims[:1] for name, term in terms.items()},
    ).assign_coords({dim: posterior[dim] for dim in SAMPLE_DIMS})
    set_group(idata, "log_likelihood", groups.get("log_likelihood", xr.Dataset()).assign(added))
    used = [
        f"{name!r} at the recorded eta={recorded[name]:.4g}"
        if name in recorded
        else f"{name!r} at the model's current eta"
        for name in terms
    ]
    warn(
        f"Computed {listing(used)}. A loss is not a normalised log-likelihood: values at different "
        "eta, or of different losses, are not comparable. To compare models of one loss, give all "
        "the same eta with lb.set_eta, and sample them again."
    )
    return idata


def recorded_etas(terms: list[str], constants: xr.Dataset) -> dict[str, float]:
    """The η at which a result was sampled, for each term of which it has a record."""
    etas: dict[str, float] = {}
    for name in terms:
        if f"{name}_eta" not in constants:
            continue
        # ArviZ 0.23 may store a scalar as a vector.
        distinct = np.unique(constants[f"{name}_eta"])
        if len(distinct) != 1:
            raise ValueError(
                f"idata records {len(distinct)} values of eta for {name!r}. Pass the result of "
                "one run."
            )
        etas[name] = np.float64(distinct[0])
    return etas


def _spread_ties(values: NDArray) -> NDArray:
    """Values of shape (draws, rows), with each row's ties for the lowest spread evenly below it."""
    values = np.asarray(values, np.float64)
    lowest = values.min(axis=0)
    tied = values == lowest
    for row in np.flatnonzero((tied.sum(axis=0) >= MIN_TAIL) & np.isfinite(lowest)):
        spread = TIE_SPREAD * max(1.0, abs(lowest[row]))
        values[tied[:, row], row] -= np.linspace(0, spread, tied[:, row].sum())
    return values
