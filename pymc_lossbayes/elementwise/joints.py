"""Where a formula is pieced together, and a smooth formula close to it."""

from functools import lru_cache

from pymc_lossbayes.elementwise.calculus import interior, is_guard
from pymc_lossbayes.elementwise.expression import (
    MINUS_ONE,
    ONE,
    ZERO,
    Expression,
    Level,
    Unsupported,
    add,
    call,
    leaf,
    nodes,
    substitute,
)

#: Blending doubles a formula for each step in it.
MAX_STEPS = 4


def _gap(node: Expression) -> Expression | None:
    """The quantity whose sign selects the piece, if the node is a joint."""
    if node.name in ("Abs", "Sign"):
        return node.arguments[0]
    if node.name in ("Maximum", "Minimum", "LT", "LE"):
        return node.arguments[1] - node.arguments[0]
    return None


def _read_by_guards(root: Expression) -> set[Expression]:
    """The parts of a formula that only its guards read."""
    read, pending = set(), [root]
    while pending:
        if (node := pending.pop()).level == Level.FREE and node not in read:
            read.add(node)
            pending += node.arguments[is_guard(node) :]
    return set(nodes([root], Level.FREE)) - read


def joints(formula: Expression) -> list[Expression]:
    """The distinct quantities at whose zeros the formula changes from one piece to another."""
    inner = interior(formula)
    guarding = _read_by_guards(inner)
    gaps = (_gap(node) for node in nodes([inner], Level.FREE) if node not in guarding)
    return [gap for gap in dict.fromkeys(gaps) if gap is not None and gap.level == Level.FREE]


def has_steps(formula: Expression) -> bool:
    """Whether a formula holds a sign or an inequality, at which it may jump."""
    return any(x.name in ("LT", "LE", "Sign") for x in nodes([interior(formula)], Level.FREE))


def _compared_exactly(root: Expression) -> set[Expression]:
    """The parts whose exact value a test for equality, or a switch, reads."""
    parts = list(nodes([root], Level.FREE))
    pending = [x for node in parts if node.name in ("EQ", "Tie") for x in node.arguments]
    pending += [node.arguments[0] for node in parts if node.name == "Switch"]
    found = set()
    while pending:
        if (node := pending.pop()) not in found and node.name not in ("LT", "LE", "Sign"):
            found.add(node)
            pending += node.arguments
    return found


@lru_cache(maxsize=256)
def smoothed(formula: Expression) -> Expression:
    """The formula with each joint rounded off, over the width ``leaf("width", k, Level.DRAW)``.

    k counts the joints. |c| becomes √(c² + width²), and a step becomes a blend of the whole
    formula's two sides, which for a kink comes to the same.
    """
    inner = interior(formula)
    widths = {gap: leaf("width", k, Level.DRAW) for k, gap in enumerate(joints(formula))}
    exact = _compared_exactly(inner)
    steps: dict[Expression, Expression] = {}
    new: dict[Expression, Expression] = {}
    for node in nodes([inner], Level.FREE):
        if not node.arguments:
            continue
        arguments = [new.get(item, item) for item in node.arguments]
        width = widths.get(_gap(node))  # type: ignore[arg-type]
        if width is None:
            new[node] = node.with_arguments(arguments)
            continue
        gap = arguments[0] if len(arguments) == 1 else arguments[1] - arguments[0]
        size = call("Sqrt", gap * gap + width * width)
        if node.name == "Abs" and node not in exact:
            new[node] = size
        elif node.name in ("Maximum", "Minimum") and node not in exact:
            new[node] = (add(*arguments) + (size if node.name == "Maximum" else -size)) * 0.5
        else:
            side = leaf("side", width.detail, Level.FREE)
            steps[side] = (gap / (size + width) + 1) / 2
            new[node] = _on_side(node.name, side, arguments)
    if len(steps) > MAX_STEPS:
        raise Unsupported(f"more than {MAX_STEPS} switches")
    result = new.get(inner, inner)
    for side, share in reversed(steps.items()):
        low, high = substitute(result, {side: ZERO}), substitute(result, {side: ONE})
        result = low + share * (high - low)
    return result


def _on_side(name: str, side: Expression, arguments: list[Expression]) -> Expression:
    """A joint's value, where `side` is 1 if its gap is positive, and else 0."""
    sign = side * 2 + MINUS_ONE
    if name in ("Maximum", "Minimum"):
        return call("Switch", side, *(arguments if name == "Minimum" else arguments[::-1]))
    return {"Sign": sign, "Abs": sign * arguments[0]}.get(name, side)
