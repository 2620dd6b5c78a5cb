"""Choose what to draw, and find axes to draw it on."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from pymc_lossbayes._messages import warn

VarNames: TypeAlias = str | Sequence[str] | None
FigSize: TypeAlias = tuple[float, float] | None

_MOST_ELEMENTS = 24


def distinct(labels: Iterable[str]) -> list[str]:
    """Labels with a number after each repeat, as coordinates need not be unique."""
    seen: Counter[str] = Counter()
    numbered = []
    for label in labels:
        seen[label] += 1
        numbered.append(label if seen[label] == 1 else f"{label} ({seen[label]})")
    return numbered


def select(labels: Iterable[str], var_names: VarNames) -> list[str]:
    """The labels that ``var_names`` picks: ``"b"`` is all of b, ``"b[0]"`` one, ``"~b"`` none."""
    labels = list(labels)
    names = [var_names] if isinstance(var_names, str) else var_names

    def matching(name: str) -> list[str]:
        found = [label for label in labels if label == name or label.startswith(f"{name}[")]
        if not found:
            known = list(dict.fromkeys(label.partition("[")[0] for label in labels))
            raise ValueError(f"`var_names` has {name!r}, which is not found. Choose from {known}.")
        return found

    if names is not None:
        wanted = [label for name in names if name[:1] != "~" for label in matching(name)]
        unwanted = {label for name in names if name[:1] == "~" for label in matching(name[1:])}
        candidates = wanted or (labels if unwanted else [])
        labels = [label for label in dict.fromkeys(candidates) if label not in unwanted]
    if not labels:
        raise ValueError("`var_names` leaves nothing to plot.")
    if len(labels) > _MOST_ELEMENTS:
        warn(
            f"Only the first {_MOST_ELEMENTS} of {len(labels)} elements are drawn. "
            "Choose others with `var_names`."
        )
    return labels[:_MOST_ELEMENTS]


def panels(count: int, ax: Any, figsize: FigSize, *, columns: int = 3) -> np.ndarray:
    """A flat array of ``count`` axes: the user's, or those of a new figure."""
    if ax is not None:
        if figsize is not None:
            raise ValueError("`ax` and `figsize` do not combine: the axes have a figure already.")
        axes = np.ravel(ax)
        if len(axes) < count:
            raise ValueError(
                f"The plot needs {count} axes, but `ax` has {len(axes)}. "
                "Pass more, or draw less with `var_names`."
            )
        return axes[:count]

    import matplotlib.pyplot as plt

    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows)
    figure = plt.figure(figsize=figsize or (4.6 * columns, 3.3 * rows), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, place + 1) for place in range(count)])
