"""What a study is made of: settings, a generator of data, rows, and the paper's figures."""

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .measures import Measure, Record
from .published import Published

Setting = Mapping[str, Any]


@dataclass(frozen=True)
class Row:
    """One method in a study's table.

    Parameters
    ----------
    fit : callable
        Takes a `Trial` and returns the numbers that the study's measures read. It refuses a
        replicate by raising ValueError.
    uses_draws : bool
        False if ``--draws`` has no bearing on the result, which then serves at any ``--draws``.
    only : mapping
        Limits the row to the settings with these values, such as ``{"n": 20}``.
    """

    fit: Callable[["Trial"], Record]
    uses_draws: bool = True
    only: Setting = field(default_factory=dict)

    def applies_to(self, setting: Setting) -> bool:
        """Whether the table has a cell for this row at `setting`."""
        return self.only.items() <= setting.items()


@dataclass(frozen=True)
class Study:
    """One of the paper's tables, and how to fill it.

    Parameters
    ----------
    name : str
        Names the file of results, and seeds the data.
    title : str
        Heads the table.
    settings : sequence of mapping
        The columns of the table, in the order of `published`.
    simulate : callable
        ``simulate(rng, **setting)`` returns one replicate's data.
    rows : mapping of str to Row
        A row stands beside the published one of the same name.
    measures : mapping of str to Measure
        The blocks of the table, named as in `published`.
    published : Published
        The paper's figures.
    simulate_as_authors : callable, optional
        Replaces `simulate` under ``--authors-code``, which only a study that has it offers.
    """

    name: str
    title: str
    settings: Sequence[Setting]
    simulate: Callable[..., pd.DataFrame]
    rows: Mapping[str, Row]
    measures: Mapping[str, Measure]
    published: Published
    simulate_as_authors: Callable[..., pd.DataFrame] | None = None


@dataclass(frozen=True, eq=False)
class Trial:
    """One replicate at one setting: all that a row is given."""

    study: Study
    setting: Setting
    replicate: int
    draws: int
    authors_code: bool = False

    @property
    def data(self) -> pd.DataFrame:
        """The replicate's data, made afresh so that no row can alter another's."""
        simulate = self.study.simulate_as_authors if self.authors_code else self.study.simulate
        if simulate is None:
            raise TypeError(f"The study {self.study.name!r} has no authors' variant.")
        return simulate(np.random.default_rng(self._entropy("data")), **self.setting)

    @property
    def seed(self) -> int:
        """A seed for the method, independent of the data's and the same for every row."""
        # The compiled samplers take a signed 32-bit integer.
        return self._entropy("method") % 2**31

    @property
    def sampler_options(self) -> dict[str, Any]:
        """For the package's samplers: one quiet chain, in this process."""
        quiet = {"chains": 1, "cores": 1, "progressbar": False}
        return quiet | {"draws": self.draws, "random_seed": self.seed}

    def _entropy(self, purpose: str) -> int:
        identity = [self.study.name, dict(self.setting), self.replicate, purpose]
        digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).digest()
        return int.from_bytes(digest)


def label(setting: Setting) -> str:
    """Name a setting, in the table and in the file of results."""
    return ", ".join(f"{name}={value}" for name, value in sorted(setting.items()))
