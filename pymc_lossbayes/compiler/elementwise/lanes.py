"""Arithmetic that emits LLVM's vector instructions, and the array functions written in it.

LLVM would call the C library's exp and log for one entry at a time. As polynomials they run on a
whole vector at once, and are accurate to a few units in the last place.
"""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir

#: The number of entries (lanes) in a vector. LLVM splits it among the processor's registers.
LANES = 8
REALS = ir.VectorType(ir.DoubleType(), LANES)
BITS = ir.VectorType(ir.IntType(64), LANES)

# log 2 in two parts. The first has so few digits that its integer multiples are exact.
_LOG2_HIGH = 0.693359375
_LOG2_LOW = -2.1219444005469057e-4

Operand: TypeAlias = "Lanes | float"


def _emitting(instruction: str, *leading: str) -> Callable[["Lanes", Operand], "Lanes"]:
    def method(self: "Lanes", other: Operand) -> "Lanes":
        return self.emit(instruction, *leading, self.value, self.like(other).value)

    return method


@dataclass(frozen=True, eq=False)
class Lanes:
    """A vector of float64, or the truth values of a comparison, in a function being built."""

    builder: ir.IRBuilder
    value: ir.Value

    __add__ = __radd__ = _emitting("fadd")
    __mul__ = __rmul__ = _emitting("fmul")
    __sub__ = _emitting("fsub")
    __truediv__ = _emitting("fdiv")
    __lt__ = _emitting("fcmp_ordered", "<")
    __le__ = _emitting("fcmp_ordered", "<=")
    __gt__ = _emitting("fcmp_ordered", ">")
    equals = _emitting("fcmp_ordered", "==")
    differs = _emitting("fcmp_unordered", "!=")

    def __rtruediv__(self, other: float) -> "Lanes":
        return self.like(other) / self

    def __neg__(self) -> "Lanes":
        return self.emit("fneg", self.value)

    def __abs__(self) -> "Lanes":
        return self.intrinsic("fabs")

    def like(self, other: Operand) -> "Lanes":
        """Broadcast a number to every lane. A vector is returned unchanged."""
        return other if isinstance(other, Lanes) else Lanes(self.builder, REALS(float(other)))

    def emit(self, instruction: str, *arguments: Any) -> "Lanes":
        """Emit one of the builder's instructions, and return its result."""
        return Lanes(self.builder, getattr(self.builder, instruction)(*arguments))

    def intrinsic(self, name: str, *others: Operand) -> "Lanes":
        """Call an LLVM intrinsic on this vector and any other operands."""
        arguments = [self.value, *(self.like(other).value for other in others)]
        signature = ir.FunctionType(REALS, [REALS] * len(arguments))
        function = self.builder.module.declare_intrinsic(f"llvm.{name}.v{LANES}f64", fnty=signature)
        return self.emit("call", function, arguments)

    def times_plus(self, factor: Operand, summand: Operand) -> "Lanes":
        """Return ``self * factor + summand``, in one instruction if the processor supports it."""
        return self.intrinsic("fmuladd", factor, summand)


def where(condition: Lanes, yes: Operand, no: Operand) -> Lanes:
    """Select `yes` or `no` in each lane, like ``numpy.where``."""
    return condition.emit("select", condition.value, *(condition.like(x).value for x in (yes, no)))


def polynomial(x: Lanes, coefficients: Sequence[float]) -> Lanes:
    """Evaluate a polynomial by Estrin's scheme, which has more parallel steps than Horner's."""
    terms = [x.like(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = [
            high.times_plus(x, low) for low, high in zip(terms[::2], terms[1::2], strict=False)
        ]
        terms = pairs + terms[2 * len(pairs) :]
        x = x * x
    return terms[0]


def _mantissa_and_exponent(x: Lanes) -> tuple[Lanes, Lanes]:
    """Return m in [√½, √2) and k such that x = m · 2ᵏ, for a positive x that is not subnormal."""
    builder = x.builder
    lowest = int(np.sqrt(0.5).view(np.int64))
    bits = builder.bitcast(x.value, BITS)
    k = builder.ashr(builder.sub(bits, BITS(lowest)), BITS(52))
    short = builder.trunc(k, ir.VectorType(ir.IntType(32), LANES))
    mantissa = x.emit("bitcast", builder.sub(bits, builder.shl(k, BITS(52))), REALS)
    return mantissa, x.emit("sitofp", short, REALS)


def _exp(x: Lanes) -> Lanes:
    """Compute eˣ as 2ᵏ eʳ, where x = k log 2 + r. Results below 10⁻³⁰⁷ become 0."""
    builder = x.builder
    capped = where(x > 710, 710, x)
    # Adding 2⁵² rounds to an integer, and the sum's last bits are then the exponent of 2ᵏ⁻¹.
    shift = 2**52 + 1022
    rounded = capped.times_plus(1 / math.log(2), shift)
    power = x.emit("bitcast", builder.shl(builder.bitcast(rounded.value, BITS), BITS(52)), REALS)
    k = rounded - shift
    rest = k.times_plus(-_LOG2_LOW, k.times_plus(-_LOG2_HIGH, capped))
    twice = polynomial(rest, [2 / math.factorial(n) for n in range(1, 13)]).times_plus(rest, 2)
    return where(x < -708, 0, twice * power)


def _log_ratio(s: Lanes, terms: int) -> Lanes:
    """Compute log((1 + s)/(1 − s)) for a small s, by the series of 2 artanh s."""
    series = polynomial(s * s, [2 / (2 * n + 3) for n in range(terms)])
    return series.times_plus(s * s * s, s + s)


def _log(x: Lanes) -> Lanes:
    """Compute log x as k log 2 + log m, where x = m · 2ᵏ."""
    subnormal = x < 2.0**-1022
    m, k = _mantissa_and_exponent(where(subnormal, x * 2.0**54, x))
    k = where(subnormal, k - 54, k)
    result = k.times_plus(_LOG2_HIGH, k.times_plus(_LOG2_LOW, _log_ratio((m - 1) / (m + 1), 9)))
    return where(x > 0, where(x < np.inf, result, x), where(x.equals(0), -np.inf, np.nan))


def _sigmoid(x: Lanes) -> Lanes:
    small = _exp(-abs(x))  # As in the softplus, so that a loss with both computes it once.
    return where(x < 0, small, 1) / (small + 1)


def _softplus(x: Lanes) -> Lanes:
    small = _exp(-abs(x))
    return where(x > 0, x, 0) + _log_ratio(small / (small + 2), 15)


def _log1p(x: Lanes) -> Lanes:
    total = x + 1
    lost = (x - (total - 1)) / total  # The sum's rounding error, times the slope of log.
    return _log(total) + where(abs(lost) < 1, lost, 0)


def _maximum(x: Lanes, y: Lanes) -> Lanes:
    return where(x.differs(x), x, where(x > y, x, y))


def _peak(*values: Lanes) -> Lanes:
    largest = reduce(lambda x, y: where(x > y, x, y), values)
    return where(abs(largest) < np.inf, largest, 0)


#: The ``functions.FUNCTIONS`` that a kernel supports, with the same results at 0, ∞ and NaN.
FUNCTIONS: dict[str, Callable[..., Lanes]] = {
    "Add": lambda *terms: reduce(operator.add, terms),
    "Mul": operator.mul,
    "Sub": operator.sub,
    "Maximum": lambda *values: reduce(_maximum, values),
    "Minimum": lambda *values: -reduce(_maximum, map(operator.neg, values)),
    "TrueDiv": operator.truediv,
    "Reciprocal": lambda x: 1 / x,
    "Sqr": lambda x: x * x,
    "Sqrt": lambda x: x.intrinsic("sqrt"),
    "Exp": _exp,
    "Log": _log,
    "Log1p": _log1p,
    "Abs": abs,
    "Sign": lambda x: where(x < 0, -1, where(x > 0, 1, x)),
    "Sigmoid": _sigmoid,
    "Softplus": _softplus,
    "Peak": _peak,
    "ExpBelow": lambda x, peak: _exp(x - peak),
    "Switch": lambda condition, yes, no: where(condition.differs(0), yes, no),
    "LT": lambda x, y: where(x < y, 1, 0),
    "Seam": lambda x, y: where(x < y, 1, 0),
    "LE": lambda x, y: where(x <= y, 1, 0),
    "EQ": lambda x, y: where(x.equals(y), 1, 0),
    "Tie": lambda x, y: where(x.equals(y), 1, 0),
    "IsNan": lambda x: where(x.differs(x), 1, 0),
    "IsInf": lambda x: where(abs(x).equals(np.inf), 1, 0),
}
