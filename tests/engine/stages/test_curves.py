"""Curves with one awkward parameter. Given it the fit is least squares, so its profile is exact."""

import numpy as np
import pymc as pm
import pytest

import pymc_lossbayes as lb
from tests.support import least_squares, sample, saved, values

#: Each curve's shape in x and c, for NumPy or PyMC's math, and the true c.
SHAPES = {
    "broken stick": (lambda math, x, c: math.maximum(x - c, 0), 4.0),
    "bump": (lambda math, x, c: math.exp(-((x - c) ** 2)), 8.0),
    "wave": (lambda math, x, c: math.sin(c * x / 4), 8.0),
}


class Curve:
    """y = a + b · shape(x, c), with a start for c that is far from the truth."""

    def __init__(self, name, rows, seed):
        rng, (self.shape, truth) = np.random.default_rng(seed), SHAPES[name]
        self.x = rng.uniform(0, 10, rows)
        self.y = (2 if truth == 4 else 6) * self.shape(np, self.x, truth) + rng.normal(size=rows)
        with pm.Model() as self.model:
            a, b, c = pm.Normal("a"), pm.Normal("b", 1), pm.Uniform("c", 0, 10)
            mean = a + b * self.shape(pm.math, self.x, c)
            lb.LossLikelihood("y", lb.losses.squared, mean, observed=self.y)

    def profile(self, c, weights):
        """The least loss at c, with its a and b."""
        design = np.column_stack([np.ones(len(self.x)), self.shape(np, self.x, c)])
        fit = least_squares(design, self.y, weights)
        return weights @ (self.y - design @ fit) ** 2, *fit


@pytest.mark.parametrize("seed", [0, 2])
@pytest.mark.parametrize("name", SHAPES)
def test_the_fit_is_not_caught_in_a_poor_minimum(name, seed):
    curve, grid = Curve(name, 60, seed), np.linspace(0.05, 9.5, 400)
    best = grid[np.argmin([curve.profile(c, np.ones(60))[0] for c in grid])]
    # The posterior sd of c is 0.05 to 0.3, and the poor minima are more than 2 away.
    assert lb.find_minimum(model=curve.model)["c"] == pytest.approx(best, abs=0.3)


def test_initvals_choose_among_the_minima():
    curve = Curve("wave", 60, 0)
    c = lb.find_minimum(model=curve.model, initvals={"c": 4.5, "b": -1})["c"]
    below, at, above = (curve.profile(c + step, np.ones(60))[0] for step in (-1e-3, 0, 1e-3))
    assert below > at < above
    assert c < 6


def test_draws_that_stop_on_a_slight_kink_are_finished():
    curve = Curve("broken stick", 500, 1)
    idata = sample(curve.model, 40)
    draws = values(idata, "c", "a", "b")
    assert idata.posterior.attrs["solver"] == "newton"
    assert (np.abs(draws[:, :1] - curve.x).min(axis=1) < 1e-6).sum() >= 3
    for weights, (c, *line) in zip(saved(idata), draws, strict=True):
        (below, *_), (at, *fit), (above, *_) = (
            curve.profile(c + step, weights) for step in (-1e-5, 0, 1e-5)
        )
        assert below > at < above
        np.testing.assert_allclose(line, fit, atol=1e-6)
