"""A graph that was built in a loop can be sent to workers, however deep it is."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import toposort

import pymc_lossbayes as lb
from pymc_lossbayes._parallel.shipping import pack, unpack
from pymc_lossbayes.compiler.elementwise.expression import Expression, Level
from tests.support import assert_same_draws, least_squares, may_undercover, sample, saved, values


def test_a_chain_of_2000_variables_keeps_its_nodes_and_what_they_share():
    start = pt.dscalar("start")
    chain = [start]
    for _ in range(2000):
        chain.append(pt.add.make_node(chain[-1], start).outputs[0])
    last, middle, first = unpack(pack([chain[-1], chain[1000], start]))
    nodes = list(toposort([last]))
    assert len(nodes) == 2000
    assert nodes[999].outputs == [middle]
    assert all(node.inputs[1] is first for node in nodes)


def test_a_deep_formula_comes_back_as_itself():
    formula = Expression("column", detail=0, level=Level.DATA)
    for _ in range(2000):
        formula = Expression("tanh", (formula,))
    assert unpack(pack(formula)) is formula


@may_undercover
def test_a_predictor_summed_in_a_loop_gives_least_squares_on_a_pool():
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(300, 30))
    outcome = rng.normal(size=30)
    with pm.Model() as model:
        b = list(pm.Flat("b", shape=3))
        predictor = sum(b[at % 3] * column for at, column in enumerate(columns))
        lb.LossLikelihood("y", lb.losses.squared, predictor, observed=outcome)
    with ThreadPoolExecutor(1) as pool:
        idata = sample(model, cores=None, executor=pool)
    design = columns.reshape(100, 3, 30).sum(axis=0).T
    fits = [least_squares(design, outcome, weights) for weights in saved(idata)]
    assert_same_draws(values(idata, "b"), fits)
