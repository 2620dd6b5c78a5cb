"""Choose the elements to plot, and the axes to plot them on."""

import math
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np

from pymc_lossbayes._messages import warn
from pymc_lossbayes.reporting.draws import VarNames, select

FigSize: TypeAlias = tuple[float, float] | None

_MAX_ELEMENTS = 24


def select_for_plot(labels: Iterable[str], var_names: VarNames) -> list[str]:
    """Return the labels that `var_names` selects, up to the number that fits in one figure."""
    labels = select(labels, var_names)
    if len(labels) > _MAX_ELEMENTS:
        warn(
            f"Only the first {_MAX_ELEMENTS} of {len(labels)} elements are plotted, because each "
            "needs its own panel. Use `var_names` to choose which ones to plot."
        )
    return labels[:_MAX_ELEMENTS]


def panels(count: int, ax: Any, figsize: FigSize, *, columns: int = 3) -> np.ndarray:
    """Return a flat array of `count` axes, taken from `ax` or made in a new figure."""
    if ax is not None:
        if figsize is not None:
            raise ValueError(
                "`ax` and `figsize` cannot both be given, because the axes already belong to a "
                "figure. Leave out `figsize`."
            )
        axes = np.ravel(ax)
        if len(axes) < count:
            raise ValueError(
                f"The plot needs {count} axes, but `ax` has {len(axes)}. Pass more axes, or plot "
                "fewer elements."
            )
        return axes[:count]

    import matplotlib.pyplot as plt

    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows)
    figure = plt.figure(figsize=figsize or (4.6 * columns, 3.3 * rows), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, place + 1) for place in range(count)])
