"""A posterior band for the distribution function of income in Engel's households."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from scipy import stats

import pymc_lossbayes as lb


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few draws, as a smoke test")
    parser.add_argument("--output", type=Path, default=Path("."), help="the folder for the plot")
    options = parser.parse_args(argv)

    income = lb.datasets.engel()["income"].to_numpy()
    grid = np.linspace(200, 3000, 400)
    # The prior guess is worth five households.
    guess = pm.LogNormal.dist(np.log(1200), 0.6)
    with pm.Model():
        F = lb.TruncatedDP("F", 5.0, guess, 40, data=income)
    # F is already the posterior, so its draws are independent and need no MCMC.
    draws = 200 if options.quick else 4000
    cdf, median = pm.draw([F.cdf(grid), F.quantile(0.5)], draws, random_seed=1, mode="FAST_COMPILE")
    low, high = np.quantile(median, [0.025, 0.975])
    print(f"Median income: {median.mean():.0f} francs, 95% interval {low:.0f} to {high:.0f}")

    centre = cdf.mean(axis=0)
    # 95% of the drawn curves stay within this distance of the mean, all along the grid.
    radius = np.quantile(np.abs(cdf - centre).max(axis=1), 0.95)
    whole_curve = np.clip([centre - radius, centre + radius], 0, 1)
    pointwise = np.quantile(cdf, [0.025, 0.975], axis=0)

    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    axes.fill_between(grid, *whole_curve, color="C0", alpha=0.15, label="95% simultaneous band")
    axes.fill_between(grid, *pointwise, color="C0", alpha=0.35, label="95% pointwise band")
    axes.plot(grid, centre, color="C0", label="posterior mean")
    axes.plot(grid, stats.lognorm(0.6, scale=1200).cdf(grid), "k--", label="base measure")
    axes.set(xlabel="income (Belgian francs a year)", ylabel="share of households at or below")
    axes.legend()
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "cdf_band.png")
    plt.close(figure)
    print(f"Saved {options.output / 'cdf_band.png'}")


if __name__ == "__main__":
    main()
