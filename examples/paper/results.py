"""The file of finished fits: one line of JSON for each (setting, method, replicate)."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import NamedTuple

from .study import Trial, label


class Key(NamedTuple):
    """All that a fit depends on. Fits with different keys never stand in for each other."""

    setting: str
    method: str
    replicate: int
    draws: int | None
    authors_code: bool

    @classmethod
    def of(cls, trial: Trial, method: str) -> "Key":
        """The key of the row `method` on `trial`."""
        draws = trial.draws if trial.study.rows[method].uses_draws else None
        return cls(label(trial.setting), method, trial.replicate, draws, trial.authors_code)


@dataclass(frozen=True)
class Outcome:
    """A fit's numbers or its refusal, with its warnings and its CPU time."""

    record: dict[str, float]
    refusal: str | None
    warnings: list[str]
    seconds: float


def append(path: Path, key: Key, outcome: Outcome) -> None:
    """Add one fit, in a single write so that several processes can share the file."""
    line = json.dumps({"key": key._asdict(), "outcome": asdict(outcome)})
    with path.open("ab", buffering=0) as file:
        # The newline comes first, to close a line that a killed run left unfinished.
        file.write(f"\n{line}".encode())


def read(path: Path) -> dict[Key, Outcome]:
    """Every finished fit. An unfinished line counts as a fit that is still to be run."""
    outcomes = {}
    for line in path.read_text().splitlines() if path.exists() else []:
        try:
            entry = json.loads(line)
        except json.JSONDecodeError:
            continue
        outcomes[Key(**entry["key"])] = Outcome(**entry["outcome"])
    return outcomes
