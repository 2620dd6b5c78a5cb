"""Run the study, and print its table in Markdown: ``python -m benchmarks.coverage [group ...]``.

Each replicate is saved as it ends, so a run goes on where the last one stopped. Delete the folder
to start again. A group is a module of this package with a list ``CELLS``.
"""

import argparse
import importlib
import logging
import os
from pathlib import Path

GROUPS = (
    "small",
    "skewed",
    "dependent",
    "hierarchical",
    "causal",
    "equations",
    "reporting",
    "statistics",
)


def main() -> None:
    """Run the chosen groups."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="group", help=f"of {', '.join(GROUPS)}")
    parser.add_argument("--cells", default="", help="only the cells whose names hold this text")
    parser.add_argument("--replicates", type=int, help="in place of each cell's own number")
    parser.add_argument("--folder", type=Path, default=Path("build/coverage"))
    options = parser.parse_args()
    if unknown := set(options.groups) - set(GROUPS):
        parser.error(f"unknown group {', '.join(unknown)}")
    # One thread for every library, set before any of them is imported.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"
    from benchmarks.coverage.study import HEADER, complete

    logging.getLogger("pymc").setLevel(logging.ERROR)
    options.folder.mkdir(parents=True, exist_ok=True)
    print(HEADER)
    for group in options.groups or GROUPS:
        for cell in importlib.import_module(f"benchmarks.coverage.{group}").CELLS:
            if options.cells in cell.name:
                print(*complete(cell, options.folder, options.replicates), sep="\n", flush=True)


if __name__ == "__main__":
    main()
