"""Propensity-score regression for many data sets, on one PyMC model.

For one data set, call ``lb.causal.ps_regression``, which gives the same draws. The studies need
80,000 fits, and building the model is half of the time of each.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import NDArray

import pymc_lossbayes as lb

from .study import Trial

# The paper fixes the sd of the outcome in the base measure.
BASE_SD = 1.0


@dataclass(frozen=True)
class Regression:
    """The columns of the score, the outcome's confounders, and the effect's modifiers."""

    score: tuple[str, ...]
    confounders: tuple[str, ...] = ()
    modifiers: tuple[str, ...] = ()

    def arrays(self, data: pd.DataFrame) -> dict[str, NDArray]:
        """``d``, ``y``, and the three designs, each with an intercept."""
        designs = {
            name: np.column_stack([np.ones(len(data)), *(data[column] for column in columns)])
            for name, columns in vars(self).items()
        }
        return designs | {name: data[name].to_numpy(float) for name in ("d", "y")}


def effect_draws(trial: Trial, regression: Regression, **options: Any) -> NDArray:
    """Dirichlet-process draws of the average effect. `options` go to ``lb.sample_dp``."""
    model, base = _model(regression, trial.setting["n"])
    arrays = regression.arrays(trial.data)
    pm.set_data({name: arrays[name] for name in arrays if name in model}, model=model)
    idata = lb.sample_dp(
        model=model,
        stages=["treatment", "outcome"],
        base=base if options.get("alpha") else None,
        var_names=["ate"],
        **trial.sampler_options,
        **options,
    )
    return converged_draws(idata, "ate")


def converged_draws(idata: Any, name: str) -> NDArray:
    """The draws of `name` that are minimisers. The sampler has warned of any others."""
    return idata.posterior[name].values[idata.sample_stats["converged"].values]


@cache
def _model(regression: Regression, n_rows: int) -> tuple[pm.Model, dict[str, Any]]:
    """A model whose data are still to be set, and its base measure."""
    with pm.Model() as model:

        def placeholder(name: str, *shape: int) -> Any:
            # A static shape spares PyTensor from inferring it in each fit.
            return pm.Data(name, np.ones(shape), shape=shape)

        def linear(name: str, design: str) -> Any:
            if not (columns := getattr(regression, design)):
                return pm.Flat(name)
            if design not in model:
                placeholder(design, n_rows, 1 + len(columns))
            return pm.math.dot(model[design], pm.Flat(name, shape=1 + len(columns)))

        d, y = placeholder("d", n_rows), placeholder("y", n_rows)
        logits = linear("gamma", "score")
        effect = linear("psi" if regression.modifiers else "ate", "modifiers")
        adjustment = pm.math.sigmoid(logits) * linear("phi", "modifiers")
        mean = linear("beta", "confounders") + adjustment + d * effect
        lb.LossLikelihood("treatment", lb.losses.logistic, logits, observed=d)
        lb.LossLikelihood("outcome", lb.losses.squared, mean, observed=y)
        if regression.modifiers:
            lb.Expectation("ate", effect)
    return model, {"outcome": pm.Normal.dist(mean, BASE_SD)}
