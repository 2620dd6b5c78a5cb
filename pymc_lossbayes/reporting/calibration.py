"""Plot the width of a Gibbs posterior against the learning rate η."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_lossbayes.reporting.draws import VarNames, distinct
from pymc_lossbayes.reporting.panels import FigSize, panels, select_for_plot


def plot_calibration(
    calibration: Any, *, var_names: VarNames = None, ax: Any = None, figsize: FigSize = None
) -> np.ndarray:
    """Plot the width of the central 95% interval against η, on log axes.

    Each panel shows the measured widths of one parameter, the width of the reference posterior,
    and a line along which the width is proportional to 1/√η. That line crosses the reference at
    the η that would be chosen for this parameter alone.

    Parameters
    ----------
    calibration : Calibration
        The result of :func:`calibrate_eta`.
    var_names : str or list of str, optional
        Variables (``"b"``), elements (``"b[0]"``) or exclusions (``"~b"``). The default is all
        the variables that were used in the calibration.
    ax : Axes or array of Axes, optional
        One for each element. The default is a new figure.
    figsize : tuple of float, optional
        The size of the new figure, in inches.

    Returns
    -------
    ndarray of Axes
        One for each element.

    Examples
    --------
    >>> import pymc as pm, pymc_lossbayes as lb
    >>> food = lb.datasets.engel()["foodexp"]
    >>> with pm.Model():
    ...     term = lb.LossLikelihood("y", lb.losses.absolute, pm.Flat("median"), observed=food)
    ...     fit = lb.calibrate_eta(draws=0, random_seed=0, progressbar=False)
    >>> [axes.get_title() for axes in lb.plot_calibration(fit)]
    ['median']
    """
    if not hasattr(calibration, "widths"):
        raise TypeError(
            "`calibration` must come from calibrate_eta, but its type is "
            f"{type(calibration).__name__}. Pass the whole result of lb.calibrate_eta."
        )
    every = distinct(calibration.widths.columns)
    widths = calibration.widths.set_axis(every, axis="columns")
    given = calibration.reference_widths
    references = given.set_axis(distinct(given.index))
    labels = select_for_plot(every, var_names)
    axes = panels(len(labels), ax, figsize)
    for panel, label in zip(axes, labels, strict=True):
        _draw(panel, widths[label].dropna(), references[label], calibration.eta, calibration.method)
        panel.set_title(label, parse_math=False)
        panel.set(xlabel="η", ylabel="width of 95% interval")
    axes[0].legend(fontsize="small")
    return axes


def _draw(panel: Any, widths: pd.Series, reference: float, eta: float, method: str) -> None:
    etas = widths.index.to_numpy(dtype=float)
    # The line, width = constant / √η, passes through the run that is nearest to the chosen η.
    # There is no line if no run gave a usable width.
    constants = widths.to_numpy() * np.sqrt(etas)
    constant = constants[np.argmin(np.abs(np.log(etas / eta)))] if len(etas) else np.nan
    shown = [*etas, eta]
    if constant > 0 and reference > 0:
        shown.append((constant / reference) ** 2)
    # Span a factor of at least 10 in width, so that both axes have a labelled tick.
    span = np.array([min(shown), max(shown)], float)
    margin = max(2, 10 / np.sqrt(span[1] / span[0]))
    span *= [1 / margin, margin]

    panel.loglog(etas, widths.to_numpy(), "o", color="C0", label="Gibbs posterior", zorder=3)
    panel.plot(span, constant / np.sqrt(span), color="C0", linewidth=1, label="∝ 1/√η")
    panel.axhline(reference, color="C1", linestyle="--", label="reference")
    panel.axvline(eta, color="0.2", linestyle=":", label=f"η = {eta:.3g} ({method})")
    panel.set_xlim(*span)
    for axis in (panel.xaxis, panel.yaxis):
        _plain_ticks(axis)


def _plain_ticks(axis: Any) -> None:
    """Label a log axis with plain numbers such as 0.5, 1 and 2, instead of powers of ten."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high / low < 300 else (1,)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(ticker.NullFormatter())
