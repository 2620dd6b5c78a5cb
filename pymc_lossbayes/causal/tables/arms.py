"""Which rows are treated."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_lossbayes._checks import listing

# Labels that leave no doubt, in lower case. The other arm of a comparator may have any label.
_TREATED = {"1", "y", "t", "yes", "treated", "treatment", "exposed", "ja", "oui", "si", "sí", "sim"}
_UNTREATED = {"0", "-1", "n", "f", "no", "unexposed", "nein", "nee", "non", "não"}
_COMPARATORS = {"control", "placebo", "untreated"}
# As spreadsheets write True and False.
_TRUTH = dict.fromkeys(["true", "wahr", "vrai", "verdadero", "vero"], "1")
_TRUTH |= dict.fromkeys(["false", "falsch", "faux", "falso"], "0")


def code_arms(name: str, values: pd.Series, treated: Any) -> tuple[NDArray, Any]:
    """The treatment as 0 and 1, and the treated level as the column has it."""
    codes, spellings = pd.factorize(values.astype(object))
    keys = np.array([_key(value) for value in spellings])[codes]
    arms, first, counts = np.unique(keys, return_index=True, return_counts=True)
    levels = {arm: _shown(values.iloc[at]) for arm, at in zip(arms, first, strict=True)}
    found = listing(
        f"{level!r} ({size:,} {'row' if size == 1 else 'rows'})"
        for level, size in zip(levels.values(), counts, strict=True)
    )
    if len(arms) == 1:
        raise ValueError(
            f"The treatment {name!r} has one arm only: {found}. An effect needs treated and "
            "untreated rows."
        )
    if len(arms) > 2:
        raise ValueError(
            f"The treatment {name!r} has {len(arms):,} levels, and must have two arms: {found}. "
            "Recode it, or keep the rows of two arms."
        )
    arm = _usual_arm(*arms) if treated is None else _key(treated)
    if arm not in levels:
        cause = (
            "does not say which arm is treated" if treated is None else f"has no level {treated!r}"
        )
        choices = " or ".join(f"treated={level!r}" for level in levels.values())
        raise ValueError(f"The treatment {name!r} {cause}: it holds {found}. Pass {choices}.")
    return (keys == arm).astype(np.float64), levels[arm]


def _usual_arm(first: str, second: str) -> str | None:
    for low, high in ((first, second), (second, first)):
        if (low in _UNTREATED and high in _TREATED) or (low, high) == ("1", "2"):
            return high
        if low in _COMPARATORS and high not in _COMPARATORS | _UNTREATED:
            return high
    return None


def _key(value: Any) -> str:
    """The same for all spellings of a level: 1, 1.0, True and "1"; or "No " and "no"."""
    text = str(value).strip().casefold()
    try:
        return repr(float(text) + 0.0).removesuffix(".0")
    except ValueError:
        return _TRUTH.get(text, text)


def _shown(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    whole = isinstance(value, Real) and not isinstance(value, bool) and float(value).is_integer()
    return int(value) if whole else value
