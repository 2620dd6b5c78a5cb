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
    grid = np.linspace(200, 3000, 3 if options.quick else 200)
    # The prior guess is worth five households.
    guess = pm.LogNormal.dist(np.log(1200), 0.6)
    with pm.Model():
        F = lb.TruncatedDP("F", 5.0, guess, 40, data=income)
    # F is already the posterior, so its draws are independent and need no MCMC.
    draws = 600 if options.quick else 8000
    cdf, median = pm.draw([F.cdf(grid), F.quantile(0.5)], draws, random_seed=1, mode="FAST_COMPILE")
    print(lb.summary({"median income": median})[["estimate", "lower", "upper"]].round())

    (axes,) = lb.plot_band({"F": cdf}, "F", x=grid, figsize=(7, 4))
    axes.plot(grid, stats.lognorm(0.6, scale=1200).cdf(grid), "k--", label="base measure")
    axes.set(xlabel="income (Belgian francs a year)", ylabel="share of households at or below")
    axes.legend()
    options.output.mkdir(parents=True, exist_ok=True)
    plt.savefig(options.output / "cdf_band.png")
    plt.close()
    print(f"Saved {options.output / 'cdf_band.png'}")


if __name__ == "__main__":
    main()
