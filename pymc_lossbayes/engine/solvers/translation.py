"""Translate plain loops over arrays from Python to LLVM's assembly.

A kernel may use numbers, arrays indexed by integers, ``if``, ``while``, ``for`` over a ``range``,
``np.empty``, the functions in `_INTRINSICS`, and other such Python functions, which are inlined.
It then means what it does in Python, provided that:

- indices lie within their arrays, and they and the operands of ``//`` and ``%`` are not negative;
- ``and`` and ``or`` join truth values;
- a variable keeps its first type, and one that holds an array is assigned in only one place.
"""

import ast
import builtins
import inspect
import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import count
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from llvmlite import ir

#: The dtype and the number of axes of each argument.
Signature: TypeAlias = tuple[tuple[np.dtype, int], ...]
#: What a kernel returns if an allocation fails.
OUT_OF_MEMORY = -(2**63)

_BOOL, _INTEGER, _REAL, _POINTER = ir.IntType(1), ir.IntType(64), ir.DoubleType(), ir.PointerType()
#: The types of numbers, from the narrowest to the widest.
_TYPES = {np.dtype(bool): _BOOL, np.dtype(np.int64): _INTEGER, np.dtype(float): _REAL}
_INTRINSICS = {abs: "fabs", math.sqrt: "sqrt", math.exp: "exp", math.copysign: "copysign"}
_COMPARISONS = {
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}
_ARITHMETIC = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul"}
_INTEGER_ARITHMETIC = {ast.FloorDiv: "sdiv", ast.Mod: "srem", ast.BitAnd: "and_"}
#: Sums may be reordered, so that they vectorise. Infinities and NaN keep their meaning.
_FLAGS = ("reassoc", "contract")


class _Place(NamedTuple):
    """The memory of a C-contiguous array, or of one number if there is no shape."""

    address: ir.Value
    type: ir.Type
    shape: tuple[ir.Value, ...] = ()


def translate(function: Callable[..., Any], signature: Signature) -> str:
    """The function ``kernel(layout)``, where `layout` has each argument's address and shape."""
    module = ir.Module()
    entry = ir.Function(module, ir.FunctionType(_INTEGER, [_POINTER]), "kernel")
    builder = ir.IRBuilder(entry.append_basic_block())
    layout = (builder.gep(entry.args[0], [_INTEGER(k)], source_etype=_INTEGER) for k in count())
    allocations: list[ir.Value] = []
    out_of_memory = entry.append_basic_block()
    call = _Call(function, builder, allocations, out_of_memory)
    arguments = []
    for dtype, ndim in signature:
        address = builder.load(next(layout), typ=_POINTER)
        shape = tuple(builder.load(next(layout), typ=_INTEGER) for _ in range(ndim))
        arguments.append(call.read(_Place(address, _TYPES[dtype], shape)))
    result = call.widened(call.inline(arguments) or _INTEGER(0), _INTEGER)
    for block, value in ((builder.block, result), (out_of_memory, _INTEGER(OUT_OF_MEMORY))):
        builder.position_at_end(block)
        for allocation in allocations:
            call.free(allocation)
        builder.ret(value)
    return str(module)


class _Call:
    """Writes one call of a Python function. LLVM later moves its variables into registers."""

    def __init__(
        self,
        function: Callable[..., Any],
        builder: ir.IRBuilder,
        allocations: list[ir.Value],
        out_of_memory: ir.Block,
    ) -> None:
        self.function = function
        self.builder = builder
        self.allocations = allocations
        self.out_of_memory = out_of_memory
        self.variables: dict[str, _Place] = {}
        self.results: list[_Place] = []
        #: The blocks to which ``continue`` and ``break`` jump, for each open loop.
        self.loops: list[tuple[ir.Block, ir.Block]] = []
        self.end = builder.append_basic_block()

    def inline(self, arguments: Sequence[Any]) -> Any:
        """Write the function's body, and return its result: None, a number or a tuple."""
        definition: Any = ast.parse(inspect.getsource(self.function)).body[0]
        for parameter, argument in zip(definition.args.args, arguments, strict=True):
            self.assign(ast.Name(parameter.arg), argument)
        self.write(definition.body, self.end)
        self.builder.position_at_end(self.end)
        results = tuple(map(self.read, self.results))
        return results if len(results) > 1 else next(iter(results), None)

    def write(self, statements: list[ast.stmt], following: ir.Block) -> None:
        """Write some statements, and then a jump unless they end in one."""
        for statement in statements:
            self.statement(statement)
        if not self.builder.block.is_terminated:
            self.builder.branch(following)

    def statement(self, node: ast.stmt) -> None:
        builder = self.builder
        match node:
            case ast.Expr(ast.Constant()):  # A docstring.
                pass
            case ast.Expr(value):
                self.value(value)
            case ast.Assign(targets, value):
                result = self.value(value)
                for target in targets:
                    self.assign(target, result)
            case ast.AugAssign(target, op, value):
                self.assign(target, self.arithmetic(op, self.value(target), self.value(value)))
            case ast.If(test, body, orelse):
                yes, no, end = (builder.append_basic_block() for _ in range(3))
                builder.cbranch(self.truth(self.value(test)), yes, no)
                for block, statements in ((yes, body), (no, orelse)):
                    builder.position_at_end(block)
                    self.write(statements, end)
                builder.position_at_end(end)
            case ast.While(test):
                self.loop(node, lambda: self.truth(self.value(test)), lambda: None)
            case ast.For(_, ast.Call(ast.Name("range"), bounds)):
                self.range_loop(node, bounds)
            case ast.Continue() | ast.Break():
                builder.branch(self.loops[-1][isinstance(node, ast.Break)])
            case ast.Return(ast.expr() as value):
                items = value.elts if isinstance(value, ast.Tuple) else [value]
                results = [self.value(item) for item in items]
                self.results = self.results or [self.variable(x.type) for x in results]
                for place, result in zip(self.results, results, strict=True):
                    self.store(place, result)
                builder.branch(self.end)
            case _:
                raise NotImplementedError(f"A kernel cannot hold {ast.unparse(node)!r}.")

    def range_loop(self, node: ast.For, bounds: list[ast.expr]) -> None:
        """Write a loop over a range, whose step must be a literal."""
        step = ast.literal_eval(bounds[2]) if len(bounds) == 3 else 1
        start, stop = [_INTEGER(0), *map(self.value, bounds[:2])][-2:]
        counter = self.variable(_INTEGER)
        self.store(counter, start)

        def goes_on() -> ir.Value:
            return self.builder.icmp_signed("<" if step > 0 else ">", self.read(counter), stop)

        def advance() -> None:
            self.assign(node.target, self.read(counter))
            self.store(counter, self.arithmetic(ast.Add(), self.read(counter), _INTEGER(step)))

        self.loop(node, goes_on, advance)

    def loop(
        self, node: ast.For | ast.While, goes_on: Callable[[], ir.Value], begin: Callable[[], None]
    ) -> None:
        builder = self.builder
        test, body, exhausted, end = (builder.append_basic_block() for _ in range(4))
        builder.branch(test)
        builder.position_at_end(test)
        builder.cbranch(goes_on(), body, exhausted)
        builder.position_at_end(body)
        begin()
        self.loops.append((test, end))
        self.write(node.body, test)
        self.loops.pop()
        builder.position_at_end(exhausted)
        self.write(node.orelse, end)
        builder.position_at_end(end)

    def assign(self, target: ast.expr, value: Any) -> None:
        match target:
            case ast.Tuple(targets):
                for item, part in zip(targets, value, strict=True):
                    self.assign(item, part)
            case ast.Name(name) if isinstance(value, _Place):
                if self.variables.setdefault(name, value) is not value:
                    raise NotImplementedError(f"A kernel can assign the array {name} only once.")
            case ast.Name(name):
                self.variables[name] = self.variables.get(name) or self.variable(value.type)
                self.store(self.variables[name], value)
            case ast.Subscript(array, index):
                self.store(self.element(self.value(array), index), value)
            case _:
                raise NotImplementedError(f"A kernel cannot assign to {ast.unparse(target)!r}.")

    def value(self, node: ast.expr) -> Any:
        """Write an expression, and return a number, an array, a tuple or a Python object."""
        match node:
            case ast.Constant(constant):
                return _constant(constant)
            case ast.Name(name) if name in self.variables:
                return self.read(self.variables[name])
            case ast.Name(name):
                return _constant((vars(builtins) | self.function.__globals__)[name])
            case ast.Attribute(owner, name):
                return _constant(getattr(self.value(owner), name))
            case ast.Tuple(items):
                return tuple(map(self.value, items))
            case ast.Subscript(ast.Attribute(array, "shape"), ast.Constant(axis)):
                return self.value(array).shape[axis]
            case ast.Subscript(array, index):
                return self.read(self.element(self.value(array), index))
            case ast.BinOp(left, op, right):
                return self.arithmetic(op, self.value(left), self.value(right))
            case ast.UnaryOp(ast.USub(), operand):
                return self.arithmetic(ast.Mult(), _INTEGER(-1), self.value(operand))
            case ast.UnaryOp(ast.Not(), operand):
                return self.builder.not_(self.truth(self.value(operand)))
            case ast.Compare(left, ops, others):
                values = [self.value(item) for item in (left, *others)]
                return reduce(self.builder.and_, map(self.compare, ops, values, values[1:]))
            case ast.IfExp(test, yes, no):
                return self.choose(test, yes, no)
            case ast.BoolOp(op, [first, *others]):
                rest = ast.BoolOp(op, others) if len(others) > 1 else others[0]
                if isinstance(op, ast.And):
                    return self.choose(first, rest, ast.Constant(value=False))
                return self.choose(first, ast.Constant(value=True), rest)
            case ast.Call(function, arguments, []):
                return self.call(self.value(function), [self.value(item) for item in arguments])
        raise NotImplementedError(f"A kernel cannot hold {ast.unparse(node)!r}.")

    def choose(self, test: ast.expr, yes: ast.expr, no: ast.expr) -> ir.Value:
        """Write ``yes if test else no``, of which only one side is evaluated."""
        builder = self.builder
        incoming = []
        with builder.if_else(self.truth(self.value(test))) as branches:
            for branch, node in zip(branches, (yes, no), strict=True):
                with branch:
                    incoming.append((self.value(node), builder.block))
        result = builder.phi(incoming[0][0].type)
        for value, block in incoming:
            result.add_incoming(value, block)
        return result

    def call(self, function: Any, arguments: list[Any]) -> Any:
        builder = self.builder
        if function is len:
            return arguments[0].shape[0]
        if function is int:
            return builder.fptosi(self.widened(arguments[0], _REAL), _INTEGER)
        if function is np.empty:
            return self.allocate(*arguments)
        if function in _INTRINSICS:
            reals = [self.widened(argument, _REAL) for argument in arguments]
            return self.external(f"llvm.{_INTRINSICS[function]}.f64", _REAL, *reals)
        return _Call(function, builder, self.allocations, self.out_of_memory).inline(arguments)

    def allocate(self, shape: Any, dtype: Any = float) -> _Place:
        """Write ``np.empty``. Its array lasts until this line runs again, or the kernel ends."""
        builder = self.builder
        shape = shape if isinstance(shape, tuple) else (shape,)
        allocation = self.variable(_POINTER).address
        with builder.goto_entry_block():
            builder.store(_POINTER(None), allocation)
        self.allocations.append(allocation)
        self.free(allocation)
        size = reduce(builder.mul, shape, _INTEGER(8))
        address = self.external("PyMem_RawMalloc", _POINTER, size)
        address.callee.return_value.add_attribute("noalias")
        builder.store(address, allocation)
        with builder.if_then(builder.icmp_unsigned("==", address, _POINTER(None))):
            builder.branch(self.out_of_memory)
        return _Place(address, _TYPES[np.dtype(dtype)], shape)

    def free(self, allocation: ir.Value) -> None:
        self.external("PyMem_RawFree", ir.VoidType(), self.builder.load(allocation, typ=_POINTER))

    def external(self, name: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
        signature = ir.FunctionType(result, [argument.type for argument in arguments])
        return self.builder.call(
            self.builder.module.declare_intrinsic(name, (), signature), arguments
        )

    def arithmetic(self, op: ast.operator, left: ir.Value, right: ir.Value) -> ir.Value:
        kind = type(op)
        if kind is ast.Div or _REAL in (left.type, right.type):
            emit = getattr(self.builder, "fdiv" if kind is ast.Div else "f" + _ARITHMETIC[kind])
            return emit(self.widened(left, _REAL), self.widened(right, _REAL), flags=_FLAGS)
        operands = self.widened(left, _INTEGER), self.widened(right, _INTEGER)
        if kind in _ARITHMETIC:
            return getattr(self.builder, _ARITHMETIC[kind])(*operands, flags=["nsw"])
        return getattr(self.builder, _INTEGER_ARITHMETIC[kind])(*operands)

    def compare(self, op: ast.cmpop, left: ir.Value, right: ir.Value) -> ir.Value:
        symbol = _COMPARISONS[type(op)]
        if _REAL not in (left.type, right.type):
            return self.builder.icmp_signed(
                symbol, *(self.widened(x, _INTEGER) for x in (left, right))
            )
        emit = self.builder.fcmp_unordered if symbol == "!=" else self.builder.fcmp_ordered
        return emit(symbol, self.widened(left, _REAL), self.widened(right, _REAL))

    def truth(self, value: ir.Value) -> ir.Value:
        return self.compare(ast.NotEq(), value, _INTEGER(0))

    def widened(self, value: ir.Value, kind: ir.Type) -> ir.Value:
        """Convert a number to a type that is at least as wide as its own."""
        if value.type == kind:
            return value
        if value.type == _REAL or kind == _BOOL:
            raise NotImplementedError(f"A variable of {self.function.__name__} changes its type.")
        integer = self.builder.zext(value, _INTEGER)
        return self.builder.sitofp(integer, kind) if kind == _REAL else integer

    def variable(self, kind: ir.Type) -> _Place:
        with self.builder.goto_entry_block():
            address = self.builder.alloca(kind)
        address.type = _POINTER
        return _Place(address, kind)

    def element(self, array: _Place, index: ast.expr) -> _Place:
        """The place of an entry, or of a smaller array if there are fewer indices than axes."""
        for item in index.elts if isinstance(index, ast.Tuple) else [index]:
            _, *rest = array.shape
            offset = reduce(self.builder.mul, rest, self.value(item))
            address = self.builder.gep(
                array.address, [offset], inbounds=True, source_etype=array.type
            )
            array = _Place(address, array.type, tuple(rest))
        return array

    def read(self, place: _Place) -> Any:
        return place if place.shape else self.builder.load(place.address, typ=place.type)

    def store(self, place: _Place, value: ir.Value) -> None:
        if place.shape:
            raise NotImplementedError("A kernel can assign to only one entry at a time.")
        self.builder.store(self.widened(value, place.type), place.address)


def _constant(value: Any) -> Any:
    """A Python number as LLVM's constant, and anything else as it is."""
    return _TYPES[np.dtype(type(value))](value) if isinstance(value, int | float) else value
