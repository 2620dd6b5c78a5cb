"""What the t correction and the checks of coverage add to a call."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm

import pymc_lossbayes as lb
from benchmarks.harness import (
    Row,
    Timer,
    duration,
    in_turns,
    regression,
    regression_data,
    sample,
    timer,
    within,
)
from benchmarks.large import in_new_process, logistic
from pymc_lossbayes.engine.problem.fitted import FittedProblem
from pymc_lossbayes.engine.problem.problem import Problem
from pymc_lossbayes.model.reading import Reading
from pymc_lossbayes.model.rows import Rows
from pymc_lossbayes.sampling.model_estimator import ModelEstimator
from pymc_lossbayes.sampling.outputs import Outputs
from pymc_lossbayes.sampling.sampler import report_coverage


def rows() -> Iterator[Row]:
    """The rows of this group."""
    design, outcome, labels = regression_data(2000, 10)
    models = {
        "least squares": regression(lb.losses.squared, design, outcome),
        "logistic": regression(lb.losses.logistic, design, labels),
    }
    for name, model in models.items():
        for units, cluster in (("rows", None), ("50 clusters", np.arange(2000) // 40)):
            plain, corrected, checks = in_turns(
                _call(model, cluster=cluster),
                _call(model, cluster=cluster, correction="t"),
                _checks(model, cluster),
            )
            yield within(f'{name}, {units}: correction="t"', corrected, plain, 1.5)
            yield within(f"{name}, {units}: with the checks", plain, plain - checks, 1.1)
    seconds, peak = in_new_process(logistic, 200_000, 10, 4000, correction="t")
    job = 'logistic, n = 200,000, correction="t"'
    yield Row(job, duration(seconds), f"{peak:.2f} GB peak", "1 GB", peak < 1)


def _call(model: pm.Model, **options: Any) -> Timer:
    return timer(lambda: sample(model, 4000, **options))


def _checks(model: pm.Model, cluster: Any) -> Timer:
    """No option turns them off, so they are timed apart from their call."""
    reading = Reading(model)
    fitted = FittedProblem(Problem(reading, Rows(cluster).units(reading)))
    estimator, outputs = ModelEstimator(fitted), Outputs(fitted, reading)
    return timer(lambda: report_coverage(estimator, outputs, estimator.influence(None)))
