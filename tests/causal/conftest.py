import pytest
from numpy.random import default_rng

import pymc_lossbayes as lb
from examples import nhefs as example
from examples.paper import generators

QUIET = {"chains": 1, "cores": 1, "random_seed": 0, "progressbar": False}


@pytest.fixture
def data():
    """Example 1, with an effect of 1."""
    return generators.example1(default_rng(0), 200)


@pytest.fixture(scope="session")
def nhefs():
    return example.nhefs()


@pytest.fixture
def regress():
    def call(data, outcome="y ~ x1 + x2 + x4", treatment="d ~ u1 + x2 + x3", **options):
        return lb.causal.ps_regression(data, outcome, treatment, **{"draws": 8} | QUIET | options)

    return call


@pytest.fixture
def weigh():
    def call(data, outcome="y", treatment="d ~ u1 + x2 + x3", **options):
        return lb.causal.ipw(data, outcome, treatment, **{"draws": 8} | QUIET | options)

    return call


@pytest.fixture
def augment():
    def call(data, outcome="y ~ x1 + x2 + x4", treatment="d ~ u1 + x2 + x3", **options):
        return lb.causal.aipw(data, outcome, treatment, **{"draws": 8} | QUIET | options)

    return call
