"""One side of a formula, and the design matrix that formulaic makes of it."""

import re
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_lossbayes._checks import listing
from pymc_lossbayes._compat import formula_variables
from pymc_lossbayes.causal.columns import Columns
from pymc_lossbayes.causal.design import Design

INTERCEPT = "Intercept"


class Flags(pd.Series):
    """Numbers that are all 0 or 1, which take the logical operators too.

    Booleans would not do: their sum is their "or".
    """

    @staticmethod
    def suit(values: pd.Series) -> bool:
        """Whether a column holds such numbers."""
        return values.dtype == np.float64 and bool(((values == 0) | (values == 1)).all())

    def __and__(self, other: Any) -> "Flags":
        return self._combined(np.logical_and, other)

    def __or__(self, other: Any) -> "Flags":
        return self._combined(np.logical_or, other)

    def __xor__(self, other: Any) -> "Flags":
        return self._combined(np.logical_xor, other)

    def __invert__(self) -> "Flags":
        return Flags(1 - self)

    __rand__ = __and__
    __ror__ = __or__
    __rxor__ = __xor__

    def _combined(self, operation: np.ufunc, other: Any) -> "Flags":
        if not np.isin(other, (0, 1)).all():
            raise TypeError("&, | and ^ need True and False. Put each comparison in parentheses.")
        return Flags(operation(self.to_numpy(), np.asarray(other)), dtype=np.float64)


class Terms:
    """A parsed formula, tied to the columns of a frame.

    Attributes
    ----------
    columns : dict
        For each name in it, the frame's spelling of that column.
    categories : set of str
        The columns that it wraps in ``C()``.
    bare : list of str
        The columns that are factors as they stand, outside any expression.
    """

    def __init__(self, formula: Any, where: str, frame: Columns) -> None:
        self._formula, self._where = formula, where
        self.columns: dict[str, str] = {}
        self.categories: set[str] = set()
        self.bare: list[str] = []
        self.factors = list(dict.fromkeys(x for term in formula for x in term.factors))
        for factor in self.factors:
            found = {name: frame.require(name, where) for name in _names_in(factor, frame)}
            self.columns |= found
            if factor.eval_method.value == "lookup":
                self.bare += found.values()
            if factor.eval_method.value == "python" and factor.expr.startswith("C("):
                self.categories.update(found.values())

    @classmethod
    def of_columns(cls, names: Sequence[Any], where: str, frame: Columns) -> "Terms":
        """An intercept and some columns. Their names never pass through the parser."""
        from formulaic import SimpleFormula
        from formulaic.parser.types import Factor, Term

        columns = list(dict.fromkeys(frame.require(name, where) for name in names))
        refuse_column_named_one(columns, where)
        factors = [Factor("1", eval_method="literal")]
        factors += [Factor(name, eval_method="lookup") for name in columns]
        return cls(SimpleFormula([Term([factor]) for factor in factors]), where, frame)

    def levels(self, values: dict[str, pd.Series]) -> dict[str, pd.Series]:
        """The columns that it takes as categories."""
        declared = [x for x in self.bare if isinstance(values[x].dtype, pd.CategoricalDtype)]
        return {name: values[name] for name in [*declared, *sorted(self.categories)]}

    def design(
        self, values: dict[str, pd.Series], typed: dict[str, pd.Series], positions: NDArray
    ) -> Design:
        """The matrix on some rows, whose `positions` in the frame serve the messages.

        `typed` has the flags and the times, for expressions that numbers and levels do not serve.
        """
        if len(self.factors) == 1:  # formulaic would take a millisecond over the intercept.
            return Design(np.ones((len(positions), 1)), [INTERCEPT])
        data = {name: values[column] for name, column in self.columns.items()}
        try:
            design, undefined = self._compute(self._formula, data, len(positions))
        except ValueError:
            # A time that is a factor by itself must stay a category.
            data |= {
                name: typed[column]
                for name, column in self.columns.items()
                if column in typed and (column not in self.bare or isinstance(typed[column], Flags))
            }
            design, undefined = self._compute(self._formula, data, len(positions))
        if undefined:
            self._find_undefined(data, positions)
        if (infinite := ~np.isfinite(design.matrix)).any():
            first = infinite.any(axis=0).argmax()
            self._refuse_rows(design.labels[first], positions[infinite[:, first]])
        return design

    def _compute(
        self, formula: Any, data: dict[str, pd.Series], n_rows: int
    ) -> tuple[Design, list[int]]:
        """The design, and the rows that it lacks because some factor is undefined in them."""
        from formulaic.errors import FormulaicError

        # A frame would turn flags into plain numbers.
        flags = {name: x for name, x in data.items() if isinstance(x, Flags)}
        others = {name: x for name, x in data.items() if name not in flags}
        frame = pd.DataFrame(others, index=pd.RangeIndex(n_rows))
        # Told to ignore such rows, formulaic would give an undefined category the first level.
        undefined: set[int] = set()
        try:
            with np.errstate(all="ignore"):
                found = formula.get_model_matrix(
                    frame, context=flags, output="numpy", na_action="drop", drop_rows=undefined
                )
            matrix = np.array(found, np.float64)
        except (FormulaicError, TypeError, ValueError) as error:
            has_times = any(column.dtype.kind in "mM" for column in data.values())
            hint = " A time needs a unit, as in I((end - start).dt.days)." if has_times else ""
            raise ValueError(
                f"{self._where} cannot be computed. Each term must give a number for each row, or "
                f"a category inside C().{hint} The cause: {error}"
            ) from error
        labels = [INTERCEPT, *map(_label, found.model_spec.column_names[1:])]
        return Design(matrix, labels), sorted(undefined)

    def _find_undefined(self, data: dict[str, pd.Series], positions: NDArray) -> None:
        from formulaic import SimpleFormula
        from formulaic.parser.types import Term

        for factor in self.factors:
            if rows := self._compute(SimpleFormula([Term([factor])]), data, len(positions))[1]:
                self._refuse_rows(factor.expr, positions[rows])

    def _refuse_rows(self, label: str, positions: NDArray) -> NoReturn:
        raise ValueError(
            f"{self._where} has {label!r}, which is infinite or undefined at the row positions "
            f"{listing(positions)}. Change it, or drop those rows."
        )


def refuse_column_named_one(names: Sequence[str], where: str) -> None:
    """formulaic tells factors apart by their text, so it would merge that with the intercept."""
    if "1" in names:
        raise ValueError(
            f"{where} uses the column '1', which cannot be told from the intercept. Rename it."
        )


def _names_in(factor: Any, frame: Columns) -> list[str]:
    if factor.eval_method.value == "python":
        return _names_in_code(factor.expr, frame)
    return [factor.expr] if factor.eval_method.value == "lookup" else []


def _names_in_code(code: str, frame: Columns) -> list[str]:
    names = []
    for name in formula_variables(code, lambda name: frame.find(name) is not None):
        # formulaic takes what stands before an attribute for a name, as in (end - start).dt.days.
        is_code = name.startswith("(") and name != code and f"`{name}`" not in code
        names += _names_in_code(name, frame) if is_code else [name]
    return names


def _label(name: str) -> str:
    if name == INTERCEPT:
        return f"`{name}`"
    # Whole numbers were read as floats, which would show in the labels of their levels.
    return re.sub(r"(?<=\d)\.0\]", "]", name)
