"""The point estimate."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_lossbayes.problem.problem import Problem
from pymc_lossbayes.problem.reading import pymc_model
from pymc_lossbayes.sampling.outputs import Outputs


def find_minimum(
    *,
    stages: Sequence[Any] | None = None,
    prior_weight: float = 0.0,
    penalties: Sequence[str] = (),
    restarts: int = 0,
    initvals: Mapping[Any, Any] | None = None,
    var_names: Sequence[str] | None = None,
    compile_kwargs: Mapping[str, Any] | None = None,
    model: Any = None,
) -> dict[str, NDArray]:
    """Minimise a model's loss on the data as they are.

    The options are those of :func:`sample_dp`. There is no Jacobian term, so the result does not
    depend on how a parameter is transformed.

    Returns
    -------
    dict
        As from ``pm.find_MAP``: the free variables, their transformed values, and Deterministics.

    Raises
    ------
    ValueError
        If the fit fails, or the loss does not determine some parameter.

    Examples
    --------
    >>> import pymc as pm, pymc_lossbayes as lb
    >>> with pm.Model():
    ...     mean = pm.HalfNormal("mean")
    ...     term = lb.LossLikelihood("y", lb.losses.squared, mean, observed=[1, 2, 3])
    ...     print(lb.find_minimum()["mean"].round(9))
    2.0
    """
    problem = Problem(
        pymc_model(model),
        stages=stages,
        prior_weight=prior_weight,
        penalties=penalties,
        restarts=restarts,
        initvals=initvals,
        compile_kwargs=compile_kwargs,
    )
    outputs = Outputs(problem, model, var_names)
    values = outputs.posterior(problem.point[None, None])
    point = {str(name): np.asarray(value.values[0, 0]) for name, value in values.items()}
    return outputs.with_transformed(point) if var_names is None else point
