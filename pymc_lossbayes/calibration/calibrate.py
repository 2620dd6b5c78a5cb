"""Choose the learning rate of a Gibbs posterior."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm

from pymc_lossbayes._checks import NeedsSampler, RandomSeed, seed_sequence
from pymc_lossbayes._compat import InferenceData
from pymc_lossbayes._messages import log
from pymc_lossbayes.calibration import models, posterior
from pymc_lossbayes.calibration.from_minimum import from_minimum
from pymc_lossbayes.calibration.from_posterior import from_posterior
from pymc_lossbayes.calibration.methods import check_method
from pymc_lossbayes.calibration.request import Request
from pymc_lossbayes.calibration.result import Calibration
from pymc_lossbayes.model.latent import SampledReading
from pymc_lossbayes.model.rows import Rows


def calibrate_eta(
    method: str = "auto",
    *,
    name: str | None = None,
    reference: InferenceData | None = None,
    match: Sequence[str] | None = None,
    stages: Sequence[Any] | None = None,
    prob: float | None = None,
    resamples: int | None = None,
    max_eta: float | None = None,
    cluster: Any = None,
    strata: Any = None,
    time: Any = None,
    time_blocks: int | None = None,
    sampling_weights: Any = None,
    paired: bool | None = None,
    penalties: Sequence[str] = (),
    restarts: int = 0,
    draws: int = 1000,
    random_seed: RandomSeed = None,
    initvals: Mapping[Any, Any] | None = None,
    var_names: Sequence[str] | None = None,
    progressbar: bool = True,
    compile_kwargs: Mapping[str, Any] | None = None,
    model: Any = None,
    **sample_kwargs: Any,
) -> Calibration:
    """Choose the learning rate η of a term, and sample the Gibbs posterior at that η.

    The term is either a loss term or an observed variable, whose likelihood is then raised to the
    power η. The model is not changed. To keep the η of a loss term, call :func:`set_eta`.

    Parameters
    ----------
    method : {"auto", "dp", "posterior", "information", "magnitude", "coverage", "safe_bayes"}
        "auto" uses "dp" if the loss alone has a minimum, and "posterior" otherwise. "dp" matches
        the determinant of the reference's covariance, with the priors replaced by flat ones.
        "posterior" keeps the priors, and uses short MCMC runs to match the variance of the scores
        to the curvature of the loss. "information" and "magnitude" match traces of the sandwich
        covariance, and need a smooth loss. "coverage" makes the joint credible sets of bootstrap
        resamples cover the minimiser. "safe_bayes" minimises the posterior-expected loss of
        predicting each row from the rows before it.
    name : str, optional
        The term to calibrate, by default the only loss term or the only term. Without `stages`, the
        other terms are unchanged, and their parameters are still sampled.
    reference : InferenceData, optional
        A result of :func:`sample_dp`, which "dp" matches and ``mismatch`` is measured against. The
        default is 4,000 Bayesian bootstrap draws of all stages. Not allowed with "posterior".
    match : sequence of str, optional
        The free variables, Deterministics or Expectations to match. By default, the parameters of
        the calibrated loss. With "posterior" and "safe_bayes", this only selects what ``mismatch``
        reports.
    stages : sequence of str, optional
        All terms, in order. The last is calibrated, with earlier ones fixed at their minimiser.
    prob : float, optional
        For "coverage": the target coverage, by default 0.95.
    resamples : int, optional
        For "coverage": the number of bootstrap resamples, by default 200.
    max_eta : float, optional
        For "safe_bayes": the largest value of the grid ``max_eta · 2⁻ᵏ``. By default, the η at
        which the loss is a fitted log-likelihood.
    cluster, strata, time, time_blocks, sampling_weights, paired, restarts
        As in :func:`sample_dp`. Sampling weights, scaled to mean 1, also weight the Gibbs loss.
    penalties : sequence of str
        The Potentials that act as priors, and are dropped when the priors are made flat. Any other
        Potential raises an error, except with "posterior", which keeps them all.
    draws : int
        The draws in each chain of ``.idata``. With 0, only η is estimated, and ``.idata`` is None.
    random_seed : int or Generator, optional
    initvals : dict, optional
        Starting values for the unweighted fit and for the chains.
    var_names : sequence of str, optional
        The variables in ``.idata``. By default, all free variables and Deterministics.
    progressbar : bool
    compile_kwargs : dict, optional
    model : pymc.Model or bambi.Model, optional
    **sample_kwargs
        Passed to ``pm.sample``, such as `tune`, `chains`, `cores`, `target_accept` or
        `nuts_sampler`. "posterior" also uses the last two while it searches for η.

    Returns
    -------
    Calibration

    Warns
    -----
    CoverageWarning
        If η is estimated from too few rows or clusters, or no single η suits all matched variables.
    UserWarning
        If there are divergences, or the search for η does not converge.

    References
    ----------
    Bissiri, Holmes and Walker (2016), "A general framework for updating belief distributions".
    For "dp", Luo, Stephens, Graham and McCoy, arXiv:2103.04086. For "coverage", Syring and Martin
    (2019). Further reading: Lyddon, Holmes and Walker (2019) for "information", and Grünwald and
    van Ommen (2017) for "safe_bayes".

    Examples
    --------
    For squared loss, the calibrated η is 1/(2σ²).

    >>> import numpy as np, pymc as pm, pymc_lossbayes as lb
    >>> y = np.tile([-2.0, 2.0], 200)
    >>> with pm.Model():
    ...     term = lb.LossLikelihood("y", lb.losses.squared, pm.Normal("mean"), observed=y)
    ...     fit = lb.calibrate_eta(draws=0, random_seed=0, progressbar=False)
    >>> fit.method, round(1 / (2 * fit.eta))
    ('dp', 4)
    """
    options = check_method(method, {"prob": prob, "resamples": resamples, "max_eta": max_eta})
    searches = method in ("auto", "posterior")
    posterior.check_sampler_options(
        draws, sample_kwargs | {"var_names": var_names}, searches=searches
    )
    reading = SampledReading(model)
    reading.refuse_joint_terms(
        "calibrate_eta",
        "Neither needs a learning rate: use lb.sample_dp, or lb.robustify(pm.sample()).",
    )
    request = Request(
        reading=reading,
        name=models.calibrated_name(reading, name, stages),
        units=Rows(cluster, strata, time, sampling_weights, paired, time_blocks).units(reading),
        match=match,
        reported=posterior.reported_names(reading, var_names),
        initvals=initvals,
        compile_kwargs=compile_kwargs,
        sampler=sample_kwargs | {"draws": draws, "progressbar": progressbar},
        rngs=np.random.default_rng(seed_sequence(random_seed)).spawn(3),
        reference=reference,
        stages=stages,
        penalties=penalties,
        restarts=restarts,
    )
    if method == "posterior":
        return from_posterior(request)
    if method != "auto":
        return from_minimum(request, method, options)
    try:
        return from_minimum(request, "dp", options)
    except NeedsSampler:
        if reference is not None or stages is not None or _has_no_prior(reading.model):
            raise
        log.info(
            "Using method='posterior', because this model cannot be fitted from its loss alone."
        )
    return from_posterior(request)


def _has_no_prior(model: pm.Model) -> bool:
    """Return whether all priors are flat, so that they add no information to the loss."""
    flat = (pm.Flat, pm.HalfFlat)
    return all(isinstance(rv.owner.op, flat) for rv in model.free_RVs)
