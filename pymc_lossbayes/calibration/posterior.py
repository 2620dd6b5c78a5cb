"""The Gibbs posterior at the chosen η, under the real priors."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import NDArray

from pymc_lossbayes._checks import count, listing, names
from pymc_lossbayes._compat import InferenceData, set_group
from pymc_lossbayes._labelled import SAMPLE_DIMS, dataset
from pymc_lossbayes._messages import warn
from pymc_lossbayes.calibration.draws import evaluate, posterior_of, stacked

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
    model: pm.Model,
    stage: pm.Model,
    fixed: Mapping[str, NDArray],
    reported: Sequence[str],
    **options: Any,
) -> InferenceData:
    """Sample the copy `stage`, and report the variables of the user's model."""
    idata = pm.sample(model=stage, **options)
    sampled = posterior_of(idata, "The result of pm.sample")
    shape = [sampled.sizes[dim] for dim in SAMPLE_DIMS]
    values = stacked(sampled, [rv.name for rv in stage.free_RVs])
    values |= {name: np.repeat(x[None], np.prod(shape), axis=0) for name, x in fixed.items()}
    values = evaluate(model, {name: model[name] for name in reported}, values)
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
