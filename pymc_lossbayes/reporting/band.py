"""Plot a curve with its pointwise and simultaneous bands."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_lossbayes._checks import listing, probability
from pymc_lossbayes.model.parameters import entry_labels
from pymc_lossbayes.reporting.panels import FigSize, panels
from pymc_lossbayes.reporting.tables import interval_limits, summarise
from pymc_lossbayes.robust.draws import posterior_variables


def plot_band(
    idata: Any,
    var_name: str,
    *,
    x: Any = None,
    prob: float = 0.95,
    ax: Any = None,
    figsize: FigSize = None,
) -> np.ndarray:
    """Plot a curve with its pointwise and simultaneous bands.

    The pointwise band covers each point of the curve separately. The simultaneous band covers all
    of its points at once. The curve and both bands are those of :func:`summary`.

    Parameters
    ----------
    idata : InferenceData
        The result of any sampler, or a dict of arrays of shape (draws, points).
    var_name : str
        The variable that holds the values of the curve, such as a survival function on a grid.
    x : array-like or str, optional
        The horizontal position of each point. The default is the variable's coordinate. If the
        variable has several dimensions, pass the name of the one along which the curves run. Each
        curve then gets its own panel and its own bands.
    prob : float
        The probability of both bands.
    ax : Axes or array of Axes, optional
        One for each curve. The default is a new figure.
    figsize : tuple of float, optional
        The size of the new figure, in inches.

    Returns
    -------
    ndarray of Axes
        One for each curve.

    Examples
    --------
    >>> import numpy as np, pymc_lossbayes as lb
    >>> grid = np.linspace(0, 1, 50)
    >>> a, b = np.random.default_rng(0).normal(size=(2, 4000, 1))
    >>> (axes,) = lb.plot_band({"line": a + b * grid}, "line", x=grid)
    >>> [text.get_text() for text in axes.get_legend().get_texts()]
    ['estimate', '95% pointwise band', '95% simultaneous band']
    """
    probability("prob", prob)
    curves = _curves(idata, var_name, x)
    *across, along = (dim for dim in curves.dims if dim not in ("chain", "draw", "sample"))
    positions = curves[along].to_numpy() if x is None or isinstance(x, str) else np.asarray(x)
    if positions.shape != (curves.sizes[along],) or pd.isna(positions).any():
        raise ValueError(
            f"`x` must have one value for each of the {curves.sizes[along]:,} points of "
            f"{var_name!r}, with none missing, but it has shape {positions.shape}."
        )
    table, draws = summarise(idata, {var_name: curves})
    titles = entry_labels(var_name, [curves[dim].to_index() for dim in across])
    # Text labels stay in their own order.
    is_text = pd.api.types.infer_dtype(positions) == "string"
    order = np.arange(len(positions)) if is_text else np.argsort(positions, kind="stable")

    axes = panels(len(titles), ax, figsize)
    for at, (panel, title) in enumerate(zip(axes, titles, strict=True)):
        points = at * len(positions) + order
        _draw(panel, positions[order], table.iloc[points], draws[:, points], prob)
        panel.set_ylabel(title, parse_math=False)
        if isinstance(x, str) or (x is None and not str(along).startswith(f"{var_name}_dim_")):
            panel.set_xlabel(along, parse_math=False)
    axes[0].legend(fontsize="small")
    return axes


def _curves(idata: Any, var_name: str, x: Any) -> xr.DataArray:
    """Return the draws of a variable, with the dimension along which its curves run last."""
    variables = posterior_variables(idata, "`idata`")
    if not isinstance(var_name, str) or var_name not in variables:
        raise ValueError(
            f"`var_name` must name one variable of the result, but it is {var_name!r}. The "
            f"variables are {listing(map(repr, variables), 20)}."
        )
    values = variables[var_name]
    if not isinstance(values, xr.DataArray):
        own = [f"{var_name}_dim_{k}" for k in range(np.ndim(values) - 1)]
        values = xr.DataArray(values, dims=["draw", *own])
    dims = [dim for dim in values.dims if dim not in ("chain", "draw", "sample")]
    if not dims:
        raise ValueError(
            f"{var_name!r} is a single number in each draw, so there is no curve to plot. Use "
            "lb.summary or lb.plot_posteriors."
        )
    if isinstance(x, str) and x in dims:
        return values.transpose(..., x)
    if isinstance(x, str) or len(dims) > 1:
        raise ValueError(
            f"{var_name!r} has the dimensions {dims}. Name the one along which the curve runs, as "
            f"in x={dims[-1]!r}."
        )
    return values


def _draw(panel: Any, x: NDArray, table: pd.DataFrame, draws: NDArray, prob: float) -> None:
    (line,) = panel.plot(x, table["estimate"].to_numpy(), label="estimate")
    for kind, alpha in (("pointwise", 0.3), ("simultaneous", 0.15)):
        limits = interval_limits(table, draws, prob, simultaneous=kind == "simultaneous")
        label = f"{100 * prob:g}% {kind} band"
        panel.fill_between(x, *limits, color=line.get_color(), alpha=alpha, lw=0, label=label)
