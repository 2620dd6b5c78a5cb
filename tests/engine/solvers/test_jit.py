"""A compiled kernel does what Python does with the same function."""

import math

import numpy as np
import pytest

from pymc_lossbayes.engine.solvers.jit import kernel
from pymc_lossbayes.engine.solvers.simplex_kernel import solve_draws

LIMIT = 0.5


def first_above(row, level):
    for i in range(len(row) - 1, -1, -1):
        if row[i] > level:
            return i, row[i]
    return -1, -np.inf


def every_construct(table, level, out, flags):
    rows, columns = table.shape
    total = 0
    for k in range(rows):
        copy = np.empty((2, columns))
        for j in range(0, columns, 1):
            copy[1, j] = table[k, j]
        at, value = first_above(copy[1], level)
        flags[k] = at >= 0 and not -LIMIT < copy[1, at] <= LIMIT
        if value != copy[1, 0] or k % 3 == 0:
            out[k, 0] = math.copysign(math.sqrt(abs(value)), -table[k, 1]) + math.exp(at / 2)
        elif k // 2 > 1:
            continue
        total += (value > 1) & (at < 3)
        while at > 0:
            at -= 1
            if not table[k, at] < level:
                break
        else:
            total += int(2.7 * k)
        out[k, 0], out[k, 1] = at if at > 0 else 0, out[k, 0]
    return total


def test_each_construct_means_what_it_does_in_python():
    table = np.random.default_rng(0).standard_normal((200, 4))
    table[::7, 0], table[::11, 2] = np.nan, np.inf
    python, compiled = ((table, 0.3, np.zeros((200, 2)), np.zeros(200, bool)) for _ in range(2))
    assert kernel(every_construct)(*compiled) == every_construct(*python)
    np.testing.assert_allclose(compiled[2], python[2], rtol=1e-14)
    np.testing.assert_array_equal(compiled[3], python[3])


def test_the_simplex_takes_the_pivots_that_python_takes():
    rng = np.random.default_rng(0)
    design, response = rng.standard_normal((1, 3, 80)), rng.standard_normal((1, 80))
    lengths, slopes = np.linalg.norm(design, axis=1), np.ones((1, 80))
    inputs = design / lengths, lengths, response, slopes, slopes, *rng.random((2, 4, 80))
    python, compiled = (
        (np.full((4, 3), -1), np.zeros((4, 3)), np.zeros(4, bool), np.zeros(4, int))
        for _ in range(2)
    )
    solve_draws(*inputs[:-1], inputs[-1][0], *compiled)
    solve_draws.__wrapped__(*inputs[:-1], inputs[-1][0], *python)
    assert python[2].all()
    for found, expected in zip(compiled, python, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-12)


def changes_type(out):
    total = 0
    total += out[0]


def assigns_a_row(out):
    out[0] = 0.0


def takes_a_slice(out):
    return len(out[1:])


@pytest.mark.parametrize(
    ("function", "shape"), [(changes_type, 2), (assigns_a_row, (2, 2)), (takes_a_slice, 2)]
)
def test_code_that_would_mean_something_else_is_refused(function, shape):
    with pytest.raises(NotImplementedError):
        kernel(function)(np.zeros(shape))


def test_a_strided_array_is_refused():
    with pytest.raises(ValueError, match="C-contiguous"):
        kernel(assigns_a_row)(np.zeros(6)[::2])


def test_a_failed_allocation_raises():
    with pytest.raises(MemoryError):
        kernel(allocates)(2**58)


def allocates(size):
    at, _ = first_above(np.empty(size), 0.0)
    return at
