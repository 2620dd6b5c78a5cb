"""The command line that every study's script shares."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from . import results
from .runner import run
from .study import Study, Trial
from .table import markdown


def main(study: Study, arguments: Sequence[str] | None = None) -> None:
    """Run the fits of `study` that are not yet saved, and print its table."""
    options = _parser(study).parse_args(arguments)
    # Replicate by replicate, so that an interrupted run has as many at every setting.
    trials = [
        Trial(study, setting, replicate, options.draws, options.authors_code)
        for replicate in range(options.replicates)
        for setting in study.settings
    ]
    path = options.output / f"{study.name}.jsonl"
    if not options.table_only:
        run(trials, list(dict.fromkeys(options.methods)), path, cores=options.cores)
    print(markdown(trials, results.read(path)))


def _parser(study: Study) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=study.title, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    add = parser.add_argument
    add("--replicates", type=count, default=study.published.replicates, help="data sets a setting")
    add("--cores", type=count, default=1, help="worker processes, of one thread each")
    add("--draws", type=count, default=1000, help="posterior draws a fit")
    add(
        "--methods",
        nargs="+",
        choices=list(study.rows),
        default=list(study.rows),
        metavar="ROW",
        help="the rows to run; the table shows every row that has saved fits",
    )
    add("--output", type=Path, required=True, metavar="DIR", help="where fits are saved")
    add("--table-only", action="store_true", help="print the saved fits, and run none")
    parser.set_defaults(authors_code=False)
    if study.simulate_as_authors:
        add("--authors-code", action="store_true", help="follow the authors' code, not their text")
    return parser


def count(text: str) -> int:
    """Read a positive whole number."""
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, not {text}")
    return int(text)
