"""Parse a user's formulas, and catch what formulaic would read as something else."""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import accumulate, pairwise
from typing import Any

from pymc_lossbayes._checks import listing
from pymc_lossbayes._messages import warn
from pymc_lossbayes.causal.columns import Columns
from pymc_lossbayes.causal.terms import Terms, refuse_column_named_one

#: The kind and the text of each token of a formula.
Tokens = list[tuple[str, str]]


def split_formula(text: Any, where: str, example: str, frame: Columns) -> tuple[Terms, str]:
    """The left side of a formula, and the text of its right side."""
    # Text in backticks is a name, whatever it holds.
    masked = re.sub(r"`[^`]*`", lambda x: "_" * len(x[0]), text) if isinstance(text, str) else ""
    # Inside a call or braces, a tilde is Python's "not".
    depths = accumulate((sign in "({[") - (sign in ")}]") for sign in masked)
    masked = "".join("_" if depth > 0 else x for x, depth in zip(masked, depths, strict=True))
    if masked.count("~") != 1 or not all(side.strip() for side in masked.split("~")):
        raise ValueError(f"{where} must be a formula such as {example!r}; got {text!r}.")
    left, right = text[: masked.index("~")].strip(), text[masked.index("~") + 1 :]
    if frame.find(left):
        return Terms.of_columns([left], where, frame), right
    # "after - before" would be read as the term "after", less a term that is not there.
    if any(kind == "operator" for kind, _ in _tokens(left, where)):
        raise ValueError(
            f"{where} has several terms on its left, {left!r}. Put a name with signs in "
            "`backticks`, and an outcome's arithmetic inside I(), as in 'I(after - before) ~ x'."
        )
    return read_terms(left, where, frame), right


def read_terms(text: str, where: str, frame: Columns, taken: Collection[str] = ()) -> Terms:
    """One side of a formula, with an intercept. A dot stands for all columns but those `taken`."""
    from formulaic import Formula, SimpleFormula

    tokens = _tokens(text, where)
    _warn_of_powers(tokens, where)
    dot = _dot_columns(tokens, where, frame, taken) if ("operator", ".") in tokens else []
    refuse_column_named_one([*dot, *(name for kind, name in tokens if kind == "name")], where)
    with _explaining_syntax(where):
        formula = Formula(text, _context={"__formulaic_variables_available__": dot})
    if not isinstance(formula, SimpleFormula):
        raise ValueError(f"{where} has several parts, {text.strip()!r}. Join its terms with +.")
    if "1" not in map(str, formula):
        raise ValueError(f"{where} removes the intercept, which the method needs. Leave it in.")
    return Terms(formula, where, frame)


def _tokens(text: str, where: str) -> Tokens:
    from formulaic.parser import DefaultFormulaParser

    with _explaining_syntax(where):
        tokens: Any = DefaultFormulaParser(include_intercept=False).get_tokens(text)
        return [(token.kind.value, token.token) for token in tokens]


def _dot_columns(tokens: Tokens, where: str, frame: Columns, taken: Collection[str]) -> list[str]:
    """What a dot stands for, spelled as in the formula, so that ``. - x`` removes x or fails."""
    if frame.unnamed:
        raise ValueError(
            f"{where} has a dot for all other columns, but the names of some are not strings: "
            f"{listing(map(repr, frame.unnamed))}. Pass data.rename(columns=str), or drop them."
        )
    respelled = [name for kind, name in tokens if kind == "name" and name not in frame.names]
    spellings = {frame.require(name, where): name for name in respelled}
    return [spellings.get(name, name) for name in frame.names if name not in taken]


def _warn_of_powers(tokens: Tokens, where: str) -> None:
    for (kind, base), following in pairwise(tokens):
        if kind in ("name", "python") and following in [("operator", "**"), ("operator", "^")]:
            warn(
                f"{where} has {following[1]} after {base!r}, which crosses it with itself and adds "
                "no term. Put a power inside I(), as in I(x**2)."
            )


@contextmanager
def _explaining_syntax(where: str) -> Iterator[None]:
    from formulaic.errors import FormulaicError

    try:
        yield
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(
            f"{where} is not a valid formula. Put names with spaces or signs in `backticks`. "
            f"The cause: {error}"
        ) from error
