"""Doubly robust effects by regression on the propensity score."""

from collections.abc import Mapping, Sequence
from typing import Any

from pymc_lossbayes._checks import number
from pymc_lossbayes._compat import InferenceData
from pymc_lossbayes._messages import warn_of_coverage
from pymc_lossbayes.causal import gibbs, results
from pymc_lossbayes.causal.nuisance.propensity import fit_score, warn_of_overlap
from pymc_lossbayes.causal.nuisance.scikit import is_estimator
from pymc_lossbayes.causal.outcome import OutcomeModel
from pymc_lossbayes.causal.tables.study import read_study
from pymc_lossbayes.causal.two_stage import sample_two_stages
from pymc_lossbayes.model.rows import Rows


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
    time: Any = None,
    time_blocks: int | None = None,
    sampling_weights: Any = None,
    **options: Any,
) -> InferenceData:
    """Estimate the effect of a binary treatment, by regression on its propensity score.

    Each draw fits the propensity score e, and then ``y = Zβ + d·Mψ + e·Mφ`` by least squares, under
    the same weights. Z holds the confounders, and M holds 1 and the modifiers. The effect is
    consistent if either model is correctly specified, provided that the effect is constant or
    linear in the modifiers. Otherwise the estimate is a weighted average effect, with more weight
    where the arms overlap.

    Parameters
    ----------
    data : pandas or polars DataFrame
    outcome : str
        A formula of confounders only, such as ``"y ~ x1 + x2"``. The treatment and the score are
        added. Put names with spaces in backticks.
    treatment : str
        The formula of the propensity score, such as ``"d ~ x1 + x3"``.
    modifiers : list of str or str, optional
        Columns with which the effect varies, or the right side of a formula.
    smooth : list of str, optional
        Columns that enter the logistic score as penalised splines.
    propensity : {"logistic", "lasso"} or scikit-learn classifier
        The lasso is cross-validated in every draw. A classifier must take sample weights, and its
        scores are predicted out of fold, which takes five fits in every draw. Noise in those scores
        biases the effect and triggers a warning, so use :func:`aipw` with a classifier.
    method : {"dp", "gibbs"}
        The Dirichlet-process posterior, or the Gibbs posterior at the score's point estimate.
    eta : float, optional
        The learning rate of the Gibbs posterior. By default, the one at which ``ate`` is as wide
        as under ``method="dp"``.
    priors : dict, optional
        A ``.dist()`` for ``"beta"``, ``"psi"`` or ``"phi"``, or for one coefficient by its label.
        Priors are used by ``method="gibbs"`` and ``base_at="prior"``. Coefficients without one have
        a flat prior.
    treated : optional
        The value of the treatment column that means treated, if it is not clear from the labels.
    missing : {"raise", "drop"}
        What to do with rows that lack a value in a column that is used.
    sigma : float, optional
        For ``alpha`` above 0, the sd of the outcome in the base measure. The default is that of
        the residuals.
    cluster, strata, time, sampling_weights : str or array-like, optional
        A column, or a value for each row of `data`, as in :func:`sample_dp`. A tuple of two, such
        as ``("firm", "year")``, gives crossed clusters. Sampling weights enter every fit.
    time_blocks : int, optional
        As in :func:`sample_dp`.
    **options
        For :func:`sample_dp`: ``draws``, ``chains``, ``alpha``, ``base_at``, ``scheme``,
        ``truncation``, ``correction``, ``save_weights``, ``cores``, ``executor``, ``random_seed``,
        ``var_names`` and ``progressbar``. Under ``method="gibbs"``, ``tune``, ``target_accept``
        and ``nuts_sampler`` replace the options that control the random weights.

    Returns
    -------
    InferenceData
        ``posterior`` has ``ate``, ``att``, ``percent_change`` (100 · ATE / E[Y(0)]) and the
        coefficients. ``constant_data`` has the unweighted scores, for :func:`balance` and the
        plots.

    References
    ----------
    Luo, Stephens, Graham and McCoy, "Non-parametric Bayesian inference via loss functions under
    model misspecification", arXiv:2103.04086. Robins, Mark and Newey (1992), "Estimating exposure
    effects by modelling the expectation of exposure conditional on confounders".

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
    if method not in ("dp", "gibbs"):
        raise ValueError(f"method must be 'dp' or 'gibbs'; got {method!r}.")
    if method == "dp":
        _check_dp(eta, priors, sigma, options)
    else:
        dependence = {
            "cluster": cluster,
            "strata": strata,
            "time": time,
            "time_blocks": time_blocks,
        }
        _check_gibbs(eta, options | dependence | {"sigma": sigma})
    study = read_study(
        data,
        outcome,
        treatment,
        modifiers=modifiers,
        smooth=smooth,
        treated=treated,
        missing=missing,
        rows=Rows(cluster, strata, time, sampling_weights, time_blocks=time_blocks),
    )
    score = fit_score(study, propensity)
    model = OutcomeModel(study, score.fitted)
    warn_of_overlap(study, score.fitted)
    if is_estimator(propensity):
        warn_of_coverage(
            "A classifier's scores are noisy, so regression on them removes only part of the "
            "confounding, and the interval does not account for that bias. In a simulation with a "
            "true effect of 1, a random forest gave 0.80. Use lb.causal.aipw instead, with the "
            "same `propensity` and a `regressor`."
        )
    models = f"score: {score.description}; outcome: {model.description}"
    attrs = {"account": results.announce(study, "Propensity-score regression", models)}
    if method == "dp":
        groups = sample_two_stages(study, score, model, options, priors=priors, sigma=sigma)
    else:
        groups = gibbs.sample_gibbs(study, score, model, options, priors=priors, eta=eta)
    return results.with_diagnostics(groups, study, score.fitted, attrs | {"method": method})


def _check_dp(eta: Any, priors: Any, sigma: Any, options: Mapping[str, Any]) -> None:
    known = ["alpha", "base_at", *results.DP_OPTIONS]
    results.check_options("ps_regression with method='dp'", options, known)
    if eta is not None:
        raise ValueError(
            "eta does not combine with method='dp', which has no learning rate. Pass "
            "method='gibbs', or omit eta."
        )
    at_prior = options.get("base_at") == "prior"
    if priors and not at_prior:
        raise ValueError(
            "priors are not used by method='dp' unless alpha is above 0 and base_at='prior'. Set "
            "both of those options, or pass method='gibbs'."
        )
    if number("alpha", options.get("alpha", 0.0)) == 0 and (at_prior or sigma is not None):
        option = "base_at='prior'" if at_prior else "sigma"
        raise ValueError(
            f"{option} only affects the base measure, so it needs alpha above 0. Set alpha, or "
            f"omit {option}."
        )
    if sigma is not None:
        number("sigma", sigma, positive=True)


def _check_gibbs(eta: Any, options: Mapping[str, Any]) -> None:
    given = [name for name, value in options.items() if value is not None]
    calibrating = ["cluster", "strata", "time", "time_blocks", *gibbs.REFERENCE_OPTIONS]
    known = [*gibbs.SAMPLER_OPTIONS, *calibrating]
    results.check_options("ps_regression with method='gibbs'", given, known)
    if eta is None:
        return
    number("eta", eta, positive=True)
    if unused := [name for name in given if name in calibrating]:
        raise ValueError(
            f"{unused[0]} affects the Gibbs posterior only through the calibration of eta, so it "
            "cannot be used with a fixed eta. Omit one of the two."
        )
