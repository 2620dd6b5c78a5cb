"""Where a formula is pieced together, and a smooth formula close to it."""

from functools import lru_cache

from pymc_lossbayes.elementwise.calculus import interior
from pymc_lossbayes.elementwise.expression import (
    MINUS_ONE,
    ONE,
    ZERO,
    Expression,
    Level,
    Unsupported,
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


def joints(formula: Expression) -> list[Expression]:
    """The distinct quantities at whose zeros the formula changes from one piece to another."""
    gaps = map(_gap, nodes([interior(formula)], Level.FREE))
    return [gap for gap in dict.fromkeys(gaps) if gap is not None and gap.level == Level.FREE]


@lru_cache(maxsize=256)
def smoothed(formula: Expression) -> Expression:
    """The formula with each joint rounded off, over the width ``leaf("width", k, Level.DRAW)``.

    k counts the joints. |c| becomes √(c² + width²), and a step becomes a blend of the whole
    formula's two sides, which for a kink comes to the same.
    """
    inner = interior(formula)
    widths = {gap: leaf("width", k, Level.DRAW) for k, gap in enumerate(joints(formula))}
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
        if node.name == "Abs":
            new[node] = size
        elif node.name in ("Maximum", "Minimum"):
            new[node] = (
                arguments[0] + arguments[1] + (size if node.name == "Maximum" else -size)
            ) / 2
        else:
            side = leaf("side", width.detail, Level.FREE)
            steps[side] = (gap / (size + width) + 1) / 2
            new[node] = side * 2 + MINUS_ONE if node.name == "Sign" else side
    if len(steps) > MAX_STEPS:
        raise Unsupported(f"more than {MAX_STEPS} switches")
    result = new.get(inner, inner)
    for side, share in reversed(steps.items()):
        low, high = substitute(result, {side: ZERO}), substitute(result, {side: ONE})
        result = low + share * (high - low)
    return result
