"""Write a kernel's loops in LLVM's assembly."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from llvmlite import ir

from pymc_lossbayes.elementwise.lanes import BITS, FUNCTIONS, LANES, REALS, Lanes, where
from pymc_lossbayes.elementwise.program import Tape

#: The entries of the operands in a block of rows. They stay in the L2 cache while draws take turns.
BLOCK = 32_768

_INTEGER, _REAL, _POINTER = ir.IntType(64), ir.DoubleType(), ir.PointerType()


class Structure(NamedTuple):
    """All that a kernel's code depends on: no number, and no count of draws or rows."""

    tape: Tape
    #: Each operand's width, and whether it differs by row. The first one is the weights.
    operands: tuple[tuple[int, bool], ...]
    #: For each input of the tape, its operand, or a design and its coefficients.
    inputs: tuple[tuple[int, ...], ...]
    #: For each output of the tape, the operand that it is summed against.
    against: tuple[int, ...]


def assembly(structure: Structure) -> str:
    """The function ``kernel(layout, draws, rows)``.

    `layout` has the address of each operand and its step from draw to draw, and then the sums'.
    Each sum is a vector, whose lanes the caller adds up.
    """
    return str(_Writer(structure).module)


class _Writer:
    """Loops over blocks of rows, within them over draws, and within those over vectors."""

    def __init__(self, structure: Structure) -> None:
        self.structure, self.module = structure, ir.Module()
        signature = ir.FunctionType(ir.VoidType(), [_POINTER, _INTEGER, _INTEGER])
        function = ir.Function(self.module, signature, "kernel")
        self.builder = builder = ir.IRBuilder(function.append_basic_block())
        self.layout, draws, self.rows = function.args
        columns = sum(width for width, by_row in structure.operands if by_row)
        size = _INTEGER(LANES * (BLOCK // LANES // columns + 1))

        def block(first: ir.Value) -> None:
            last = self._least(builder.add(first, size), self.rows)
            self._loop(_INTEGER(0), draws, _INTEGER(1), lambda draw: self._draw(draw, first, last))

        self._loop(_INTEGER(0), self.rows, size, block)
        builder.ret_void()

    def _draw(self, draw: ir.Value, first: ir.Value, last: ir.Value) -> None:
        """Add one draw's sums over a block of rows to those so far."""
        builder, structure = self.builder, self.structure
        starts = [self._start(at, draw) for at in range(len(structure.operands) + 1)]
        same = {
            at: [self._repeated(self._shift(starts[at], _INTEGER(k))) for k in range(width)]
            for at, (width, by_row) in enumerate(structure.operands)
            if not by_row
        }
        count = sum(structure.operands[at][0] for at in structure.against)
        places = [self._shift(starts[-1], _INTEGER(k * LANES)) for k in range(count)]
        # What is the same in every row, such as log σ, is computed before the loop.
        known = self._run(same, {})

        def vector(row: ir.Value, *totals: ir.Value) -> list[ir.Value]:
            # The last vector starts early to end with the data, and its repeats do not count.
            start = self._least(row, builder.sub(self.rows, _INTEGER(LANES)))
            repeats = self._in_every_lane(builder.sub(row, start), BITS)
            counts = Lanes(builder, builder.icmp_signed(">=", BITS(list(range(LANES))), repeats))
            operands = {
                at: same.get(at) or self._columns(self._shift(starts[at], start), width)
                for at, (width, _) in enumerate(structure.operands)
            }
            slots, (weight,), results = self._run(operands, known), operands[0], []
            for slot, at in zip(structure.tape.outputs, structure.against, strict=True):
                term = where(counts, weight * slots[slot], 0)
                results += [(term, column) for column in operands[at]]
            return [
                term.times_plus(column, Lanes(builder, total)).value
                for (term, column), total in zip(results, totals, strict=True)
            ]

        before = [builder.load(place, typ=REALS, align=8) for place in places]
        after = self._loop(first, last, _INTEGER(LANES), vector, before)
        for place, total in zip(places, after, strict=True):
            builder.store(total, place, align=8)

    def _run(self, operands: dict[int, list[Lanes]], known: dict[int, Lanes]) -> dict[int, Lanes]:
        """The slots of the tape that follow from some of the operands."""
        slots, inputs = dict(known), self.structure.inputs
        for slot, item in enumerate(inputs):
            if slot not in slots and all(at in operands for at in item):
                columns = [operands[at] for at in item]
                slots[slot] = _dot(*columns) if len(item) == 2 else columns[0][0]
        for slot, (name, arguments) in enumerate(self.structure.tape.steps, len(inputs)):
            if slot not in slots and all(at in slots for at in arguments):
                slots[slot] = FUNCTIONS[name](*(slots[at] for at in arguments))
        return slots

    def _loop(
        self,
        start: ir.Value,
        stop: ir.Value,
        step: ir.Value,
        body: Callable[..., Any],
        carried: Sequence[ir.Value] = (),
    ) -> Sequence[ir.Value]:
        """``for index in range(start, stop, step): carried = body(index, *carried)``."""
        builder, entry = self.builder, self.builder.block
        test, inside, end = (builder.append_basic_block() for _ in range(3))
        builder.branch(test)
        builder.position_at_end(test)
        index, *values = state = [builder.phi(item.type) for item in (start, *carried)]
        builder.cbranch(builder.icmp_signed("<", index, stop), inside, end)
        builder.position_at_end(inside)
        updated = body(index, *values) or ()
        following = (builder.add(index, step), *updated)
        for phi, old, new in zip(state, (start, *carried), following, strict=True):
            phi.add_incoming(old, entry)
            phi.add_incoming(new, builder.block)
        builder.branch(test)
        builder.position_at_end(end)
        return values

    def _start(self, operand: int, draw: ir.Value) -> ir.Value:
        """Where one draw of an operand begins."""
        address, step = (self._shift(self.layout, _INTEGER(2 * operand + k)) for k in range(2))
        offset = self.builder.mul(draw, self.builder.load(step, typ=_INTEGER))
        return self._shift(self.builder.load(address, typ=_POINTER), offset)

    def _columns(self, start: ir.Value, width: int) -> list[Lanes]:
        """A vector from each column of an operand."""
        offsets = (self.builder.mul(self.rows, _INTEGER(k)) for k in range(width))
        loads = (self.builder.load(self._shift(start, x), typ=REALS, align=8) for x in offsets)
        return [Lanes(self.builder, load) for load in loads]

    def _repeated(self, address: ir.Value) -> Lanes:
        number = self.builder.load(address, typ=_REAL)
        return Lanes(self.builder, self._in_every_lane(number, REALS))

    def _in_every_lane(self, value: ir.Value, kind: ir.VectorType) -> ir.Value:
        one = self.builder.insert_element(kind(None), value, _INTEGER(0))
        return self.builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), LANES)(None))

    def _shift(self, address: ir.Value, entries: ir.Value) -> ir.Value:
        return self.builder.gep(address, [entries], source_etype=_REAL)

    def _least(self, left: ir.Value, right: ir.Value) -> ir.Value:
        return self.builder.select(self.builder.icmp_signed("<", left, right), left, right)


def _dot(columns: list[Lanes], coefficients: list[Lanes]) -> Lanes:
    """A predictor. Long sums go in halves, which need not wait for each other."""
    if (half := len(columns) // 2) > 2:
        return _dot(columns[:half], coefficients[:half]) + _dot(columns[half:], coefficients[half:])
    total = columns[0] * coefficients[0]
    for column, coefficient in zip(columns[1:], coefficients[1:], strict=True):
        total = column.times_plus(coefficient, total)
    return total
