"""Balance and overlap, from what a result holds."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_lossbayes._compat import InferenceData, groups_of
from pymc_lossbayes.plots.panels import FigSize, panels

#: The usual limit on a standardised difference.
BALANCED = 0.1
#: The most confounders that a plot shows.
MOST_ROWS = 40


class _Rows(NamedTuple):
    treated: NDArray
    scores: NDArray
    confounders: pd.DataFrame
    attrs: dict[str, Any]


def balance(idata: InferenceData) -> pd.DataFrame:
    """Compare the arms' confounders, before and after weighting by the inverse of the score.

    The weights are those of the ATE at the unweighted fit, clipped if :func:`ipw` clipped them.

    Parameters
    ----------
    idata : InferenceData
        From :func:`ps_regression` or :func:`ipw`, or read back from their netCDF file.

    Returns
    -------
    DataFrame
        A row for each column of the designs. ``before`` and ``after`` are the treated mean less the
        untreated one, over the root of the mean of the arms' unweighted variances. ``ess_treated``
        and ``ess_untreated`` are Kish's effective sample sizes after weighting, in every row.
    """
    rows = _read(idata)
    scores = rows.scores.clip(*rows.attrs.get("clip", (0, 1)))
    own = np.where(rows.treated, scores, 1 - scores)
    if not own.all():
        raise ValueError(
            f"There is no overlap in {(own == 0).sum():,} rows: the score gives their own arm a "
            "probability of 0, so their weights are infinite. Use a smoother model of the score, "
            "or the result of ipw with clip=."
        )
    arms = [(rows.confounders[arm], 1 / own[arm]) for arm in (rows.treated, ~rows.treated)]
    (first, first_weights), (second, second_weights) = arms
    # A constant column is balanced, whatever its rounding.
    spread = np.sqrt((first.var() + second.var()) / 2).where(rows.confounders.nunique() > 1, np.inf)
    means = [weights @ values / weights.sum() for values, weights in arms]
    return pd.DataFrame(
        {
            "before": (first.mean() - second.mean()) / spread,
            "after": (means[0] - means[1]) / spread,
            "ess_treated": first_weights.sum() ** 2 / (first_weights**2).sum(),
            "ess_untreated": second_weights.sum() ** 2 / (second_weights**2).sum(),
        }
    )


def plot_balance(idata: InferenceData, *, ax: Any = None, figsize: FigSize = None) -> Any:
    """Draw the standardised differences of :func:`balance`, the largest first.

    Parameters
    ----------
    idata : InferenceData
    ax : Axes, optional
    figsize : tuple of float, optional
        The size of the new figure, in inches.

    Returns
    -------
    Axes
    """
    table = balance(idata)
    if table.empty:
        raise ValueError("The formulas have no confounders, so there is no balance to plot.")
    worst = table[["before", "after"]].abs().max(axis=1).to_numpy()
    shown = table.iloc[np.argsort(worst)[-MOST_ROWS:]]
    if ax is None and figsize is None:
        figsize = (6.5, 1.8 + 0.24 * len(shown))
    (ax,) = panels(1, ax, figsize)
    places = np.arange(len(shown))
    ax.axvspan(-BALANCED, BALANCED, color="0.92", label=f"within ±{BALANCED}")
    ax.axvline(0, color="0.5", linewidth=0.8)
    ax.hlines(places, shown["before"], shown["after"], color="0.7", linewidth=0.8)
    ax.plot(shown["before"], places, "o", color="C1", markerfacecolor="white", label="before")
    ax.plot(shown["after"], places, "o", color="C0", label="after weighting")
    ax.set_yticks(places, shown.index, parse_math=False)
    ax.set_ylim(-0.7, len(shown) - 0.3)
    sizes = table.iloc[0]
    part = f"; the worst {len(shown)} of {len(table)}" if len(shown) < len(table) else ""
    ax.set_xlabel(
        f"Standardised difference, treated − untreated{part}\nEffective sample sizes: "
        f"{sizes['ess_treated']:,.0f} treated, {sizes['ess_untreated']:,.0f} untreated"
    )
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return ax


def plot_overlap(idata: InferenceData, *, ax: Any = None, figsize: FigSize = None) -> Any:
    """Draw the scores of the treated rows above the axis, and those of the others below.

    Parameters
    ----------
    idata : InferenceData
    ax : Axes, optional
    figsize : tuple of float, optional
        The size of the new figure, in inches.

    Returns
    -------
    Axes
    """
    rows = _read(idata)
    (ax,) = panels(1, ax, figsize)
    edges = np.linspace(0, 1, 41)
    for name, arm, sign in (("treated", rows.treated, 1), ("untreated", ~rows.treated, -1)):
        shares = 100 * np.histogram(rows.scores[arm], edges)[0] / arm.sum()
        ax.stairs(sign * shares, edges, fill=True, label=f"{name} ({arm.sum():,})")
    for bound in rows.attrs.get("clip", ()):
        ax.axvline(bound, color="0.3", linestyle="--", linewidth=1)
    ax.axhline(0, color="0.2", linewidth=0.8)
    ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):g}")
    ax.set(xlim=(0, 1), ylabel="% of the arm's rows")
    level = f"{rows.attrs['treatment']} = {rows.attrs['treated']}"
    ax.set_xlabel(f"Propensity score, P({level})", parse_math=False)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return ax


def _read(idata: InferenceData) -> _Rows:
    groups = groups_of(idata) if hasattr(idata, "posterior") else {}
    if not {"score", "confounders"} <= set(groups.get("constant_data", ())):
        raise ValueError(
            "idata holds no propensity scores. Pass the whole result of lb.causal.ps_regression or "
            "lb.causal.ipw."
        )
    data = groups["constant_data"]
    return _Rows(
        groups["observed_data"]["treatment"].to_numpy() == 1,
        data["score"].to_numpy(),
        data["confounders"].to_pandas(),
        groups["posterior"].attrs,
    )
