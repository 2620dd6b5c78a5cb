"""Small real data sets, for examples."""

from importlib.resources import files

import pandas as pd

__all__ = ["engel"]


def engel() -> pd.DataFrame:
    """Load Engel's data on the income and food expenditure of 235 Belgian households.

    The households are working-class. The spread of expenditure grows with income, so a model with
    constant noise gives far too narrow an interval for the slope. Ernst Engel published the data in
    1857, and they are in the public domain. These are the values of Koenker and Bassett (1982),
    "Robust tests for heteroscedasticity based on regression quantiles", Econometrica 50, as
    distributed with R's quantreg.

    Returns
    -------
    DataFrame
        The columns ``income`` and ``foodexp``, in Belgian francs a year.

    Examples
    --------
    >>> import pymc_lossbayes as lb
    >>> lb.datasets.engel().shape
    (235, 2)
    """
    with files(__name__).joinpath("engel.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file)
