"""Choose the learning rate of a Gibbs posterior."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_lossbayes._checks import RandomSeed, seed_sequence
from pymc_lossbayes._compat import InferenceData
from pymc_lossbayes._messages import progress, warn
from pymc_lossbayes._parallel import single_threaded
from pymc_lossbayes.calibration import models, posterior
from pymc_lossbayes.calibration.gibbs import FlatGibbs
from pymc_lossbayes.calibration.matched import Matched
from pymc_lossbayes.calibration.methods import make_method
from pymc_lossbayes.calibration.mismatch import mismatch
from pymc_lossbayes.calibration.result import Calibration
from pymc_lossbayes.calibration.search import Setting, Spread
from pymc_lossbayes.model.parameters import check_count
from pymc_lossbayes.model.reading import Reading
from pymc_lossbayes.model.rows import Rows
from pymc_lossbayes.problem.fitted import FittedProblem
from pymc_lossbayes.problem.problem import Problem
from pymc_lossbayes.robust.adjust import read_reference
from pymc_lossbayes.robust.draws import posterior_of
from pymc_lossbayes.sampling.sample import Plan, draw


def calibrate_eta(
    method: str = "dp",
    *,
    reference: InferenceData | None = None,
    match: Sequence[str] | None = None,
    stages: Sequence[Any] | None = None,
    prob: float | None = None,
    resamples: int | None = None,
    max_eta: float | None = None,
    cluster: Any = None,
    strata: Any = None,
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
    """Choose the learning rate η of a loss term, and sample the Gibbs posterior at it.

    η belongs to the loss and the data, so all methods but "safe_bayes" choose it with the priors
    flattened on their support. The model is not changed: to keep η, call :func:`set_eta`.

    Parameters
    ----------
    method : {"dp", "information", "magnitude", "coverage", "safe_bayes"}
        "dp" matches the determinant of the reference's covariance. "information" and "magnitude"
        match traces of the sandwich, and need a smooth loss. "coverage" makes the joint credible
        sets of bootstrap resamples cover the minimiser. "safe_bayes" takes the least
        posterior-expected loss on each next row, in the rows' order.
    reference : InferenceData, optional
        From :func:`sample_dp`. By default, 4,000 draws of the Bayesian bootstrap through all
        stages. "dp" matches it, and every method measures its ``mismatch`` against it.
    match : sequence of str, optional
        The free variables, Deterministics or Expectations to match. By default, the parameters of
        the calibrated loss. Under "safe_bayes" it chooses only what ``mismatch`` reports.
    stages : sequence of str, optional
        All terms, in order. The last is calibrated, with earlier ones fixed at their minimiser.
    prob : float, optional
        For "coverage": the rate to reach, by default 0.95.
    resamples : int, optional
        For "coverage": by default 200.
    max_eta : float, optional
        For "safe_bayes": the top of the grid ``max_eta · 2⁻ᵏ``. By default, the rate at which the
        loss is a fitted log-likelihood.
    cluster, strata, restarts
        As in :func:`sample_dp`.
    penalties : sequence of str
        The Potentials that are priors, and are flattened with them. Any other is refused.
    draws : int
        In each chain of ``.idata``. At 0, only η is found, ``pm.sample`` does not run, and
        ``.idata`` is None.
    random_seed : int or Generator, optional
    initvals : dict, optional
        Where the unweighted fit and the chains start.
    var_names : sequence of str, optional
        The variables in ``.idata``. By default, all free variables and Deterministics.
    progressbar : bool
    compile_kwargs : dict, optional
    model : Model, optional
    **sample_kwargs
        For the one call of ``pm.sample``, such as `tune`, `chains`, `cores`,
        `target_accept` or `nuts_sampler`. η does not depend on them.

    Returns
    -------
    Calibration

    Warns
    -----
    UserWarning
        Of divergences, of a search that did not settle, and of a mismatch that no η can mend.
    """
    choose = make_method(method, {"prob": prob, "resamples": resamples, "max_eta": max_eta})
    posterior.check_sampler_options(draws, sample_kwargs | {"var_names": var_names})
    reading = Reading(model)
    model = reading.model
    term = models.calibrated_term(reading, stages)
    rows = Rows(cluster, strata)
    units = rows.units(reading)
    reported = posterior.reported_names(model, var_names)
    reference_rng, rng, sampler_rng = np.random.default_rng(seed_sequence(random_seed)).spawn(3)

    flat = Reading(models.without_priors(model, term, penalties))
    start = models.initvals_of(flat.model, model, initvals)
    problem = Problem(flat, units, stages=stages, initvals=start, compile_kwargs=compile_kwargs)
    check_count(len(problem.parameters.start))
    gibbs = FlatGibbs(flat, FittedProblem(problem, restarts), rng)
    matched = Matched(gibbs, match)
    if reference is None:
        cores = sample_kwargs.get("cores")
        plan = Plan(cores=cores, random_seed=reference_rng, progressbar=bool(progressbar))
        reference = make_reference(gibbs, matched.names, plan)
    else:
        check_settings(reference, reading, method, rows)
    matched.admit(values := read_reference(reference, matched.at_fit, model.named_vars))

    last = models.LastStage(model, term, gibbs.earlier_stages())
    with progress("Calibrating", None, enabled=bool(progressbar)) as advance, single_threaded():
        setting = Setting(gibbs, matched, Spread.of(matched, values), last, rng, advance)
        eta, history = choose(setting)
        ratios = mismatch(setting, eta)

    idata = None
    if draws:
        sample_kwargs |= {"draws": draws, "random_seed": sampler_rng, "progressbar": progressbar}
        idata = posterior.sample_gibbs(last, eta, reported, initvals, compile_kwargs, sample_kwargs)
    return Calibration(eta, method, idata, reference, history, ratios, *setting.widths())


def make_reference(gibbs: FlatGibbs, matched: Sequence[str], plan: Plan) -> InferenceData:
    """The Bayesian bootstrap of the free variables and the matched ones."""
    plan.check()
    var_names = list(dict.fromkeys([*(rv.name for rv in gibbs.reading.model.free_RVs), *matched]))
    reference = draw(gibbs.fitted, gibbs.reading, replace(plan, var_names=var_names))
    # After Ctrl-C, the sampler returns what it has. But the user meant to stop the calibration.
    if reference.posterior.sizes["draw"] < plan.draws:
        raise KeyboardInterrupt
    return reference


def check_settings(reference: InferenceData, reading: Reading, method: str, rows: Rows) -> None:
    """Check the settings that a reference records against the calibration's own."""
    attrs = posterior_of(reference, "reference").attrs
    # A penalty that this model lacks, such as that of a score which is now fixed, counts once.
    penalised = any(
        x.name in attrs.get("penalties", "").split(", ") for x in reading.model.potentials
    )
    if method == "dp" and (attrs.get("prior_weight") or penalised):
        warn(
            "reference was made with prior_weight or penalties, but is matched under flat priors, "
            "so the priors will count twice in .idata. Make it without them."
        )
    if attrs.get("stages") == "" and len(reading.terms) > 1:
        warn(
            "reference was made without stages, so it minimises all terms together, and may be "
            "the posterior of another target. Pass the same stages= to lb.sample_dp."
        )
    for option, flag in (("cluster", "clustered"), ("strata", "stratified")):
        if attrs.get(flag) and getattr(rows, option) is None and method not in ("dp", "safe_bayes"):
            raise ValueError(
                f"reference was made with {option}, but method={method!r} resamples or sums over "
                f"the data itself. Pass the same {option}= here."
            )
        if attrs.get(flag) == 0 and getattr(rows, option) is not None:
            raise ValueError(
                f"{option} does not combine with a reference that was made without it. Pass it to "
                "lb.sample_dp too, or leave out reference."
            )
