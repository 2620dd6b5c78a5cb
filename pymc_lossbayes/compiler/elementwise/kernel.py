"""Compile the predictors, a program and the weighted sums of its results into one loop.

NumPy passes over memory once for each step, and here an entry stays in registers throughout.
llvmlite compiles such a loop in a few hundredths of a second, where numba would take a second.
"""

import ctypes
from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from typing import Any

import numpy as np
from llvmlite import binding
from numpy.typing import NDArray

from pymc_lossbayes.compiler.elementwise.lanes import FUNCTIONS, LANES
from pymc_lossbayes.compiler.elementwise.loops import Structure, assembly
from pymc_lossbayes.compiler.elementwise.program import Program
from pymc_lossbayes.compiler.elementwise.special_lanes import SPECIAL_FUNCTIONS


def can_fuse(program: Program, rows: int) -> bool:
    """Whether `weighted_sums` can run a program on so many rows."""
    known = all(name in FUNCTIONS or name in SPECIAL_FUNCTIONS for name, _ in program.tape.steps)
    return known and rows >= LANES and _processor() is not None


def weighted_sums(
    program: Program,
    inputs: Sequence[tuple[NDArray, ...]],
    weights: NDArray,
    against: Sequence[NDArray],
) -> list[NDArray]:
    """``Σᵢ weightᵢ · outputᵢ · xᵢ`` for each output of a program, with x from `against`.

    Each array broadcasts to (draws, width, rows), and each result has the shape (draws, width). An
    input is one array of width 1, a design and its coefficients, or codes of width 1 and the
    table of (draws, values, 1) into which they point.
    """
    given = [weights, *(array for item in inputs for array in item), *against]
    distinct = {id(array): array for array in given}
    place = {key: at for at, key in enumerate(distinct)}
    arrays = [np.array(x, np.float64, copy=None, order="C", ndmin=3) for x in distinct.values()]
    # The kernel does not check its indices, and this raises unless they all exist.
    draws, rows = np.broadcast_shapes(*{array.shape[::2] for array in arrays})
    if rows < LANES:
        raise ValueError(f"A kernel needs at least {LANES} rows; got {rows}.")
    pairs = [[place[id(array)] for array in item] for item in inputs if len(item) == 2]
    tables = {
        second: first
        for first, second in pairs
        if arrays[first].shape[1] != arrays[second].shape[1]
    }
    if any(
        not 0 <= arrays[x].min() <= arrays[x].max() < arrays[at].shape[1]
        for at, x in tables.items()
    ):
        raise ValueError("A code points outside its table.")
    structure = Structure(
        program.tape,
        tuple((0 if at in tables else x.shape[1], x.shape[2] > 1) for at, x in enumerate(arrays)),
        tuple(tuple(place[id(array)] for array in item) for item in inputs),
        tuple(place[id(array)] for array in against),
    )
    widths = [arrays[at].shape[1] for at in structure.against]
    sums = np.zeros((draws, sum(widths), LANES))
    layout = np.array(
        [(x.ctypes.data, x[0].size * (len(x) > 1)) for x in [*arrays, sums]], np.int64
    )
    _compiled(structure)(layout.ctypes.data, draws, rows)
    return np.split(sums @ np.ones(LANES), np.cumsum(widths[:-1]), axis=1)


@cache
def _processor() -> dict[str, str] | None:
    """This processor as LLVM names it, or None if it cannot, or the system forbids new code."""
    try:
        binding.check_jit_execution()
        features = binding.get_host_cpu_features().flatten()
    except (OSError, RuntimeError):
        return None
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return {"cpu": binding.get_host_cpu_name(), "features": features}


@lru_cache(maxsize=256)
def _compiled(structure: Structure) -> Callable[[int, int, int], None]:
    target = binding.Target.from_triple(binding.get_process_triple())
    machine = target.create_target_machine(**_processor() or {}, jit=True)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(assembly(structure)), machine)
    engine.finalize_object()
    signature = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)
    function: Any = signature(engine.get_function_address("kernel"))
    function.engine = engine  # It owns the machine code.
    return function
