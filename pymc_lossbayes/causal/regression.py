"""Doubly robust effects by regression on the propensity score."""

from collections.abc import Mapping, Sequence
from typing import Any

import pymc as pm
import xarray as xr

from pymc_lossbayes._checks import listing, number
from pymc_lossbayes._compat import InferenceData
from pymc_lossbayes.causal import results
from pymc_lossbayes.causal.logistic import LogisticScore
from pymc_lossbayes.causal.messages import log
from pymc_lossbayes.causal.outcome import OutcomeModel
from pymc_lossbayes.causal.propensity import fit_score, warn_of_overlap
from pymc_lossbayes.causal.score import Score
from pymc_lossbayes.causal.study import Study, read_study


def ps_regression(
    data: Any,
    outcome: str,
    treatment: str,
    *,
    modifiers: str | Sequence[str] | None = None,
    smooth: str | Sequence[str] | None = None,
    propensity: Any = "logistic",
    method: str = "dp",
    eta: float | None = None,
    priors: Mapping[str, Any] | None = None,
    treated: Any = None,
    missing: str = "raise",
    sigma: float | None = None,
    cluster: Any = None,
    strata: Any = None,
    **options: Any,
) -> InferenceData:
    """Estimate the effect of a binary treatment, by regression on its propensity score.

    Each draw fits the score e, and then ``y = Zβ + d·Mψ + e·Mφ`` by least squares, under the same
    weights. Z holds the confounders, and M holds 1 and the modifiers. The effect is consistent if
    either model is right, provided that it is constant or linear in the modifiers. Otherwise it is
    an average that favours the rows in which the arms overlap.

    Parameters
    ----------
    data : pandas or polars DataFrame
    outcome : str
        A formula of confounders only, such as ``"y ~ x1 + x2"``. The treatment and the score are
        added. Put names with spaces in backticks.
    treatment : str
        The formula of the score, such as ``"d ~ x1 + x3"``.
    modifiers : list of str or str, optional
        Columns with which the effect varies, or the right side of a formula.
    smooth : list of str, optional
        Columns that enter the logistic score as penalised splines.
    propensity : {"logistic", "lasso"} or scikit-learn classifier
        The lasso is cross-validated in every draw. A classifier must take sample weights, and is
        scored out of fold: five fits in every draw.
    method : {"dp", "gibbs"}
        The Dirichlet-process posterior, or the Gibbs posterior at the score's point estimate.
    eta : float, optional
        The learning rate of the Gibbs posterior. By default, the one at which ``ate`` is as wide
        as under ``method="dp"``.
    priors : dict, optional
        A ``.dist()`` for ``"beta"``, ``"psi"`` or ``"phi"``, or for one coefficient by its label.
        They serve ``method="gibbs"`` and ``base_at="prior"``. The others are flat.
    treated : optional
        The treated level, where the labels do not tell it.
    missing : {"raise", "drop"}
        What to do with rows that lack a value in a column that is used.
    sigma : float, optional
        For ``alpha`` above 0, the sd of the outcome in the base measure. The default is that of
        the residuals.
    cluster, strata : str or array-like, optional
        A column, or a label for each row of `data`, as in :func:`sample_dp`.
    **options
        For :func:`sample_dp`: ``draws``, ``chains``, ``alpha``, ``base_at``, ``scheme``,
        ``truncation``, ``correction``, ``save_weights``, ``cores``, ``executor``, ``random_seed``,
        ``var_names`` and ``progressbar``.

    Returns
    -------
    InferenceData
        ``posterior`` has ``ate``, ``att``, ``percent_change`` (100 · ATE / E[Y(0)]) and the
        coefficients. ``constant_data`` has the unweighted scores, for :func:`balance` and the plots.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pymc_lossbayes as lb
    >>> rng = np.random.default_rng(0)
    >>> data = pd.DataFrame({"x": rng.uniform(-1, 1, 500)})
    >>> data["d"] = data.x + rng.logistic(size=500) > 0
    >>> data["y"] = 2 * data.d + 3 * data.x + rng.normal(size=500)
    >>> idata = lb.causal.ps_regression(data, "y ~ x", "d ~ x", random_seed=0, progressbar=False)
    >>> round(float(idata.posterior["ate"].mean()))
    2
    """
    _check_options(method, eta, priors, sigma, options)
    study = read_study(
        data,
        outcome,
        treatment,
        modifiers=modifiers,
        smooth=smooth,
        treated=treated,
        missing=missing,
        cluster=cluster,
        strata=strata,
    )
    score = fit_score(study, propensity)
    fixed_terms = isinstance(score, LogisticScore)
    model = OutcomeModel(study, score.fitted, priors, fixed_terms=fixed_terms)
    warn_of_overlap(score)
    models = f"score: {score.description}; outcome: {model.description}"
    attrs = {"account": results.announce(study, "Propensity-score regression", models)}
    groups = _sample_dp(study, score, model, sigma, options)
    return results.with_diagnostics(groups, study, score.fitted, attrs | {"method": method})


def _check_options(
    method: str, eta: Any, priors: Any, sigma: Any, options: Mapping[str, Any]
) -> None:
    if method not in ("dp", "gibbs"):
        raise ValueError(f"method must be 'dp' or 'gibbs'; got {method!r}.")
    results.check_options("ps_regression", options, refused=["prior_weight", "restarts"])
    has_base = number("alpha", options.get("alpha", 0.0)) > 0
    at_prior = options.get("base_at") == "prior"
    conflicts = {
        "eta does not combine with method='dp', which has no learning rate. Pass method='gibbs'.": (
            method == "dp" and eta is not None
        ),
        "priors have no part in method='dp', except with alpha above 0 and base_at='prior'. Pass "
        "those, or method='gibbs'.": method == "dp" and priors and not at_prior,
        "sigma is the sd of the base measure, so it needs alpha above 0.": (
            sigma is not None and not has_base
        ),
        "base_at='prior' places the base measure, so it needs alpha above 0.": (
            at_prior and not has_base
        ),
    }
    for message in (message for message, applies in conflicts.items() if applies):
        raise ValueError(message)
    for name, value in {"eta": eta, "sigma": sigma}.items():
        if value is not None:
            number(name, value, positive=True)


def _sample_dp(
    study: Study, score: Score, model: OutcomeModel, sigma: float | None, options: Mapping[str, Any]
) -> dict[str, xr.Dataset]:
    """The two-stage draws."""
    if options.get("base_at") == "prior" and (flat := model.priors.flat):
        raise ValueError(
            f"base_at='prior' draws every coefficient from its prior, and {listing(map(repr, flat))} "
            "has none. Pass priors= for 'beta', 'psi' and 'phi'."
        )
    with results.new_model(study):
        term = score.add_term(model.regressors)
        mean, penalties = model.add_term(term.scores, 1.0, term.dropped)
        base, attrs = None, {}
        if options.get("alpha"):
            attrs["sigma"] = model.residual_sd if sigma is None else float(sigma)
            base = {"outcome": pm.Normal.dist(mean, attrs["sigma"])}
        shown = results.shown(options, [*model.variables, *term.reported])
        groups = results.draw(
            shown if term.dropped is None else [*shown, term.dropped.name],
            options,
            base=base,
            stages=[term.stage, "outcome"],
            penalties=term.penalties + penalties,
            initvals=term.initvals,
            **study.groups,
        )
    if term.dropped is not None:
        flags = groups["posterior"][term.dropped.name]
        dropped = (flags == 1).any(flags.dims[-1])
        groups["posterior"] = groups["posterior"].drop_dims(flags.dims[-1])
        groups["sample_stats"] = groups["sample_stats"].assign(score_dropped=dropped)
        attrs["score_dropped"] = int(dropped.sum())
        if dropped.any():
            log.info(
                "In %s of %s draws the score was constant or aliased, and was dropped from the "
                "outcome's model. sample_stats['score_dropped'] marks them.",
                f"{attrs['score_dropped']:,}",
                f"{dropped.size:,}",
            )
    groups["posterior"] = groups["posterior"].assign_attrs(attrs)
    return groups
