"""Any function of the weighted rows, as a part of a model."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_lossbayes._checks import finite_array, listing, row_indexes
from pymc_lossbayes.compiler.graph.interpreter import Interpreter
from pymc_lossbayes.terms.loss_likelihood import frequency_weights, warn_of_row_order
from pymc_lossbayes.terms.marks import StatisticOp
from pymc_lossbayes.terms.weighted_function import WeightedFunction


def Statistic(
    name: str,
    statistic: Callable[..., Any],
    *inputs: Any,
    dims: str | Sequence[str | None] | None = None,
    model: pm.Model | None = None,
) -> TensorVariable:
    """Add any function of the weighted rows to a model, as a Deterministic.

    Under :func:`sample_dp` it is computed with each draw's own weights and parameters. Under
    ``pm.sample`` the rows have equal weights, so its draws reflect only the uncertainty about the
    parameters, and do not give a valid interval. Both honour the frequency weights of the loss
    terms that the model already has. Without a model, use :func:`bootstrap`.

    With the Numba backend, ``pm.sample`` warns that it runs the function in object mode. That is
    harmless.

    Parameters
    ----------
    name : str
    statistic : callable
        It is called as ``statistic(*inputs, weights=w)`` on NumPy arrays, or with
        ``sample_weight=w`` if it has that argument. The weights have a mean of 1. It returns a
        number or an array, and needs no gradient.
    *inputs : tensor-like
        Each is a scalar or has the rows as its first axis. They may depend on the parameters.
    dims : str or sequence of str, optional
        The dimensions of the result.
    model : Model, optional

    Returns
    -------
    TensorVariable
        Other Deterministics may depend on it, but a loss may not.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_lossbayes as lb
    >>> y = np.array([1.0, 2.0, 6.0])
    >>> def mean_absolute(residual, weights):
    ...     return np.average(np.abs(residual), weights=weights)
    >>> with pm.Model():
    ...     mean = pm.Flat("mean")
    ...     term = lb.LossLikelihood("y", lb.losses.squared, mean, observed=y)
    ...     error = lb.Statistic("error", mean_absolute, y - mean)
    ...     print(lb.find_minimum()["error"].round(6))
    2.0
    """
    model = pm.modelcontext(model)
    function = WeightedFunction(statistic, name)
    given = {f"input {at} of {name!r}": item for at, item in enumerate(inputs)}
    warn_of_row_order(model, row_indexes(given))
    tensors = [_as_tensor(label, item) for label, item in given.items()]
    evaluate = Interpreter()
    data = [np.asarray(evaluate(item)) for item in tensors]
    lengths = {len(item) for item in data if item.ndim}
    if len(lengths) != 1:
        raise ValueError(
            f"The inputs of {name!r} must have the same number of rows, but their shapes are "
            f"[{listing(item.shape for item in data)}]. Pass at least one input with a value for "
            "each row. For coefficients, pass the fitted values, as in X @ beta."
        )
    (n_rows,) = lengths
    try:
        function.prepare(data, np.ones(n_rows))
    except Exception:
        # At the start values a predictor is often constant, which a valid statistic may refuse.
        moved = Interpreter(_near_start(model, evaluate))
        function.prepare([np.asarray(moved(item)) for item in tensors], np.ones(n_rows))
    if list(function.shapes) != [name]:
        raise TypeError(
            f"The statistic of {name!r} returns a dict, but an lb.Statistic is a single variable. "
            "Return an array, or add one lb.Statistic for each entry."
        )
    frequencies = frequency_weights(model)
    weights = [item for item in frequencies if np.shape(evaluate(item)) == (n_rows,)]
    value = StatisticOp(function, len(tensors))(*tensors, *weights[:1])
    return pm.Deterministic(name, value, model=model, dims=dims)


def _as_tensor(label: str, item: Any) -> Variable:
    if isinstance(item, Variable):
        return item
    values = finite_array(label, item)
    # Labels and indices keep their type.
    return pt.constant(np.array(item) if np.asarray(item).dtype.kind in "biu" else values)


def _near_start(model: pm.Model, evaluate: Interpreter) -> dict[Variable, NDArray]:
    """Return values of the continuous free variables that are a little above their start."""
    rng = np.random.default_rng(0)
    start = {rv: evaluate(rv) for rv in model.free_RVs if rv.dtype.startswith("float")}
    return {rv: value + rng.uniform(0, 0.01, np.shape(value)) for rv, value in start.items()}
