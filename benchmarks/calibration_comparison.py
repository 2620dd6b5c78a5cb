"""Coverage, width and time of the five ways to choose η, on fresh data sets.

Run ``python -m benchmarks.calibration_comparison results.jsonl``. It appends a line for each
calibration, goes on where an earlier run stopped, and prints the tables of docs/calibration.md.
The intervals come from quadrature of the Gibbs posterior at the chosen η, so the times leave out
the one ``pm.sample`` that all methods share.
"""

import argparse
import json
import logging
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import NDArray
from scipy import stats

import pymc_lossbayes as lb
from benchmarks.harness import regression

N, PRIOR_SD = 100, 10
#: Each loss's quantile, or None for the mean.
SCENARIOS = {"squared": None, "quantile": 0.75}
#: The slow methods take the first of the same data sets.
REPLICATES = dict.fromkeys(["dp", "dp, slope", "information", "magnitude"], 400)
REPLICATES |= dict.fromkeys(["coverage", "safe_bayes"], 100)


def simulate(replicate: int) -> tuple[NDArray, NDArray]:
    """y = 1 + 2x + noise, whose sd is 0.25 + |x|, for x uniform on (−2, 2)."""
    rng = np.random.default_rng(replicate)
    x = rng.uniform(-2, 2, N)
    return np.column_stack([np.ones(N), x]), 1 + 2 * x + (0.25 + abs(x)) * rng.standard_normal(N)


def truth(q: float | None) -> NDArray:
    """The population's minimiser. By symmetry, a quantile moves only the intercept."""
    if q is None:
        return np.array([1.0, 2.0])
    shifts, sds = np.linspace(-3, 3, 6001), 0.25 + (np.arange(1000) + 0.5) / 500
    return np.array([1 + np.interp(q, stats.norm.cdf(shifts[:, None] / sds).mean(1), shifts), 2])


def intervals(design: NDArray, y: NDArray, q: float | None, eta: float, centre: NDArray) -> NDArray:
    """The central 95% intervals of the Gibbs posterior, on a grid. One row for each coefficient."""
    axes = centre[:, None] + np.linspace(-2.5, 2.5, 61) / np.sqrt(eta * (4 if q is None else 2))
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    r = y - grid @ design.T
    level = -eta * (r**2 if q is None else r * (q - (r < 0))).sum(axis=2)
    density = np.exp(level - level.max() - (grid**2).sum(axis=2) / (2 * PRIOR_SD**2))
    ends = []
    for axis, mass in zip(axes, (density.sum(axis=1), density.sum(axis=0)), strict=True):
        step = axis[1] - axis[0]
        ends.append(np.interp([0.025, 0.975], mass.cumsum() / mass.sum(), axis + step / 2))
    return np.array(ends)


def calibrate(scenario: str, method: str, replicate: int) -> dict[str, Any]:
    """One calibration, with the default options, or matched on the slope alone."""
    (design, y), q = simulate(replicate), SCENARIOS[scenario]
    model = regression(lb.losses.squared if q is None else lb.losses.Quantile(q), design, y)
    pm.Deterministic("slope", model["b"][1], model=model)
    name, *match = method.split(", ")
    began = time.process_time()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No single eta|safe_bayes chose the top")
        fit = lb.calibrate_eta(
            name,
            match=match or None,
            model=model,
            draws=0,
            cores=1,
            random_seed=replicate,
            progressbar=False,
        )
    seconds = time.process_time() - began
    centre = fit.reference.posterior["b"].values.mean(axis=(0, 1))
    return {
        "scenario": scenario,
        "method": method,
        "replicate": replicate,
        "eta": fit.eta,
        "seconds": seconds,
        "intervals": intervals(design, y, q, fit.eta, centre).tolist(),
    }


def jobs() -> list[tuple[str, str, int]]:
    """All calibrations, so ordered that the methods advance together."""
    # The methods that need a Hessian refuse a quantile loss.
    found = [
        (scenario, method, replicate)
        for scenario, q in SCENARIOS.items()
        for method, count in REPLICATES.items()
        for replicate in range(count)
        if q is None or method not in ("information", "magnitude")
    ]
    return sorted(found, key=lambda job: job[2] / REPLICATES[job[1]])


def table(records: list[dict[str, Any]]) -> pd.DataFrame:
    """One row for each scenario and method."""
    rows = {}
    for (scenario, method), group in pd.DataFrame(records).groupby(
        ["scenario", "method"], sort=False
    ):
        low, high = np.array(group["intervals"].tolist()).transpose(2, 0, 1)
        target = truth(SCENARIOS[scenario])
        covered, width = 100 * ((low <= target) & (target <= high)).mean(0), (high - low).mean(0)
        rows[scenario, method] = {
            "data sets": len(group),
            "median η": group["eta"].median(),
            "intercept %": covered[0],
            "slope %": covered[1],
            "intercept width": width[0],
            "slope width": width[1],
            "median seconds": group["seconds"].median(),
        }
    return pd.DataFrame(rows).T


def main() -> None:
    """Run what is missing from the file, and print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path)
    path = parser.parse_args().results
    logging.getLogger("pymc").setLevel(logging.WARNING)
    path.touch()
    records = [json.loads(line) for line in path.read_text().splitlines()]
    done = {(record["scenario"], record["method"], record["replicate"]) for record in records}
    with path.open("a") as file:
        for job in (job for job in jobs() if job not in done):
            records.append(calibrate(*job))
            print(json.dumps(records[-1]), file=file, flush=True)
    print(table(records).to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
