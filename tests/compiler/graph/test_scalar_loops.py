"""PyTensor's scalar loops, run on whole arrays, give what its own Python loop gives."""

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode
from pytensor.scalar.loop import ScalarLoop
from pytensor.tensor.elemwise import Elemwise

from pymc_lossbayes.compiler.graph.interpreter import Interpreter

GRADIENTS = {
    "gammainc": pt.gammainc,
    "gammaincc": pt.gammaincc,
    "betainc": lambda a, x: pt.betainc(a, 2.5, x / 10),
    "hyp2f1": lambda a, x: pt.hyp2f1(a, 0.5, 3.0, x / 30),
}


@pytest.mark.parametrize("function", GRADIENTS.values(), ids=GRADIENTS)
def test_gradients_of_special_functions(function, monkeypatch):
    a, x = pt.dmatrices(2)
    gradient = pt.grad(function(a, x).sum(), a)
    givens = {a: np.array([[0.4, 2.0], [6.0, 3.0]]), x: np.array([[0.3, 9.0], [2.0, 0.0]])}
    run = pytensor.function([a, x], gradient, mode=Mode(linker="py", optimizer=None))
    with np.errstate(all="ignore"):
        expected = run(*givens.values())
    monkeypatch.delattr(ScalarLoop, "perform")
    monkeypatch.setattr(ScalarLoop, "impl", None)
    np.testing.assert_allclose(Interpreter(givens)(gradient), expected, rtol=1e-10)


def test_each_entry_takes_its_own_number_of_steps():
    total, factor = ps.float64(), ps.float64()
    power = Elemwise(ScalarLoop([total], [total * factor], [factor]))
    steps, bases = np.array([[0], [1], [5]]), np.array([2.0, -3.0])
    np.testing.assert_array_equal(Interpreter()(power(steps, np.ones(1), bases)), bases**steps)
