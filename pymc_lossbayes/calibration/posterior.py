"""The Gibbs posterior at the chosen η, under the real priors."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm

from pymc_lossbayes._checks import count, listing, names
from pymc_lossbayes._compat import InferenceData, set_group
from pymc_lossbayes._labelled import SAMPLE_DIMS, dataset
from pymc_lossbayes._messages import warn
from pymc_lossbayes.calibration.models import LastStage, initvals_of
from pymc_lossbayes.robust.draws import evaluate, posterior_of, stacked
from pymc_lossbayes.sampling.sample import sample_dp

#: The options of ``pm.sample`` that would tie it to the user's own model, or change its result.
REFUSED = {
    "step": "A step is compiled for one model at one eta",
    "trace": "The result is held in memory",
    "return_inferencedata": "The result is always InferenceData",
}


def check_sampler_options(draws: int, options: Mapping[str, Any]) -> None:
    """Refuse what cannot be passed on to ``pm.sample``."""
    for option in options.keys() & REFUSED.keys():
        raise ValueError(
            f"calibrate_eta does not take {option}. {REFUSED[option]}: leave it out, or call "
            "lb.set_eta and pm.sample afterwards."
        )
    # Some samplers would drop these without a word.
    theirs = inspect.signature(sample_dp).parameters.keys() - {"chains", "cores", "var_names"}
    if misplaced := sorted(options.keys() & theirs):
        raise ValueError(
            f"calibrate_eta does not take {listing(misplaced)}. Pass that to lb.sample_dp, and its "
            "result here as reference=."
        )
    given = [key for key, value in options.items() if value is not None and key != "cores"]
    if count("draws", draws, minimum=0) == 0 and given:
        raise ValueError(
            f"With draws=0 pm.sample does not run, and would ignore {listing(given)}. Leave out "
            "one or the other."
        )


def reported_names(model: pm.Model, var_names: Any) -> list[str]:
    """The variables that the posterior will hold."""
    known = [item.name for item in (*model.free_RVs, *model.deterministics)]
    chosen = known if var_names is None else names("var_names", var_names, known, "variable")
    if not chosen:
        raise ValueError("var_names is empty. Name some variables, or leave it out.")
    return chosen


def sample_gibbs(
    last: LastStage,
    eta: float,
    reported: Sequence[str],
    initvals: Any,
    compile_kwargs: Mapping[str, Any] | None,
    options: Mapping[str, Any],
) -> InferenceData:
    """Sample a copy of the last stage, and report the variables of the user's model."""
    model = last.model
    stage = last.at(eta)
    idata = pm.sample(
        model=stage,
        initvals=initvals_of(stage, model, initvals),
        compile_kwargs=dict(compile_kwargs) if compile_kwargs else None,
        **options,
    )
    sampled = posterior_of(idata, "The result of pm.sample")
    shape = [sampled.sizes[dim] for dim in SAMPLE_DIMS]
    values = stacked(sampled, [rv.name for rv in stage.free_RVs])
    values |= {name: np.repeat(x[None], np.prod(shape), axis=0) for name, x in last.fixed.items()}
    graphs = {name: model[name] for name in reported}
    values = evaluate(model, graphs, values, {last.term.eta: np.array(eta)})
    arrays = {name: x.reshape(*shape, *x.shape[1:]) for name, x in values.items()}
    posterior = dataset(arrays, model, leading=SAMPLE_DIMS)
    # Transformed values, if the options asked for them.
    extra = {name: x for name, x in sampled.items() if name not in model.named_vars}
    set_group(idata, "posterior", posterior.assign(extra).assign_attrs(sampled.attrs))

    if "diverging" in idata.sample_stats and (lost := int(idata.sample_stats["diverging"].sum())):
        warn(
            f"The Gibbs posterior in .idata had {lost:,} divergences, so it may be biased. eta "
            "does not rest on it. Pass a higher target_accept=, or reparameterise the model."
        )
    return idata
