"""Describe a fitted problem's stages to the choice of coordinates for a correction."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from pymc_lossbayes.compiler.graph.interpreter import evaluate_draws
from pymc_lossbayes.engine.problem.fitted import FittedProblem
from pymc_lossbayes.engine.problem.problem import Problem
from pymc_lossbayes.engine.stages.target import Target
from pymc_lossbayes.inference.coordinates import Block


def stage_blocks(fitted: FittedProblem) -> list[Block]:
    """Return a block for each stage."""
    # A stage whose fixed effects were left out has a shorter θ than its loss takes.
    return [_block(fitted.problem, x.target) for x in fitted.stages if not len(x.left_out)]


def _block(problem: Problem, target: Target) -> Block:
    parameters = target.parameters
    own = [item for item in parameters.free if item.span.start in target.free]
    terms = [summand for summand in target.summands if summand.n_rows]
    graphs = problem.predictors(terms, [item.variable for item in own])
    evaluate = partial(evaluate_draws, graphs, givens=problem.inputs.data, memo={})

    def predictors(theta: NDArray) -> list[NDArray]:
        values = evaluate(parameters.givens(theta)) if graphs else []
        return [np.reshape(x, (len(theta), -1)) for x in values]

    def loss(theta: NDArray) -> NDArray:
        return target.uncompiled.loss(theta, target.unweighted)

    return Block([parameters.coordinates([item]) for item in own], loss, predictors)
