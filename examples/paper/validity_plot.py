"""The density of H in the validity study, from the fits that `validity` has saved."""

import argparse
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from . import results
from .command import count
from .study import label
from .validity import STUDY

BINS = np.linspace(0, 1, 11)


def density_plot(directory: Path, draws: int) -> Figure:
    """A panel for each setting, with a histogram for each α."""
    ranks = defaultdict(list)
    for key, outcome in results.read(directory / f"{STUDY.name}.jsonl").items():
        if key.draws == draws and outcome.refusal is None:
            ranks[key.setting, key.method].append(outcome.record["h"])
    if not ranks:
        raise ValueError(f"{directory} has no fits of the validity study at --draws {draws}.")

    figure = Figure((7.5, 5), layout="constrained")
    axes = figure.subplots(2, 2, sharex=True, sharey="row")
    for ax, setting in zip(axes.flat, map(label, STUDY.settings), strict=True):
        for index, (row, style) in enumerate(zip(STUDY.rows, ["-", "--", ":", "-."], strict=True)):
            if h := ranks[setting, row]:
                density, _ = np.histogram(h, BINS, density=True)
                centres = (BINS[1:] + BINS[:-1]) / 2
                ax.plot(centres, density, f"C{index}", linestyle=style, marker=".", label=row)
        ax.axhline(1, color="0.6", linewidth=0.8, zorder=0)
        ax.set(title=setting, xlabel="H", ylabel="density", xlim=(0, 1))
        ax.label_outer()
    for ax in axes[:, 0]:
        ax.set_ylim(bottom=0)
    axes[0, 0].legend(frameon=False, loc="lower center", ncols=2)
    return figure


def main(arguments: Sequence[str] | None = None) -> None:
    """Write ``validity.png`` beside the saved fits."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, required=True, metavar="DIR", help="the saved fits")
    parser.add_argument("--draws", type=count, default=1000, help="as when they were run")
    options = parser.parse_args(arguments)
    density_plot(options.output, options.draws).savefig(options.output / "validity.png", dpi=90)


if __name__ == "__main__":
    main()
