"""Choose the learning rate of a Gibbs posterior."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm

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
from pymc_lossbayes.model.reading import pymc_model, read_terms
from pymc_lossbayes.model.rows import row_labels
from pymc_lossbayes.problem.problem import Problem
from pymc_lossbayes.robust.adjust import read_reference
from pymc_lossbayes.robust.draws import posterior_of
from pymc_lossbayes.sampling.sample import sample_dp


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
    cluster, strata = row_labels(model, cluster, strata)
    model = pymc_model(model)
    term = models.calibrated_term(model, stages)
    reported = posterior.reported_names(model, var_names)
    reference_rng, rng, sampler_rng = np.random.default_rng(seed_sequence(random_seed)).spawn(3)

    flat = models.without_priors(model, term, penalties)
    options: dict[str, Any] = {"stages": stages, "cluster": cluster, "strata": strata}
    options |= {"restarts": restarts, "compile_kwargs": compile_kwargs}
    options["initvals"] = models.initvals_of(flat, model, initvals)
    gibbs = FlatGibbs(flat, Problem(flat, **options), rng)
    matched = Matched(gibbs, match)
    if reference is None:
        options |= {"cores": sample_kwargs.get("cores"), "progressbar": bool(progressbar)}
        reference = make_reference(flat, matched.names, random_seed=reference_rng, **options)
    else:
        check_settings(reference, model, method, options)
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


DRAWS, CHAINS = 1000, 4


def make_reference(model: pm.Model, matched: Sequence[str], **options: Any) -> InferenceData:
    """The Bayesian bootstrap of the free variables and the matched ones."""
    var_names = list(dict.fromkeys([*(rv.name for rv in model.free_RVs), *matched]))
    reference = sample_dp(DRAWS, chains=CHAINS, var_names=var_names, model=model, **options)
    # After Ctrl-C, sample_dp returns what it has. But the user meant to stop the calibration.
    if reference.posterior.sizes["draw"] < DRAWS:
        raise KeyboardInterrupt
    return reference


def check_settings(
    reference: InferenceData, model: pm.Model, method: str, options: Mapping[str, Any]
) -> None:
    """Check the settings that a reference records against the calibration's own."""
    attrs = posterior_of(reference, "reference").attrs
    # A penalty that this model lacks, such as that of a score which is now fixed, counts once.
    penalised = any(x.name in attrs.get("penalties", "").split(", ") for x in model.potentials)
    if method == "dp" and (attrs.get("prior_weight") or penalised):
        warn(
            "reference was made with prior_weight or penalties, but is matched under flat priors, "
            "so the priors will count twice in .idata. Make it without them."
        )
    if attrs.get("stages") == "" and len(read_terms(model)) > 1:
        warn(
            "reference was made without stages, so it minimises all terms together, and may be "
            "the posterior of another target. Pass the same stages= to lb.sample_dp."
        )
    for option, flag in (("cluster", "clustered"), ("strata", "stratified")):
        if attrs.get(flag) and options[option] is None and method not in ("dp", "safe_bayes"):
            raise ValueError(
                f"reference was made with {option}, but method={method!r} resamples or sums over "
                f"the data itself. Pass the same {option}= here."
            )
        if attrs.get(flag) == 0 and options[option] is not None:
            raise ValueError(
                f"{option} does not combine with a reference that was made without it. Pass it to "
                "lb.sample_dp too, or leave out reference."
            )
