"""Calibrate η under flat priors, with the methods that start from the minimum of the loss."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pymc as pm

from pymc_lossbayes._checks import NeedsSampler, listing
from pymc_lossbayes._compat import (
    InferenceData,
    groups_of,
    inference_data,
    report_as_bambi,
    set_group,
)
from pymc_lossbayes._messages import progress, warn
from pymc_lossbayes._parallel import single_threaded
from pymc_lossbayes.calibration import models, posterior
from pymc_lossbayes.calibration.gibbs import FlatGibbs
from pymc_lossbayes.calibration.matched import Matched
from pymc_lossbayes.calibration.methods import METHODS
from pymc_lossbayes.calibration.mismatch import mismatch
from pymc_lossbayes.calibration.request import Request
from pymc_lossbayes.calibration.result import Calibration
from pymc_lossbayes.calibration.search import DrawSpread, Setting
from pymc_lossbayes.engine.problem.fitted import FittedProblem
from pymc_lossbayes.engine.problem.problem import Problem
from pymc_lossbayes.model.parameters import check_count
from pymc_lossbayes.model.reading import Reading
from pymc_lossbayes.robust.adjust import read_reference
from pymc_lossbayes.robust.draws import posterior_of
from pymc_lossbayes.robust.sampled import as_sampled
from pymc_lossbayes.sampling.model_estimator import ModelEstimator
from pymc_lossbayes.sampling.outputs import Outputs
from pymc_lossbayes.sampling.plan import Plan
from pymc_lossbayes.sampling.sample import draw
from pymc_lossbayes.sampling.sampler import report_coverage
from pymc_lossbayes.terms.loss_likelihood import loss_terms

#: Maps each sampling option to the attribute in which a reference records it.
FLAGS = {
    "cluster": "clustered",
    "strata": "stratified",
    "time": "time_blocks",
    "sampling_weights": "sampling_weighted",
}


def from_minimum(request: Request, method: str, options: Mapping[str, Any]) -> Calibration:
    """Choose η with the given method, and sample the Gibbs posterior at that η."""
    reading = request.reading
    gibbs = _flat_gibbs(request)
    gibbs.fitted.check_coupling()
    matched = Matched(gibbs, request.match)
    reference = request.reference
    if reference is None:
        cores = request.sampler.get("cores")
        plan = Plan(cores=cores, random_seed=request.rngs[0], progressbar=request.progressbar)
        own = _make_reference(gibbs, matched.names, plan)
        reference = _as_reported(reading, own)
    else:
        _check_settings(request, method)
        own = _as_sampled(reading, reference)
    matched.admit(values := read_reference(own, matched.at_fit, reading.model.named_vars))

    if method == "safe_bayes" and request.name not in loss_terms(reading.model):
        options = {"max_eta": 1.0, **options}
    weighted = models.with_losses(reading, request.name, request.units)
    last = models.LastStage(weighted, request.name, gibbs.earlier_stages())
    with progress("Calibrating", None, enabled=request.progressbar) as advance, single_threaded():
        setting = Setting(
            gibbs, matched, DrawSpread.of(matched, values), last, request.rngs[1], advance
        )
        eta, history = METHODS[method](setting, **options)
        is_whole = len(gibbs.reading.model.free_RVs) == len(reading.model.free_RVs)
        # "dp" takes η from the user's reference, whose warnings sample_dp has already given.
        if request.reference is None or method != "dp":
            _warn_of_coverage(gibbs, matched, method, is_whole=is_whole)
        can_adjust = is_whole and not matched.own_scale
        remedy = "lb.adjust_posterior" if can_adjust else "lb.robustify(fit.idata, narrow=True)"
        ratios = mismatch(setting, eta, remedy)

    idata = None
    if request.sampler["draws"]:
        stage = last.at(eta)
        start = models.initvals_of(stage, reading.model, request.initvals)
        idata = pm.sample(model=stage, **request.sampler_options(start))
        posterior.as_users(idata, reading, request.units, last, eta)
        posterior.report(idata, reading, request.units, request.reported)
        posterior.warn_of_divergences(idata)
    return Calibration(eta, method, idata, reference, history, ratios, *setting.widths())


def _flat_gibbs(request: Request) -> FlatGibbs:
    reading = request.reading
    if request.stages is None and len(reading.terms) > 1:
        raise NeedsSampler(
            f"The model has several terms, {listing(repr(x.name) for x in reading.terms)}. Pass "
            "stages= to fix the others at their minimiser, or method='posterior' to keep them."
        )
    if reading.imputed:
        raise NeedsSampler(
            "The model has imputed values in "
            f"{listing(repr(x.name) for x in reading.imputed.values())}, which minimising the loss "
            "cannot integrate out. Pass method='posterior'."
        )
    model = models.with_losses(reading, request.name)
    flat = Reading(models.without_priors(model, loss_terms(model)[request.name], request.penalties))
    problem = Problem(
        flat,
        request.units,
        stages=request.stages,
        initvals=models.initvals_of(flat.model, reading.model, request.initvals),
        compile_kwargs=request.compile_kwargs,
        if_undetermined="This method replaces the priors with flat ones. To keep them, pass "
        "method='posterior', without stages or reference.",
    )
    check_count(len(problem.parameters.start))
    return FlatGibbs(flat, FittedProblem(problem, request.restarts), request.rngs[1])


def _make_reference(gibbs: FlatGibbs, matched: Sequence[str], plan: Plan) -> InferenceData:
    """Draw the Bayesian bootstrap of the free variables and the matched variables."""
    plan.check()
    var_names = list(dict.fromkeys([*(rv.name for rv in gibbs.reading.model.free_RVs), *matched]))
    reference = draw(gibbs.fitted, gibbs.reading, replace(plan, var_names=var_names, watched=[]))
    # After Ctrl-C the sampler returns its draws so far, but the whole calibration should stop.
    if reference.posterior.sizes["draw"] < plan.draws:
        raise KeyboardInterrupt
    return reference


def _as_reported(reading: Reading, reference: InferenceData) -> InferenceData:
    if reading.bambi is None:
        return reference
    copy = inference_data(groups_of(reference), reference.attrs)
    set_group(copy, "posterior", report_as_bambi(reading.bambi, posterior_of(copy, "reference")))
    return copy


def _as_sampled(reading: Reading, reference: InferenceData) -> InferenceData:
    own = as_sampled(reading, posterior_of(reference, "reference"), "reference")
    return inference_data(groups_of(reference) | {"posterior": own})


def _warn_of_coverage(gibbs: FlatGibbs, matched: Matched, method: str, *, is_whole: bool) -> None:
    """Warn if the reference or the sandwich is too narrow, which makes η too large.

    `is_whole` is true if the loss depends on all free variables, as ``sample_dp`` requires.
    """
    fitted = gibbs.fitted
    outputs = Outputs(fitted, gibbs.reading, matched.names)
    correction = "t" if method == "dp" and fitted.units.needs_mapping else None
    remedy = (
        "As a result, eta is too large. Pass reference=lb.sample_dp(correction='t') with "
        "method='dp'."
    )
    if not is_whole:
        remedy = "As a result, eta is too large. Pass method='posterior', which keeps the priors."
    elif fitted.units.cluster is None and len(fitted.stages) == 1:
        remedy += " For many columns, method='posterior' is better."
    influence = fitted.influence(for_correction=False)
    report_coverage(
        ModelEstimator(fitted),
        outputs,
        influence,
        correction=correction,
        remedy=remedy,
        option="match",
    )


def _check_settings(request: Request, method: str) -> None:
    """Check that the reference was made with the same settings as this calibration."""
    reading = request.reading
    attrs = posterior_of(request.reference, "reference").attrs
    # Only this model's penalties can count twice, not one on an earlier stage that is now fixed.
    penalised = any(
        x.name in attrs.get("penalties", "").split(", ") for x in reading.model.potentials
    )
    if method == "dp" and (attrs.get("prior_weight") or penalised):
        warn(
            "The priors will count twice in .idata, because reference was made with prior_weight "
            "or penalties and is matched under flat priors. Make the reference without those "
            "options."
        )
    if attrs.get("stages") == "" and len(reading.terms) > 1:
        warn(
            "reference was made without stages, so it minimises all terms together, and may "
            "estimate a different quantity. Pass the same stages= to lb.sample_dp."
        )
    for option, flag in FLAGS.items():
        is_given = getattr(request.units, option) is not None
        # Sampling weights move the Gibbs posterior, while the other options change only its width.
        matters = option == "sampling_weights" or method not in ("dp", "safe_bayes")
        if attrs.get(flag) and not is_given and matters:
            raise ValueError(
                f"reference was made with {option}, but method={method!r} resamples or sums over "
                f"the data itself. Pass the same {option}= here."
            )
        if attrs.get(flag) == 0 and is_given:
            raise ValueError(
                f"{option} was given, but reference was made without it. Pass it to lb.sample_dp "
                "too, or leave out reference."
            )
