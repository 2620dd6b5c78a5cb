"""Choose the learning rate of a Gibbs posterior."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_lossbayes._compat import InferenceData, RandomSeed, seed_sequence
from pymc_lossbayes._messages import warn
from pymc_lossbayes._parallel import single_threaded
from pymc_lossbayes._progress import progress
from pymc_lossbayes.calibration import models, posterior
from pymc_lossbayes.calibration.draws import posterior_of, read_reference
from pymc_lossbayes.calibration.gibbs import FlatGibbs
from pymc_lossbayes.calibration.matched import Matched
from pymc_lossbayes.calibration.result import Calibration
from pymc_lossbayes.calibration.search import Setting, Spread
from pymc_lossbayes.calibration.table import make_method
from pymc_lossbayes.problem.problem import Problem
from pymc_lossbayes.problem.reading import pymc_model
from pymc_lossbayes.sampling.sample import sample_dp

#: The factor by which sds may disagree without a warning.
MAX_MISMATCH = 1.5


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
    model = pymc_model(model)
    term, reported = (
        models.calibrated_term(model, stages),
        posterior.reported_names(model, var_names),
    )
    reference_rng, rng, sampler_rng = np.random.default_rng(seed_sequence(random_seed)).spawn(3)

    flat = models.without_priors(model, term, penalties)
    options: dict[str, Any] = {
        "stages": stages,
        "cluster": cluster,
        "strata": strata,
        "restarts": restarts,
        "initvals": models.initvals_of(flat, model, initvals),
        "compile_kwargs": compile_kwargs,
    }
    problem = Problem(flat, **options)
    gibbs = FlatGibbs(flat, problem, rng)
    matched = Matched(gibbs, match)
    if reference is not None:
        _check_reference(reference, model, method, {"cluster": cluster, "strata": strata})
    else:
        reference = sample_dp(
            model=flat,
            var_names=list(dict.fromkeys([*(x.name for x in flat.free_RVs), *matched.names])),
            random_seed=reference_rng,
            cores=sample_kwargs.get("cores"),
            progressbar=bool(progressbar),
            **options,
        )
    like = matched.outputs.posterior(problem.point[None, None])
    matched.admit(values := read_reference(reference, like, model.named_vars))

    fit = problem.natural(problem.point)
    earlier = [x.original for x in problem.parameters.free if x.span.start not in gibbs.free]
    fixed = {rv.name: np.asarray(fit[rv]) for rv in earlier}
    model_at = partial(models.last_stage, model, term, fixed=fixed)
    with progress("Calibrating", None, enabled=bool(progressbar)) as advance, single_threaded():
        setting = Setting(
            gibbs, matched, Spread.of(matched, values, np.inf), model_at, rng, advance
        )
        eta, history = choose(setting)
        mismatch = _mismatch(setting, eta)

    idata = None
    if draws:
        idata = posterior.sample_gibbs(
            model,
            stage := model_at(eta),
            fixed,
            reported,
            draws=draws,
            random_seed=sampler_rng,
            initvals=models.initvals_of(stage, model, initvals),
            progressbar=progressbar,
            compile_kwargs=dict(compile_kwargs) if compile_kwargs else None,
            **sample_kwargs,
        )
    widths = pd.DataFrame(
        [run.width for run in setting.runs.values()],
        pd.Index(list(setting.runs), name="eta"),
        matched.labels,
    )
    reference_widths = pd.Series(setting.reference.width, matched.labels)
    return Calibration(eta, method, idata, reference, history, mismatch, widths, reference_widths)


def _check_reference(
    reference: InferenceData, model: Any, method: str, units: Mapping[str, Any]
) -> None:
    """Check the settings that a reference records against the options."""
    attrs = posterior_of(reference, "reference").attrs
    # A penalty that this model lacks, such as that of a score which is now fixed, counts once.
    penalised = any(x.name in attrs.get("penalties", "").split(", ") for x in model.potentials)
    if method == "dp" and (attrs.get("prior_weight") or penalised):
        warn(
            "reference was made with prior_weight or penalties, but is matched under flat priors, "
            "so the priors will count twice in .idata. Make it without them."
        )
    for option, flag in (("cluster", "clustered"), ("strata", "stratified")):
        if attrs.get(flag) and units[option] is None and method not in ("dp", "safe_bayes"):
            raise ValueError(
                f"reference was made with {option}, but method={method!r} resamples or sums over "
                f"the data itself. Pass the same {option}= here."
            )
        if attrs.get(flag) == 0 and units[option] is not None:
            raise ValueError(
                f"{option} does not combine with a reference that was made without it. Pass it to "
                "lb.sample_dp too, or leave out reference."
            )


def _mismatch(setting: Setting, eta: float) -> pd.Series:
    """The Gibbs sds over the reference's, with a warning if they disagree at every η."""
    spread, reference = setting.spread(eta), setting.reference
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = pd.Series(spread.sd / reference.sd, setting.matched.labels, name="mismatch")
        # The ratios as they would be at the η which matches the determinants.
        best = ratios * np.exp((reference.log_variance - spread.log_variance) / 2)
    if not spread.ess:
        message = f"{setting.unsettled(eta)} eta does not rest on it, but mismatch is unknown."
        warn(message)
        return ratios * np.nan
    if len(ratios) > 1 and max(best.max(), 1) > MAX_MISMATCH * min(best.min(), 1):
        warn(
            "No single eta can mend the mismatch, as the two covariances differ in shape: the "
            f"Gibbs sd is {ratios.min():.2f} times the reference's for {ratios.idxmin()!r}, and "
            f"{ratios.max():.2f} times for {ratios.idxmax()!r}. Pass match= with the one variable "
            "that matters, or use lb.adjust_posterior."
        )
    return ratios
