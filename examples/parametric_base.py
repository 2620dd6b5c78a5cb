"""Use a parametric posterior as the base measure, and watch the answer move as α grows.

Household incomes are skewed, so a normal model is wrong: it puts their median at their mean. At
α = 0 the posterior of the median follows the data, and at α = ∞ it is that of the normal model.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import pymc_lossbayes as lb


def medians(income: np.ndarray, alphas: Sequence[float], draws: int) -> pd.DataFrame:
    """Return the Bayes estimate of the median income, and its 95% interval, for each α."""
    with pm.Model():
        mu, sigma = pm.Normal("mu", 1000, 500), pm.HalfNormal("sigma", 500)
        pm.Normal("income", mu, sigma, observed=income)
        normal_fit = pm.sample(draws, tune=draws, chains=1, random_seed=1, progressbar=False)

    rows = []
    with pm.Model():
        lb.Statistic("median", lb.statistics.Quantile(0.5), pm.Data("income", income))
        base = {"income": pm.Normal.dist(mu, sigma)}
        for alpha in alphas:
            idata = lb.sample_dp(
                draws,
                chains=1,
                alpha=alpha,
                base=base,
                base_at=normal_fit,
                random_seed=1,
                progressbar=False,
            )
            rows.append(lb.summary(idata).loc["median", ["estimate", "lower", "upper"]])
    return pd.DataFrame(rows, index=pd.Index(alphas, name="α"))


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few draws, as a smoke test")
    parser.add_argument("--output", type=Path, default=Path("."), help="the folder for the plot")
    options = parser.parse_args(argv)

    income = lb.datasets.engel()["income"].to_numpy()
    alphas = [0, np.inf] if options.quick else [0, 30, 100, 300, 1000, np.inf]
    table = medians(income, alphas, 20 if options.quick else 1000)
    print(table.round(0))

    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    labels = [f"{alpha:g}".replace("inf", "∞") for alpha in alphas]
    axes.vlines(labels, table["lower"], table["upper"])
    axes.plot(labels, table["estimate"], "o", label="Bayes estimate and 95% interval")
    axes.axhline(np.median(income), color="C1", linestyle="--", label="median of the data")
    axes.axhline(income.mean(), color="C2", linestyle=":", label="median of the normal model")
    axes.set(
        xlabel="α, the number of observations that the normal model is worth",
        ylabel="median income (Belgian francs a year)",
        title=f"{len(income)} households, and a normal model of their skewed incomes",
    )
    axes.legend(loc="upper left")
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "parametric_base.png")
    plt.close(figure)
    print(f"Saved {options.output / 'parametric_base.png'}")


if __name__ == "__main__":
    main()
