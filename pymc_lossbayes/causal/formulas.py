"""Formulas, and the design matrices that formulaic makes of them."""

import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_lossbayes._checks import listing
from pymc_lossbayes.causal.columns import Columns

INTERCEPT = "Intercept"


class Design(NamedTuple):
    """A matrix with a row for each unit, and the names of its columns."""

    matrix: NDArray
    labels: list[str]

    def take(self, kept: NDArray) -> "Design":
        """The columns in which a mask holds."""
        return Design(self.matrix[:, kept], [self.labels[at] for at in np.flatnonzero(kept)])

    def beside(self, other: "Design") -> "Design":
        """With the columns of another design that it does not have yet."""
        other = other.take(~np.isin(other.labels, self.labels))
        return Design(np.hstack([self.matrix, other.matrix]), self.labels + other.labels)


class Terms:
    """One side of a formula.

    Attributes
    ----------
    columns : dict
        For each name in it, the frame's spelling of that column.
    categories : set of str
        The columns that it wraps in ``C()``.
    """

    def __init__(self, formula: Any, where: str, frame: Columns) -> None:
        from formulaic.transforms import TRANSFORMS
        from formulaic.utils.variables import get_required_variables

        self._formula, self._where = formula, where
        self.columns: dict[str, str] = {}
        self.categories: set[str] = set()
        self.factors = list(dict.fromkeys(x for term in formula for x in term.factors))
        for factor in self.factors:
            names = [factor.expr] if factor.eval_method.value == "lookup" else []
            if factor.eval_method.value == "python":
                for item in get_required_variables(factor.expr):
                    name = str(item if frame.find(item) else item.root)
                    is_value = "value" in item.roles or name != item
                    if is_value and (frame.find(name) or name not in TRANSFORMS):
                        names.append(name)
            found = {name: frame.require(name, where) for name in names}
            self.columns |= found
            self.categories |= set(found.values()) if factor.expr.startswith("C(") else set()

    @classmethod
    def of_columns(cls, names: Sequence[Any], where: str, frame: Columns) -> "Terms":
        """An intercept and some columns. Their names never pass through the parser."""
        from formulaic import SimpleFormula
        from formulaic.parser.types import Factor, Term

        factors = [Factor("1", eval_method="literal")]
        for name in dict.fromkeys(frame.require(name, where) for name in names):
            factors.append(Factor(name, eval_method="lookup"))
        return cls(SimpleFormula([Term([factor]) for factor in factors]), where, frame)

    def design(self, values: dict[str, pd.Series], positions: NDArray) -> Design:
        """The matrix on some rows, whose `positions` in the frame serve the messages."""
        from formulaic.errors import FormulaicError

        if len(self.factors) == 1:  # formulaic would take a millisecond over the intercept.
            return Design(np.ones((len(positions), 1)), [INTERCEPT])
        own = {name: values[column] for name, column in self.columns.items()}
        data = pd.DataFrame(own, index=pd.RangeIndex(len(positions)))
        try:
            with np.errstate(all="ignore"):
                found = self._formula.get_model_matrix(
                    data, context={}, output="numpy", na_action="ignore"
                )
        except FormulaicError as error:
            raise ValueError(f"{self._where} cannot be computed: {error}") from error
        # Whole numbers were read as floats, which would show in the labels of their levels.
        labels = [re.sub(r"(?<=\d)\.0\]", "]", name) for name in found.model_spec.column_names]
        matrix = np.array(found, np.float64)
        if (broken := ~np.isfinite(matrix)).any():
            first = broken.any(axis=0).argmax()
            raise ValueError(
                f"{self._where} has {labels[first]!r}, which is infinite or undefined at the row "
                f"positions {listing(positions[broken[:, first]])}. Change it, or drop those rows."
            )
        return Design(matrix, labels)


def split_formula(text: Any, where: str, example: str, frame: Columns) -> tuple[Terms, str]:
    """The left side of a formula, and the text of its right side."""
    # Text in backticks is a name, whatever it holds.
    masked = re.sub(r"`[^`]*`", lambda x: "_" * len(x[0]), text) if isinstance(text, str) else ""
    if masked.count("~") != 1 or not all(side.strip() for side in masked.split("~")):
        raise ValueError(f"{where} must be a formula such as {example!r}; got {text!r}.")
    left, right = text[: masked.index("~")].strip(), text[masked.index("~") + 1 :]
    if frame.find(left):
        return Terms.of_columns([left], where, frame), right
    return right_side(left, where, frame), right


def right_side(text: str, where: str, frame: Columns, taken: Collection[str] = ()) -> Terms:
    """Terms with an intercept. A dot stands for all columns but those `taken`."""
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    others = [name for name in frame.names if name not in taken]
    try:
        formula = Formula(text, _context={"__formulaic_variables_available__": others})
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(
            f"{where} is not a valid formula. Put names with spaces or signs in `backticks`. "
            f"The cause: {error}"
        ) from error
    if not isinstance(formula, SimpleFormula):
        raise ValueError(f"{where} has several parts, {text.strip()!r}. Join its terms with +.")
    if "1" not in map(str, formula):
        raise ValueError(f"{where} removes the intercept, which the method needs. Leave it in.")
    return Terms(formula, where, frame)
