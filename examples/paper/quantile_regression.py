"""Median regression: the Dirichlet-process posterior against two calibrated Gibbs posteriors."""

from functools import partial
from typing import Any

import pandas as pd
import pymc as pm

import pymc_lossbayes as lb

from . import generators, published
from .command import main
from .measures import Average, Coverage, Record, posterior_record
from .study import Row, Study, Trial

TRUTHS = {"intercept_": 2.0, "slope_": 1.0}


def _model(data: pd.DataFrame) -> pm.Model:
    with pm.Model() as model:
        # Data that are not constants let PyTensor reuse its compiled code.
        x, y = (pm.Data(name, data[name].to_numpy()) for name in ("x", "y"))
        median = pm.Flat("intercept") + pm.Flat("slope") * x
        lb.LossLikelihood("loss", lb.losses.Quantile(0.5), median, observed=y)
    return model


def _record(idata: Any) -> Record:
    intercept, slope = (
        posterior_record(idata.posterior[name], prefix=f"{name}_")
        for name in ("intercept", "slope")
    )
    return intercept | slope


def _dirichlet(trial: Trial) -> Record:
    return _record(lb.sample_dp(model=_model(trial.data), **trial.sampler_options))


def _gibbs(trial: Trial, **options: Any) -> Record:
    options |= trial.sampler_options | {"tune": 200, "compute_convergence_checks": False}
    return _record(lb.calibrate_eta(model=_model(trial.data), **options).idata)


def _length(records: pd.DataFrame, prefix: str) -> pd.Series:
    return 100 * (records[f"{prefix}upper"] - records[f"{prefix}lower"])


STUDY = Study(
    name="quantile_regression",
    title="Quantile regression",
    settings=[{"n": 200}],
    simulate=generators.quantile_regression,
    simulate_as_authors=partial(generators.quantile_regression, authors_code=True),
    rows={
        "DP": Row(_dirichlet),
        "Calibrated Gibbs": Row(partial(_gibbs, method="dp")),
        "SM": Row(partial(_gibbs, method="coverage", resamples=100)),
    },
    measures={
        "Intercept: coverage, %": Coverage({"intercept_": TRUTHS["intercept_"]}),
        "Slope: coverage, %": Coverage({"slope_": TRUTHS["slope_"]}),
        # The paper does not define it. Its figures fit "both marginal intervals cover": each
        # is within 0.2 of 100 less the two rates of missing.
        "Joint coverage, %": Coverage(TRUTHS),
        "Intercept: length × 100": Average(partial(_length, prefix="intercept_"), decimals=1),
        "Slope: length × 100": Average(partial(_length, prefix="slope_"), decimals=1),
    },
    published=published.QUANTILE_REGRESSION,
)

if __name__ == "__main__":
    main(STUDY)
