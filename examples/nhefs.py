"""The paper's applied analysis, on NHEFS and on simulated data with a known effect.

The paper's own data, on speed cameras, are not public. NHEFS asks how much weight smokers gain by
quitting. It comes from the package causaldata, as prepared by Hernán and Robins for "Causal
Inference: What If".
"""

import argparse
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from causaldata import nhefs_complete
from scipy.special import expit

import pymc_lossbayes as lb


class Analysis(NamedTuple):
    """A data set and its models. The simulation also knows its effects."""

    name: str
    title: str
    data: pd.DataFrame
    outcome: str
    treatment: str
    confounders: str
    score_terms: str
    smooth: list[str]
    truth: Mapping[str, float]


def nhefs() -> Analysis:
    """1,566 smokers, of whom 403 quit between 1971 and 1982."""
    smooth = ["age", "smokeintensity", "smokeyrs", "wt71"]
    categories = "sex + race + C(education) + C(exercise) + C(active)"
    confounders = " + ".join([categories, *(f"{x} + I({x}**2)" for x in smooth)])
    title = "NHEFS: quitting smoking and weight gain in kg"
    data = nhefs_complete.load_pandas().data
    return Analysis("nhefs", title, data, "wt82_71", "qsmk", confounders, categories, smooth, {})


def simulated(seed: int = 0) -> Analysis:
    """As many sites as in the speed-camera study, 5,558, with about as many cameras, 771.

    A camera prevents 1.4 collisions. The outcome's model misses the curves in traffic flow and in
    junctions, so the estimate rests on the score's splines.
    """
    rng, n, effect = np.random.default_rng(seed), 5558, -1.4
    flow, junctions = rng.gamma(4, 4, n), rng.poisson(3, n)
    earlier = rng.poisson(3 + flow / 8)
    road = rng.choice(["A", "B", "minor"], n, p=[0.5, 0.3, 0.2])
    curves = np.sin(flow / 5) + np.sqrt(junctions)
    camera = rng.random(n) < expit(-3.93 + 0.6 * curves + 0.15 * earlier + 0.3 * (road == "A"))
    untreated = 2.5 + 1.2 * curves + 0.5 * earlier + 0.8 * (road == "A")
    data = pd.DataFrame(
        {"flow": flow, "junctions": junctions, "earlier": earlier, "road": road, "camera": camera}
    )
    # Skewed noise of mean 0, which grows with the site's risk.
    data["collisions"] = untreated + effect * camera + untreated * (rng.gamma(4, 1 / 4, n) - 1)
    return Analysis(
        "simulated",
        "SIMULATED sites, not the speed-camera data",
        data,
        "collisions",
        "camera",
        "flow + junctions + earlier + road",
        "earlier + road",
        ["flow", "junctions"],
        {"ate": effect, "percent_change": 100 * effect / untreated.mean()},
    )


def fit(analysis: Analysis, **options: Any) -> dict[str, Any]:
    """The five posteriors of the paper's table."""
    data, outcome = analysis.data, f"{analysis.outcome} ~ {analysis.confounders}"
    treatment = f"{analysis.treatment} ~ {analysis.score_terms}"
    options |= {"smooth": analysis.smooth, "random_seed": 1, "progressbar": False}
    return {
        "Method I": lb.causal.ps_regression(data, outcome, treatment, method="gibbs", **options),
        "Method II": lb.causal.ps_regression(data, outcome, treatment, **options),
        "Method III": lb.causal.ps_regression(data, outcome, treatment, alpha=100, **options),
        "IPW": lb.causal.ipw(data, analysis.outcome, treatment, **options),
        "IPW, plug-in": lb.causal.ipw(data, analysis.outcome, treatment, plug_in=True, **options),
    }


def summary(fits: Mapping[str, Any], name: str) -> pd.DataFrame:
    """The mean, the sd and the 95% interval of one variable under each method."""
    draws = pd.DataFrame({key: x.posterior[name].to_numpy().ravel() for key, x in fits.items()})
    return draws.describe([0.025, 0.975]).loc[["mean", "std", "2.5%", "97.5%"]].T


def plot(analysis: Analysis, fits: Mapping[str, Any], path: Path) -> None:
    """The densities of the effects, above the diagnostics of the score."""
    figure, axes = plt.subplots(2, 2, figsize=(12, 9), layout="constrained")
    figure.suptitle(analysis.title)
    lb.plot_posteriors(dict(fits), var_names=["ate", "percent_change"], ax=axes[0])
    for ax, truth in zip(axes[0], analysis.truth.values(), strict=False):
        ax.axvline(truth, ymax=0.66, color="black", linestyle=":")
        ax.annotate(" truth", (truth, 0.02), xycoords=ax.get_xaxis_transform())
    lb.causal.plot_overlap(fits["Method II"], ax=axes[1, 0])
    lb.causal.plot_balance(fits["Method II"], ax=axes[1, 1])
    figure.savefig(path)
    plt.close(figure)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few draws, as a smoke test")
    parser.add_argument("--output", type=Path, default=Path("."), help="the folder for the plots")
    options = parser.parse_args(argv)
    options.output.mkdir(parents=True, exist_ok=True)

    size = {"draws": 200, "chains": 1, "cores": 1} if options.quick else {"draws": 5000}
    for analysis in (nhefs(), simulated()):
        fits = fit(analysis, **size)
        print(f"\n{analysis.title}\nMethod I has eta = {fits['Method I'].posterior.eta:.3g}.")
        for name in ("ate", "percent_change"):
            truth = f" (truth: {analysis.truth[name]:.2f})" if analysis.truth else ""
            print(f"\n{name}{truth}\n{summary(fits, name).round(3)}")
        plot(analysis, fits, path := options.output / f"{analysis.name}.png")
        print(f"\nSaved {path}")


if __name__ == "__main__":
    main()
