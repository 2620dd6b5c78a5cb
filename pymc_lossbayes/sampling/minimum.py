"""The point estimate and its large-sample covariance, without any draws."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_lossbayes._checks import RandomSeed
from pymc_lossbayes._compat import InferenceData
from pymc_lossbayes.engine.problem.fitted import FittedProblem
from pymc_lossbayes.engine.problem.problem import Problem
from pymc_lossbayes.engine.solvers.objective import STEP
from pymc_lossbayes.inference.linear import root_of
from pymc_lossbayes.model.parameters import entry_labels
from pymc_lossbayes.model.reading import Reading
from pymc_lossbayes.model.rows import Rows
from pymc_lossbayes.sampling.model_estimator import ModelEstimator, base_parameters
from pymc_lossbayes.sampling.outputs import Outputs, reportable
from pymc_lossbayes.sampling.plan import Plan, Seeds
from pymc_lossbayes.sampling.predictive import bayes_estimate
from pymc_lossbayes.sampling.sampler import report_coverage


def find_minimum(
    *,
    alpha: float = 0.0,
    base: Mapping[str, Any] | None = None,
    base_at: str | InferenceData = "fit",
    stages: Sequence[Any] | None = None,
    prior_weight: float = 0.0,
    sample_priors: bool = False,
    penalties: Sequence[str] = (),
    sampling_weights: Any = None,
    paired: bool | None = None,
    restarts: int = 0,
    random_seed: RandomSeed = None,
    initvals: Mapping[Any, Any] | None = None,
    var_names: Sequence[str] | None = None,
    compile_kwargs: Mapping[str, Any] | None = None,
    model: Any = None,
) -> dict[str, NDArray]:
    """Minimise a model's loss on the observed data, without random weights.

    The options are those of :func:`sample_dp`. There is no Jacobian term, so the result does not
    depend on how a parameter is transformed.

    With `alpha` above 0, the result is the Bayes estimate: the minimiser under the posterior
    predictive distribution, which gives the base measure a weight of α/(α + n). The base measure is
    simulated from `random_seed`, with an error of about 5% of a posterior sd or less.

    Returns
    -------
    dict
        As from ``pm.find_MAP``: the free variables, their transformed values, and Deterministics.

    Raises
    ------
    ValueError
        If the fit fails, or the loss does not determine some parameter.

    References
    ----------
    Stefanski and Boos (2002), "The calculus of M-estimation".

    Examples
    --------
    >>> import pymc as pm, pymc_lossbayes as lb
    >>> with pm.Model():
    ...     mean = pm.HalfNormal("mean")
    ...     term = lb.LossLikelihood("y", lb.losses.squared, mean, observed=[1, 2, 3])
    ...     print(lb.find_minimum()["mean"].round(9))
    2.0
    """
    plan = Plan(alpha=alpha, base_at=base_at)
    plan.check(base)
    reading = Reading(model)
    problem = Problem(
        reading,
        Rows(sampling_weights=sampling_weights, paired=paired).units(reading, for_intervals=False),
        stages=stages,
        prior_weight=prior_weight or float(bool(sample_priors)),
        penalties=penalties,
        base=base,
        base_at=base_at,
        initvals=initvals,
        compile_kwargs=compile_kwargs,
    )
    reportable(problem, reading, var_names)
    fitted = FittedProblem(problem, restarts)
    outputs = Outputs(fitted, reading, var_names)
    theta = fitted.point
    if alpha:
        estimator = ModelEstimator(fitted, base_parameters(fitted, plan))
        (theta,), (converged,), _ = bayes_estimate(estimator, alpha, Seeds.of(random_seed).point)
        if not converged:
            raise ValueError(
                "The loss has no minimum under the posterior predictive distribution, although it "
                "has one on the data alone. Choose a base measure that is more like the data, or "
                "lower alpha."
            )
    values = outputs.posterior(theta[None, None])
    point = {str(name): np.asarray(value.values[0, 0]) for name, value in values.items()}
    return outputs.with_transformed(point, theta) if var_names is None else point


def sandwich_cov(
    *,
    stages: Sequence[Any] | None = None,
    prior_weight: float = 0.0,
    sample_priors: bool = False,
    penalties: Sequence[str] = (),
    cluster: Any = None,
    strata: Any = None,
    time: Any = None,
    time_blocks: int | None = None,
    sampling_weights: Any = None,
    paired: bool | None = None,
    restarts: int = 0,
    initvals: Mapping[Any, Any] | None = None,
    var_names: Sequence[str] | None = None,
    compile_kwargs: Mapping[str, Any] | None = None,
    model: Any = None,
) -> pd.DataFrame:
    """Compute the sandwich covariance ``J⁻¹ I J⁻¹ / n`` of the minimiser, also known as HC0.

    It is the limit of the covariance of :func:`sample_dp`'s draws, and takes the same options.
    With `stages`, the estimating equations are stacked, so a later stage carries the uncertainty
    of the earlier ones. Strata, blocks of time and crossed clusters get the factor G/(G − 1).
    Crossed clusters give V₁ + V₂ − V₁₂, with any negative direction raised to 0.

    Parameters
    ----------
    var_names : sequence of str, optional
        By default the free variables. Deterministics, Expectations and Statistics follow by the
        delta method. A Statistic's function is called twice for each row or cluster.

    Returns
    -------
    DataFrame
        On the parameters' own scale, labelled as in ``az.summary``.

    Raises
    ------
    ValueError
        If the loss has kinks, or the minimum lies on a boundary. `sample_dp` handles both.

    References
    ----------
    Huber (1967), "The behavior of maximum likelihood estimates under nonstandard conditions".
    Liang and Zeger (1986), "Longitudinal data analysis using generalized linear models". Cameron,
    Gelbach and Miller (2011), "Robust inference with multiway clustering".

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_lossbayes as lb
    >>> y = np.random.default_rng(0).normal(size=100)
    >>> with pm.Model():
    ...     term = lb.LossLikelihood("y", lb.losses.squared, pm.Flat("mean"), observed=y)
    ...     covariance = lb.sandwich_cov()
    >>> bool(np.isclose(covariance.loc["mean", "mean"], y.var() / 100))
    True
    """
    reading = Reading(model)
    problem = Problem(
        reading,
        Rows(cluster, strata, time, sampling_weights, paired, time_blocks).units(reading),
        stages=stages,
        prior_weight=prior_weight,
        sample_priors=sample_priors,
        penalties=penalties,
        initvals=initvals,
        compile_kwargs=compile_kwargs,
    )
    reportable(problem, reading, var_names)
    fitted = FittedProblem(problem, restarts)
    free = [rv.name for rv in reading.model.free_RVs] or None
    outputs = Outputs(fitted, reading, free if var_names is None else var_names).narrowed()
    fitted = outputs.fitted
    influence = outputs.as_reported(fitted.influence(for_correction=False))
    rows, priors = fitted.moves_of(outputs.watched(None))
    remedy = "Use lb.sample_dp with correction='t'."
    report_coverage(ModelEstimator(fitted), outputs, influence, remedy=remedy)
    # The delta method, by differences along the rows of a root of the covariance of θ.
    root = root_of(replace(influence, rows=rows, priors=priors).covariance())
    values = outputs.posterior(fitted.point + STEP * np.stack([root, -root]))
    slopes = []
    labels = []
    for name, value in values.items():
        slopes.append((value.values[0] - value.values[1]).reshape(len(root), -1) / (2 * STEP))
        labels += entry_labels(str(name), [value[dim].values for dim in value.dims[2:]])
    jacobian = np.concatenate(slopes, axis=1)
    covariance = pd.DataFrame(jacobian.T @ jacobian, index=labels, columns=labels)
    covariance.attrs.update(fitted.hansen_test())
    return covariance
