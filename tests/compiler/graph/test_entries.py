"""However a linear predictor is written, it is found, and its draws are those of its design."""

import numpy as np
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from scipy import sparse

import pymc_lossbayes as lb
from tests.support import assert_same_draws, least_squares, may_undercover, sample, saved, values

RNG = np.random.default_rng(0)
X, Y, GROUP = RNG.standard_normal((60, 4)), RNG.standard_normal(60), np.arange(60) % 4
MIX = RNG.standard_normal((4, 4))

PREDICTORS = {
    "matmul": lambda b: X @ b,
    "dot from the left": lambda b: pt.dot(b, X.T),
    "sparse": lambda b: pytensor.sparse.dot(sparse.csr_matrix(X.clip(0)), b),
    "sparse times a matrix": lambda b: pytensor.sparse.structured_dot(
        sparse.csc_matrix(X[:30, :2].clip(0)), b.reshape((2, 2))
    ).ravel(),
    "terms": lambda b: b[0] + b[1] * X[:, 1] - X[:, 2] * b[2] / 3 + (b[3] + 1) * X[:, 3],
    "sum": lambda b: (X * b).sum(axis=1),
    "mean": lambda b: (X.T * b[:, None]).mean(axis=0),
    "einsum": lambda b: pt.einsum("ij,j->i", X, b),
    "index": lambda b: b[GROUP],
    "varying slopes": lambda b: b[:2][GROUP % 2] + b[2:][GROUP // 2] * X[:, 0],
    "matrix": lambda b: b.reshape((2, 2))[GROUP % 2, GROUP // 2],
    "reference level": lambda b: pt.concatenate([[0.0], b[1:]])[GROUP] + b[0],
    "set_subtensor": lambda b: pt.zeros(4)[1:].set(b[1:])[GROUP] + b[0] * X[:, 0],
    "stack": lambda b: X @ pt.stack([b[3], b[2], 2 * b[1], b[0]]),
    "nested products": lambda b: X @ (MIX @ b),
    "centred": lambda b: X @ b - (X @ b).mean(),
    "switch": lambda b: pt.switch(X[:, 0] > 0, b[0] + b[1] * X[:, 1], b[2] + b[3] * X[:, 2]),
    "repeat": lambda b: pt.repeat(b, 15),
    "shape": lambda b: pt.ones_like(X @ b) * (X @ b) / b.shape[0],
    "deterministic": lambda b: pm.Deterministic("mu", X @ b),
}


@pytest.mark.parametrize("predictor", PREDICTORS.values(), ids=PREDICTORS)
@may_undercover
def test_each_spelling_takes_the_least_squares_path(predictor):
    with pm.Model() as model:
        b = pm.Normal("b", shape=4)
        mu = predictor(b)
        lb.LossLikelihood("y", lb.losses.squared, mu, observed=Y)
    offset, *columns = (
        mu.eval({b: point}, mode="FAST_COMPILE") for point in [np.zeros(4), *np.eye(4)]
    )
    design = np.column_stack(columns) - offset[:, None]
    idata = sample(model)
    assert idata.posterior.attrs["solver"] == "least_squares"
    assert_same_draws(
        values(idata, "b"), [least_squares(design, Y - offset, w) for w in saved(idata)], 1e-9
    )


@may_undercover
def test_several_outcomes_in_a_row_share_its_weight():
    outcomes = np.column_stack([Y, Y**2])
    with pm.Model(coords={"column": list("abcd"), "outcome": ["y", "y²"]}) as model:
        lb.LossLikelihood(
            "y",
            lb.losses.squared,
            X @ pm.Normal("b", dims=("column", "outcome")),
            observed=outcomes,
        )
    idata = sample(model)
    expected = [np.column_stack([least_squares(X, y, w) for y in outcomes.T]) for w in saved(idata)]
    assert_same_draws(values(idata, "b"), expected, 1e-9)
    assert list(idata.posterior["b"].outcome) == ["y", "y²"]
