"""Plot the distribution of the validity statistic H against the uniform distribution."""

from typing import Any

import numpy as np
import scipy

from pymc_lossbayes._checks import probability
from pymc_lossbayes.reporting.draws import VarNames, distinct
from pymc_lossbayes.reporting.panels import FigSize, panels, select_for_plot
from pymc_lossbayes.validity.report import ValidityReport

_GRID = np.linspace(0, 1, 101)


def plot_validity(
    report: ValidityReport,
    *,
    var_names: VarNames = None,
    prob: float = 0.95,
    ax: Any = None,
    figsize: FigSize = None,
) -> np.ndarray:
    """Plot a histogram of H, and the difference between its ECDF and the uniform distribution.

    H is the posterior probability below the true value, and is uniform for a valid posterior. Peaks
    at both ends of the histogram mean that the posterior is too narrow. A hump in the middle means
    that it is too wide, and a slope means that it is shifted.

    Parameters
    ----------
    report : ValidityReport
        The result of :func:`check_validity`.
    var_names : str or list of str, optional
        Variables (``"b"``), elements (``"b[0]"``) or exclusions (``"~b"``). The default is all.
    prob : float
        The probability that the whole curve of a valid posterior stays inside the band.
    ax : array of Axes, optional
        Two for each element. The default is a new figure.
    figsize : tuple of float, optional
        The size of the new figure, in inches.

    Returns
    -------
    ndarray of Axes
        One row for each element, with the histogram first and the ECDF difference second.

    References
    ----------
    Säilynoja, Bürkner and Vehtari (2022), "Graphical test for discrete uniformity and its
    applications in goodness-of-fit evaluation and multiple sample comparison".

    Examples
    --------
    >>> import pymc_lossbayes as lb
    >>> report = lb.check_validity(
    ...     lambda rng: (rng.normal(), {"mean": 0}),
    ...     lambda y, rng: {"mean": rng.normal(y, 1, 99)},
    ...     replicates=200, random_seed=0, progressbar=False,
    ... )
    >>> lb.plot_validity(report).shape
    (1, 2)
    """
    if not isinstance(report, ValidityReport):
        raise TypeError(
            f"`report` must come from check_validity, but its type is {type(report).__name__}. "
            "Pass the whole result of lb.check_validity."
        )
    probability("prob", prob)
    summary = report.summary()
    summary.index = distinct(summary.index)
    columns = [column for h in report.h.values() for column in h.reshape(len(h), -1).T]
    h_by_label = dict(zip(summary.index, columns, strict=True))
    labels = select_for_plot(h_by_label, var_names)
    count = len(columns[0])
    band = _simultaneous_band(count, prob) - _GRID
    caption = f"{100 * prob:g}% band, {count} replicates"
    if report.failures:
        caption += f" ({report.failures} more failed)"

    axes = panels(2 * len(labels), ax, figsize, columns=2).reshape(-1, 2)
    for (left, right), label in zip(axes, labels, strict=True):
        h = h_by_label[label]
        bins = int(np.clip(np.sqrt(count) / 1.5, 5, 20))
        left.hist(h, bins=bins, range=(0, 1), density=True, color="C0", edgecolor="white")
        left.axhline(1, color="0.2", linestyle="--", linewidth=1)
        left.set_title(f"{label}: {summary.at[label, 'verdict']}", parse_math=False)
        left.set(xlabel="H", ylabel="density", xlim=(0, 1))

        right.fill_between(_GRID, *band, color="0.85")
        right.plot(_GRID, scipy.stats.ecdf(h).cdf.evaluate(_GRID) - _GRID, color="C0")
        right.axhline(0, color="0.2", linestyle="--", linewidth=1)
        right.set(title=caption, xlabel="H", ylabel="ECDF − uniform", xlim=(0, 1))
    return axes


def _simultaneous_band(count: int, prob: float) -> np.ndarray:
    """Return binomial limits, widened until they contain `prob` of simulated uniform ECDFs."""
    rng = np.random.default_rng(0)
    below = rng.multinomial(count, np.diff(_GRID), size=4000).cumsum(axis=1)[:, :-1]
    pointwise = scipy.stats.binom(count, _GRID[1:-1])
    smallest_tail = np.minimum(pointwise.cdf(below), pointwise.sf(below - 1)).min(axis=1)
    # The quantile falls exactly on a step of the binomial distribution, so stay just below it.
    tail = np.quantile(smallest_tail, 1 - prob, method="lower") * (1 - 1e-6)
    limits = np.array([pointwise.ppf(tail), pointwise.isf(tail)]) / count
    return np.pad(limits, ((0, 0), (1, 1)), constant_values=((0, 0), (0, 1)))
