"""Quantile regression and least squares on Engel's households, beside an ordinary posterior."""

import argparse
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import pymc_lossbayes as lb

ENGEL = lb.datasets.engel()
INCOME, FOOD = ENGEL["income"].to_numpy(), ENGEL["foodexp"].to_numpy()


def line() -> Any:
    """Food expenditure as a line in income, in the model of the context."""
    return pm.Normal("intercept", 0, 500) + pm.Normal("slope", 0, 10) * INCOME


def quantile_posterior(q: float, **options: Any) -> Any:
    """The Dirichlet-process posterior of a quantile's line."""
    with pm.Model():
        lb.LossLikelihood("food", lb.losses.Quantile(q), line(), observed=FOOD)
        return lb.sample_dp(**options)


def show(title: str, posteriors: dict[Any, Any]) -> None:
    """Print a table of the slope under each posterior."""
    slopes = pd.DataFrame(
        {key: pd.Series(x.posterior["slope"].values.ravel()) for key, x in posteriors.items()}
    )
    table = slopes.describe([0.025, 0.975]).T[["mean", "std", "2.5%", "97.5%"]]
    print(f"{title}\n{table.round(3).to_string()}\n")


def plot_quantiles(axes: Any, posteriors: dict[float, Any]) -> None:
    """The data, with each quantile's line and its 95% band."""
    grid = np.linspace(300, 5100, 100)
    axes.plot(INCOME, FOOD, ".", color="0.5", markersize=4)
    for color, (q, idata) in zip(("C4", "C2", "C3"), posteriors.items(), strict=True):
        intercept, slope = (idata.posterior[name].values.ravel() for name in ("intercept", "slope"))
        low, middle, high = np.quantile(
            intercept + np.outer(grid, slope), [0.025, 0.5, 0.975], axis=1
        )
        axes.fill_between(grid, low, high, color=color, alpha=0.25, linewidth=0)
        axes.plot(grid, middle, color=color, label=f"lb.sample_dp(), Quantile({q})")
    axes.set(xlim=grid[[0, -1]], xlabel="income", ylabel="food expenditure")
    axes.set_title("Quantile regressions, with 95% bands")
    axes.legend(frameon=False)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few draws, as a smoke test")
    parser.add_argument("--output", type=Path, default=Path("."), help="the folder for the plot")
    arguments = parser.parse_args(argv)
    options = {"draws": 1000, "random_seed": 1, "progressbar": False}
    if arguments.quick:
        options |= {"draws": 300, "chains": 2, "cores": 1}

    quantiles = {q: quantile_posterior(q, **options) for q in (0.9, 0.5, 0.1)}
    show("The slope of each quantile, by the Dirichlet process", quantiles)

    # This model assumes that the noise is the same at every income, and it is not.
    with pm.Model():
        pm.Normal("food", line(), pm.HalfNormal("sigma", 500), observed=FOOD)
        ordinary = pm.sample(**options)
        means = {
            "pm.sample()": ordinary,
            "lb.robustify(pm.sample())": lb.robustify(ordinary, random_seed=1, progressbar=False),
        }
        # A few rich households have high leverage, so the small-sample correction is needed.
        means['lb.sample_dp(correction="t")'] = lb.sample_dp(correction="t", **options)
    show("The slope of the mean", means)

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    plot_quantiles(left, quantiles)
    lb.plot_posteriors(means, var_names="slope", ax=right)
    right.set(title="The slope of a normal linear regression", xlabel="slope")
    arguments.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.output / "engel.png", dpi=100)
    plt.close(figure)
    print(f"Saved {arguments.output / 'engel.png'}")


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.WARNING)
    main()
