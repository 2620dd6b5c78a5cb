"""Push the posterior of a TruncatedDP through a loss: a robust centre of a few incomes.

The prior on the incomes' distribution is centred well above them, and α says how much it counts.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_lossbayes as lb


def sample_centre(income: np.ndarray, alpha: float, draws: int) -> Any:
    """The posterior of the minimiser of Huber's loss, when the incomes come from F ~ DP(α, G₀)."""
    with pm.Model():
        F = lb.TruncatedDP("F", alpha, pm.LogNormal.dist(np.log(1500), 0.4), truncation=200)
        centre = pm.Flat("centre")
        lb.LossLikelihood("income", lb.losses.Huber(300.0), centre, observed=income)
        return lb.sample_dp(draws, dp=F, random_seed=1, progressbar=False)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few draws, as a smoke test")
    parser.add_argument("--output", type=Path, default=Path("."), help="the folder for the plot")
    options = parser.parse_args(argv)

    income = lb.datasets.engel()["income"].to_numpy()[::8]
    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    for alpha in (1, 10, 30):
        idata = sample_centre(income, alpha, 50 if options.quick else 1000)
        centre = idata.posterior["centre"].to_numpy().ravel()
        print(f"α = {alpha:2}: centre {centre.mean():.0f} francs, sd {centre.std():.0f}")
        axes.hist(centre, 40, density=True, alpha=0.5, label=f"α = {alpha}")
    axes.set(
        xlabel="Huber centre of income (Belgian francs a year)",
        ylabel="posterior density",
        title=f"{len(income)} households, and a base measure with median 1,500",
    )
    axes.legend()
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "truncated_dp_loss.png")
    plt.close(figure)
    print(f"Saved {options.output / 'truncated_dp_loss.png'}")


if __name__ == "__main__":
    main()
