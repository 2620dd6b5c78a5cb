"""A table of estimates and intervals."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_lossbayes._checks import failed_draws, listing, probability
from pymc_lossbayes._messages import warn
from pymc_lossbayes.reporting.draws import VarNames, converged_draws, select, stored_values
from pymc_lossbayes.reporting.intervals import pointwise_limits, quantiles, simultaneous_limits
from pymc_lossbayes.robust.draws import posterior_variables


def summary(
    idata: Any, var_names: VarNames = None, *, prob: float = 0.95, simultaneous: bool = False
) -> pd.DataFrame:
    """Return a table of point estimates, standard deviations and equal-tailed intervals.

    Parameters
    ----------
    idata : InferenceData
        The result of any sampler, including ``pm.sample``. A dict of draws by name also works.
    var_names : str or list of str, optional
        Variables (``"b"``), elements (``"b[0]"``) or exclusions (``"~b"``). The default is all.
    prob : float
        The probability of the intervals.
    simultaneous : bool
        Widen the intervals until they hold jointly over all rows of the table. The limits come
        from the ranks of the draws, so they follow skewed distributions.

    Returns
    -------
    DataFrame
        One row for each element, labelled as in ``az.summary``, with these columns:

        - ``estimate``: the value in the group ``point_estimate``, or else the median of the draws.
        - ``sd``: the standard deviation of the draws. It is NaN for t-corrected draws with at most
          2 degrees of freedom, because that t distribution has no standard deviation.
        - ``lower``, ``upper``: the limits of the interval.
        - ``df``: the effective degrees of freedom, or NaN if the result stores none. At 0, the
          estimate rests on a single row or cluster, and has neither an sd nor an interval.

    Warns
    -----
    UserWarning
        If some draws did not converge. They are left out.
    CoverageWarning
        If there are too few draws for simultaneous intervals over so many rows.

    References
    ----------
    Besag, Green, Higdon and Mengersen (1995), "Bayesian computation and stochastic systems".

    Examples
    --------
    >>> import pymc as pm, pymc_lossbayes as lb
    >>> food = lb.datasets.engel()["foodexp"]
    >>> with pm.Model():
    ...     term = lb.LossLikelihood("y", lb.losses.squared, pm.Flat("mean"), observed=food)
    ...     idata = lb.sample_dp(random_seed=0, progressbar=False)
    >>> table = lb.summary(idata)
    >>> list(table.columns), round(table.loc["mean", "estimate"])
    (['estimate', 'sd', 'lower', 'upper', 'df'], 624)
    """
    probability("prob", prob)
    table, draws = summarise(idata, posterior_variables(idata, "`idata`"), var_names)
    limits = interval_limits(table, draws, prob, simultaneous=simultaneous)
    return table.assign(lower=limits[0], upper=limits[1])[
        ["estimate", "sd", "lower", "upper", "df"]
    ]


def summarise(
    result: Any, variables: Mapping[str, Any], var_names: VarNames = None
) -> tuple[pd.DataFrame, NDArray]:
    """Return each element's estimate, sd and df, and the converged draws in matching columns."""
    columns: dict[str, NDArray] = {}
    points: dict[str, float] = {}
    degrees: dict[str, float] = {}
    for name, values in variables.items():
        columns |= converged_draws(result, name, values)
        points |= stored_values(result, "point_estimate", name, values)
        degrees |= stored_values(result, "degrees_of_freedom", name, values)
    labels = select(columns, var_names)
    draws = np.array([columns[label] for label in labels]).T
    _check_draws(draws, labels, len(failed_draws(result)))

    (medians,) = quantiles(draws, [0.5])
    estimates = [points.get(label, median) for label, median in zip(labels, medians, strict=True)]
    df = np.array([degrees.get(label, np.nan) for label in labels])
    with np.errstate(invalid="ignore"):
        sd = np.where(_lacks_sd(result, df), np.nan, draws.std(axis=0, ddof=1))
    return pd.DataFrame({"estimate": estimates, "sd": sd, "df": df}, index=labels), draws


def interval_limits(
    table: pd.DataFrame, draws: NDArray, prob: float, *, simultaneous: bool
) -> NDArray:
    """Return the lower and upper limits for the rows of a table, with NaN where there are none."""
    is_valid = (table["df"].to_numpy() != 0) & ~np.isnan(draws).any(axis=0)
    limits = np.full((2, len(table)), np.nan)
    if is_valid.any():
        method = simultaneous_limits if simultaneous else pointwise_limits
        limits[:, is_valid] = method(draws[:, is_valid], prob)
    return limits


def _check_draws(draws: NDArray, labels: list[str], failed: int) -> None:
    if len(draws) < 2:
        raise ValueError(
            f"An interval needs at least 2 converged draws, but the result has {len(draws)}. "
            "Sample again with more draws."
        )
    if failed:
        warn(
            f"{failed:,} of {failed + len(draws):,} draws did not converge, and are left out. "
            "Failed draws often belong to the tail of the posterior, so the intervals may be too "
            "narrow. If more than a few failed, bound the parameters or simplify the model."
        )
    if len(undefined := np.flatnonzero(np.isnan(draws).any(axis=0))):
        warn(
            f"There is no interval for {listing(repr(labels[at]) for at in undefined)}, because "
            "some draws are NaN. Look for an operation that is undefined in those draws, such as "
            "the logarithm of a negative number."
        )


def _lacks_sd(result: Any, df: NDArray) -> NDArray:
    """Mark the elements that rest on a single unit, or whose t distribution has no variance."""
    if not hasattr(result, "degrees_of_freedom"):
        return np.zeros(len(df), bool)
    if result.posterior.attrs.get("correction", "t") != "t":
        return df == 0
    # A derived quantity has no df of its own, and may inherit the tails of any parameter.
    stored = [values.to_numpy() for values in result.degrees_of_freedom.data_vars.values()]
    has_heavy_tails = any(((values > 0) & (values <= 2)).any() for values in stored)
    return (df <= 2) | (np.isnan(df) & has_heavy_tails)
