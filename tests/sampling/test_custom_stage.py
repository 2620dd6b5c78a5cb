"""A stage that sets its parameters by other means than the solvers."""

import numpy as np
import pymc as pm
import pytest

import pymc_lossbayes as lb
from pymc_lossbayes.engine.problem.problem import DirectStage
from pymc_lossbayes.engine.stages.stage import Stage, StageDraws

X = np.linspace(1, 2, 6000)


class Fixed(Stage):
    name = "fixed"

    def __init__(self, parameters, free, theta):
        self.free, self.point = free, theta.copy()
        self.point[free] = X

    def solve(self, theta, batch, rng):
        return StageDraws.of_values(theta[:, self.free])


def test_only_the_solvers_parameters_count_towards_their_limit():
    with pm.Model():
        each = pm.Flat("each", shape=len(X))
        lb.LossLikelihood("second", lb.losses.squared, pm.Flat("slope") * each, observed=3 * X)
        point = lb.find_minimum(stages=[DirectStage("first", ["each"], Fixed), "second"])
        assert point["slope"] == pytest.approx(3)
        lb.LossLikelihood("first", lb.losses.squared, each, observed=X)
        with pytest.raises(ValueError, match="6,000 parameters, and the limit is 5,000"):
            lb.find_minimum(stages=["first", "second"], restarts=1)
