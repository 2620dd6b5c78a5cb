"""Cells, their replicates on disk, and their rows in the table."""

import json
import re
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import pymc_lossbayes as lb

#: The levels that are measured beside 95%.
LEVELS = (0.5, 0.8, 0.99)


class Interval(NamedTuple):
    """One quantity in one replicate. `peer` is the width of another method's interval."""

    low: float
    high: float
    mean: float
    truth: float
    peer: float = np.nan
    #: The share of the draws that lie below the truth. It gives the coverage at other levels.
    rank: float = np.nan

    @classmethod
    def of(cls, draws: Any, truth: float, peer: float = np.nan) -> "Interval":
        """The central 95% interval of some draws."""
        low, high = np.quantile(draws, [0.025, 0.975])
        rank = np.mean(np.asarray(draws) < truth)
        return cls(*map(float, (low, high, np.mean(draws), truth, peer, rank)))


class Cell(NamedTuple):
    """A design. `run` takes the number of a replicate, which is its seed."""

    name: str
    run: Callable[[int], Mapping[str, Interval]]
    replicates: int = 1000


class Summary(NamedTuple):
    """One quantity of a cell. A refusal counts as a miss."""

    cell: str
    quantity: str
    replicates: int
    covered: float
    refused: int
    warned: float
    bias: float
    width: float
    #: The coverage at each of `LEVELS`.
    at_levels: tuple[float, ...]

    @property
    def error(self) -> float:
        """The Monte Carlo error of the coverage, if that is 95%."""
        return (0.95 * 0.05 / self.replicates) ** 0.5

    def __str__(self) -> str:
        width = "" if np.isnan(self.width) else f"{self.width:.2f}"
        bias = "" if np.isnan(self.bias) else f"{self.bias:.2g}"
        return (
            f"| {self.cell} | {self.quantity} | {self.replicates:,} "
            f"| {100 * self.covered:.1f} ± {100 * self.error:.1f} | {self.refused} "
            f"| {self.warned:.0%} | {bias} | {width} | "
            + " | ".join("" if np.isnan(x) else f"{100 * x:.1f}" for x in self.at_levels)
            + " |"
        )


HEADER = (
    "| design | quantity | replicates | covered, % | refused | warned | bias | width / peer's |"
    + "".join(f" at {level:.0%} |" for level in LEVELS)
    + "\n"
    + "| --- " * (8 + len(LEVELS))
    + "|"
)


def complete(cell: Cell, folder: Path, limit: int | None) -> list[Summary]:
    """Run the replicates that are not on disk yet, up to a limit, and sum up all that are."""
    path = folder / (re.sub(r"\W+", "-", cell.name) + ".jsonl")
    # A run that was cut off may have left half a line.
    lines = path.read_text("utf-8").split("\n")[:-1] if path.exists() else []
    path.write_text("".join(f"{line}\n" for line in lines), "utf-8")
    with path.open("a", buffering=1, encoding="utf-8") as file:
        for seed in range(len(lines), cell.replicates if limit is None else limit):
            lines.append(json.dumps(_replicate(cell, seed)))
            print(lines[-1], file=file)
    records = [json.loads(line) for line in lines]
    quantities = dict.fromkeys(key for item in records for key in item["intervals"])
    return [_summary(cell.name, quantity, records) for quantity in quantities]


def _replicate(cell: Cell, seed: int) -> dict[str, Any]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            record: dict[str, Any] = {"intervals": dict(cell.run(seed))}
        except ValueError as error:
            record = {"intervals": {}, "refusal": str(error)}
    return record | {"warned": any(x.category is lb.CoverageWarning for x in caught)}


def _summary(name: str, quantity: str, records: list[dict[str, Any]]) -> Summary:
    found = [x["intervals"][quantity] for x in records if quantity in x["intervals"]]
    low, high, mean, truth, peer, rank = np.array(found).T
    at_levels = [(np.abs(2 * rank - 1) <= x).sum() / len(records) for x in LEVELS]
    return Summary(
        name,
        quantity,
        replicates=len(records),
        covered=((low <= truth) & (truth <= high)).sum() / len(records),
        refused=len(records) - len(found),
        warned=float(np.mean([x["warned"] for x in records])),
        bias=float(np.mean(mean - truth)),
        width=float(np.median((high - low) / peer)),
        at_levels=tuple(np.where(np.isnan(rank).all(), np.nan, at_levels)),
    )
