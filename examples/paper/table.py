"""Our figures beside the paper's, in Markdown."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from .measures import TOLERATED_ERRORS
from .results import Key, Outcome
from .study import Study, Trial, label

# The outcomes of all replicates, by row and setting.
Cells = Mapping[tuple[str, str], list[Outcome]]

MARK = "†"
LEGEND = (
    "Each cell is ours ± its Monte Carlo error, with the paper's figure in brackets. "
    f"{MARK} marks a gap of more than {TOLERATED_ERRORS} Monte Carlo errors, ours and the paper's "
    "combined, beyond the paper's rounding; or two p-values, of which just one rejects at that "
    "level. Refused replicates are counted below, and are in no other figure."
)


def markdown(trials: Sequence[Trial], outcomes: Mapping[Key, Outcome]) -> str:
    """The table of one study, from those of `outcomes` that belong to `trials`."""
    first = trials[0]
    study = first.study
    cells: Cells = defaultdict(list)
    for trial in trials:
        for method in study.rows:
            if (key := Key.of(trial, method)) in outcomes:
                cells[method, key.setting].append(outcomes[key])

    source = "the authors' code" if first.authors_code else "the paper's text"
    account = (
        f"Follows {source}, with {first.draws:,} draws a fit in the rows that take `--draws`. "
        f"The paper has {study.published.replicates:,} replicates."
    )
    measures = dict.fromkeys([*study.measures, *study.published.figures])
    blocks = [_measure_block(study, measure, cells) for measure in measures]
    parts = [f"## {study.title}", f"{account} {LEGEND}", *blocks, _count_block(study, cells)]
    return "\n\n".join(filter(None, [*parts, _problems(cells)]))


def _measure_block(study: Study, measure: str, cells: Cells) -> str:
    lines = [
        [
            f"{method} (quoted from the paper)" if method in study.published.quoted else method,
            *(
                _cell(study, measure, method, column, cells)
                for column in range(len(study.settings))
            ),
        ]
        for method in dict.fromkeys([*study.published.figures.get(measure, {}), *study.rows])
    ]
    return _grid(study, measure, lines)


def _cell(study: Study, measure: str, method: str, column: int, cells: Cells) -> str:
    published = study.published.figure(measure, method, column)
    outcomes = cells.get((method, label(study.settings[column])), [])
    records = [{"seconds": fit.seconds} | fit.record for fit in outcomes if fit.refusal is None]
    ours, off = "–", False
    # One replicate has no Monte Carlo error.
    if len(records) > 1:
        ours, off = study.measures[measure].cell(
            pd.DataFrame(records), published, study.published.replicates
        )
    return ours + (f" [{published}]" if published else "") + (f" {MARK}" if off else "")


def _count_block(study: Study, cells: Cells) -> str:
    def tally(outcomes: list[Outcome]) -> str:
        return f"{len(outcomes)} ({sum(fit.refusal is not None for fit in outcomes)})"

    lines = [
        [method, *(tally(cells.get((method, label(setting)), [])) for setting in study.settings)]
        for method in study.rows
    ]
    return _grid(study, "Replicates (refused)", lines)


def _problems(cells: Cells) -> str:
    refused: dict[str, Counter[str]] = defaultdict(Counter)
    warned: dict[str, Counter[str]] = defaultdict(Counter)
    for (method, _), outcomes in cells.items():
        refused[method].update(fit.refusal for fit in outcomes if fit.refusal)
        warned[method].update(message for fit in outcomes for message in fit.warnings)
    return "\n".join(
        f"- {method}: {counts.total()} {kind}, most often `{counts.most_common(1)[0][0]}`"
        for kind, by_method in [("refused", refused), ("warning(s)", warned)]
        for method, counts in by_method.items()
        if counts
    )


def _grid(study: Study, corner: str, lines: Iterable[list[str]]) -> str:
    header = [corner, *map(label, study.settings)]
    return "\n".join(f"| {' | '.join(line)} |" for line in [header, ["---"] * len(header), *lines])
