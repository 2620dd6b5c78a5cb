"""PyMC's less common ways to make a model give the right answer, or an error that says why not."""

import pickle

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.model.transform.optimization import freeze_dims_and_data
from scipy import optimize, stats

import pymc_lossbayes as lb
from pymc_lossbayes._compat import transform_of
from pymc_lossbayes.compiler.graph.interpreter import Interpreter
from tests.support import UNCOMPILED, sample, saved, values

RNG = np.random.default_rng(0)
X = RNG.standard_normal(50)
Y = 1 + 2 * X + RNG.standard_normal(50)
SLOPE, INTERCEPT = np.polyfit(X, Y, 1)


def line(x=X):
    return pm.Normal("a") + pm.Normal("b") * x


def squared(mu, observed=Y, **options):
    return lb.LossLikelihood("y", lb.losses.squared, mu, observed=observed, **options)


def test_an_intervention():
    with pm.Model() as model:
        squared(line(pm.Data("x", X)))
    point = lb.find_minimum(model=pm.do(model, {"a": 0.5, "x": 2 * X}))
    assert point["b"] == pytest.approx(X @ (Y - 0.5) / (2 * X @ X))


def test_observing_a_function_of_a_distribution():
    with pm.Model() as model:
        pm.Deterministic("y", pt.exp(pm.Normal.dist(line())))
    point = lb.find_minimum(model=pm.observe(model, {"y": np.exp(Y)}), **UNCOMPILED)
    assert (point["a"], point["b"]) == pytest.approx((INTERCEPT, SLOPE))


def test_a_frozen_model_has_the_same_draws_and_a_fixed_eta():
    with pm.Model(coords={"row": range(50)}) as model:
        squared(line(pm.Data("x", X, dims="row")), dims="row")
    frozen, options = freeze_dims_and_data(model), {"alpha": 2, "base": {"x": pm.Normal.dist()}}
    np.testing.assert_allclose(*(values(sample(x, **options), "b") for x in (model, frozen)))
    with pytest.raises(ValueError, match="eta of 'y' is no longer a pm.Data"):
        lb.set_eta(2, model=frozen)


def test_a_nested_model_must_hold_its_parameters():
    with pm.Model() as outer:
        mu = line()
        with pm.Model("inner") as inner:
            squared(mu + pm.Normal("c") * X**2)
    assert lb.find_minimum(model=outer)["inner::c"] == pytest.approx(np.polyfit(X, Y, 2)[0])
    with pytest.raises(ValueError, match="no variable of this model: 'a', 'b'"):
        lb.find_minimum(model=inner)


@pytest.mark.parametrize(
    "add",
    [
        squared,
        lambda mu: pm.Normal("y", mu, observed=Y),
        lambda mu: (squared(pm.Flat("c")), lb.Expectation("mean", mu)),
    ],
    ids=["loss", "observed", "expectation"],
)
def test_an_unnamed_distribution_is_not_held_at_its_mean(add):
    with pm.Model() as model:
        add(line() + pm.Normal.dist(5))
    with pytest.raises(ValueError, match="no variable of this model: an unnamed"):
        lb.find_minimum(model=model)


def test_a_loss_refuses_a_minibatch():
    x, y = pm.Minibatch(X, Y, batch_size=10)
    with pm.Model(), pytest.raises(ValueError, match="observed of 'y' uses a minibatch"):
        squared(line(x), y)


def test_a_distribution_without_a_support_point_starts_from_a_draw():
    with pm.Model() as model:
        rng = pytensor.shared(np.random.default_rng(0))
        _, draw = pt.random.gengamma.make_node(rng, None, 1, 1, 1).outputs
        squared(model.register_rv(draw, "mean"))
    assert lb.find_minimum(model=model)["mean"] == pytest.approx(Y.mean())


def test_a_bound_reads_the_data_of_an_observed_variable():
    with pm.Model() as model:
        z = pm.Normal("z", observed=np.linspace(0, 0.5, 50))
        squared(pm.Uniform("mean", -5, z.max()))
    assert lb.find_minimum(model=model)["mean"] == pytest.approx(0.5)


def test_an_order_without_the_default_transform_keeps_the_support():
    order = {"default_transform": None, "transform": pm.distributions.transforms.ordered}
    with pm.Model() as model:
        means = pm.HalfNormal("means", shape=2, initval=[1, 2], **order)
    value = Interpreter()(transform_of(model, means).backward(np.array([-3.0, 0.0])))
    assert 0 < value[0] < value[1]


def test_single_precision_does_not_reach_the_delta_method():
    with pytensor.config.change_flags(floatX="float32"), pm.Model():
        pm.Deterministic("shifted", 1000 + (mean := pm.Normal("mean")))
        squared(mean)
        covariance = lb.sandwich_cov(var_names=["shifted"])
    assert covariance.iloc[0, 0] == pytest.approx(Y.var() / 50, rel=1e-5)


def test_a_scan_keeps_its_gradient():
    with pm.Model() as model:
        rate = pm.Normal("rate")
        mu = pytensor.scan(
            lambda x, r: pt.tanh(r * x) + x, [pt.as_tensor(X)], None, [rate], return_updates=False
        )
        squared(pm.Deterministic("mu", mu))
    expected = optimize.minimize_scalar(lambda r: np.sum((Y - np.tanh(r * X) - X) ** 2), (0, 1)).x
    assert lb.find_minimum(model=model, **UNCOMPILED)["rate"] == pytest.approx(expected, rel=1e-4)
    assert np.isfinite(model.compile_dlogp(mode="FAST_COMPILE")({"rate": 0.3})).all()


def test_atoms_from_a_hurdle_distribution():
    with pm.Model() as model:
        squared(line())
    idata = sample(model, 200, alpha=5, base={"y": pm.HurdleGamma.dist(0.7, 2, 1)})
    first = saved(idata, "atoms_y")[:, :5].ravel()
    assert stats.binomtest(np.count_nonzero(first), len(first), 0.7).pvalue > 0.001
    assert stats.kstest(first[first > 0], stats.gamma(2).cdf).pvalue > 0.001


def test_an_expectation_before_frequency_weights_is_warned_of():
    with pm.Model():
        lb.Expectation("mean", mu := line())
        with pytest.warns(UserWarning, match="'mean' was added before 'y'"):
            squared(mu, weights=np.arange(50))


@pytest.mark.parametrize(
    "name",
    [
        "loss_likelihood LossOp",
        "expectation ExpectationOp",
        "truncated_dp _PriorWeights",
        "truncated_dp _PosteriorWeights",
    ],
)
def test_pickled_models_find_their_marks(name):
    module, mark = name.split()
    assert pickle.loads(f"cpymc_lossbayes.terms.{module}\n{mark}\n.".encode()).__name__ == mark
