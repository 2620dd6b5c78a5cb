"""Robust intervals for a posterior that needs its priors."""

from typing import Any

import numpy as np

from pymc_lossbayes._checks import RandomSeed, seed_sequence
from pymc_lossbayes._compat import InferenceData, groups_of
from pymc_lossbayes._messages import log, progress
from pymc_lossbayes.model.latent import SampledReading
from pymc_lossbayes.model.rows import Rows
from pymc_lossbayes.robust import doubts, sampled
from pymc_lossbayes.robust.coupling import check_coupling
from pymc_lossbayes.robust.draws import posterior_of
from pymc_lossbayes.robust.pairing import check_pairing
from pymc_lossbayes.robust.result import Result
from pymc_lossbayes.robust.weighting import Weighting


def robustify(
    idata: InferenceData,
    *,
    cluster: Any = None,
    strata: Any = None,
    time: Any = None,
    time_blocks: int | None = None,
    narrow: bool = False,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
    model: Any = None,
) -> InferenceData:
    """Widen a posterior so that its intervals cover when the model is wrong.

    Giving a unit (a row, a cluster or a block of time) more weight moves the posterior mean by
    ``Σ s`` to first order, where Σ is the posterior covariance and s the unit's mean score. The
    draws are mapped linearly, on the unconstrained scale, to the covariance ::

        Σ (Σ_units s sᵀ) Σ  +  the prior's share of Σ

    That is Σ if the model is right, and the sandwich if the data dominate. Random effects that
    belong to one unit are integrated out of its score. No MCMC is run.

    Parameters
    ----------
    idata : InferenceData
        From ``pm.sample``, nutpie, Bambi's ``fit`` or :func:`calibrate_eta`, with all the free
        variables. It is read by its labels. A loss term counts at the η that it records.
    cluster, strata, time : array-like or str, optional
        As in :func:`sample_dp`. Without `cluster`, random effects that follow one grouping of at
        least 10 groups make those the clusters; of nested groupings, the outermost of that size.
        Clusters give the draws t tails.
    time_blocks : int, optional
        As in :func:`sample_dp`.
    narrow : bool
        Also narrow the posterior in the directions in which it is too wide.
    random_seed : int or Generator, optional
        For the t tails.
    progressbar : bool
    model : pymc.Model or bambi.Model, optional

    Returns
    -------
    InferenceData
        A copy, with the Deterministics computed again. Discrete variables keep their draws. Groups
        that were computed from the old draws, such as ``log_likelihood``, are left out, and
        ``sample_stats`` describes the old draws. The attribute ``robust_to`` names the units.
        Run ``az.loo`` on the original draws, and not on these.

    Raises
    ------
    ValueError
        If there are too few draws, the draws are not from this model and its data, `idata` holds
        Bambi's predictions for other data, or the likelihood has no separate rows.

    Warns
    -----
    CoverageWarning
        If the chains have mixed too poorly, there are too few units, the rows look dependent, or
        the draws only approximate the posterior, as variational draws do.

    References
    ----------
    Giordano and Broderick, "The Bayesian infinitesimal jackknife for variance".

    Examples
    --------
    The noise has an sd of 3, and the model says 1.

    >>> import numpy as np, pymc as pm, pymc_lossbayes as lb
    >>> y = np.tile([-3.0, 3.0], 50)
    >>> with pm.Model():
    ...     term = pm.Normal("y", pm.Normal("mean", 0, 10), 1, observed=y)
    ...     idata = pm.sample(chains=2, cores=1, random_seed=0, progressbar=False)
    ...     robust = lb.robustify(idata, progressbar=False)
    >>> [round(float(x.posterior["mean"].std()), 1) for x in (idata, robust)]
    [0.1, 0.3]
    """
    reading = SampledReading(model)
    rng = np.random.default_rng(seed_sequence(random_seed))
    reported = posterior_of(idata, "idata")
    doubts.refuse_other_draws(reported)
    sampled.check_data(reading, groups_of(idata))
    units = Rows(cluster, strata, time, time_blocks=time_blocks).units(reading)
    with progress("Robustifying", None, enabled=bool(progressbar)):
        result = Result(reading, idata)
        posterior = result.with_units(units)
        weighting = Weighting(posterior, narrow=bool(narrow))
        check_coupling(posterior, weighting.shares.units)
        check_pairing(posterior)
        result.check_stored_values()
        doubts.warn_of_doubts(weighting, reported.sizes["chain"])
        robust = result.corrected(weighting, rng)
    growth = doubts.growth(reported, posterior_of(robust, "robust"))
    log.info("The units are %s. %s", weighting.label, growth)
    return robust
