"""The weighted mean of a per-row quantity, as a variable of a model."""

from collections.abc import Sequence
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_lossbayes._checks import finite_array, row_indexes
from pymc_lossbayes.terms.loss_likelihood import frequency_weights, warn_of_row_order
from pymc_lossbayes.terms.marks import ExpectationOp


def Expectation(
    name: str,
    per_row: Any,
    *,
    dims: str | Sequence[str | None] | None = None,
    model: pm.Model | None = None,
) -> TensorVariable:
    """Add the mean of a per-row quantity to a model, as a Deterministic.

    Under :func:`sample_dp` it is the mean under each draw's own weights, base atoms included, so
    its spread counts the uncertainty about the rows' distribution. Under ``pm.sample`` it is the
    plain mean. Both honour the frequency weights of the loss terms that the model already has.

    Parameters
    ----------
    name : str
    per_row : tensor-like
        Rows are the first axis. Further axes are kept.
    dims : str or sequence of str, optional
        The dimensions of those further axes.
    model : Model, optional

    Returns
    -------
    TensorVariable

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_lossbayes as lb
    >>> x = np.array([1.0, 2.0, 6.0])
    >>> with pm.Model():
    ...     fitted = pm.Flat("slope") * x
    ...     term = lb.LossLikelihood("y", lb.losses.squared, fitted, observed=2 * x)
    ...     mean = lb.Expectation("mean_fitted", fitted)
    ...     print(lb.find_minimum()["mean_fitted"].round(6))
    6.0
    """
    model = pm.modelcontext(model)
    warn_of_row_order(model, row_indexes({f"per_row of {name!r}": per_row}))
    if not isinstance(per_row, Variable):
        per_row = finite_array(f"per_row of {name!r}", per_row)
    per_row = pt.cast(per_row, "float64")
    if per_row.ndim == 0:
        raise ValueError(
            f"per_row of {name!r} is a scalar. Give one value per row, and do not average them."
        )
    mean = ExpectationOp.mean(per_row, *frequency_weights(model)[:1])
    return pm.Deterministic(name, mean, model=model, dims=dims)
