"""What PyMC does not export is found through what it does."""

import ast
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

import pymc_lossbayes as lb
from pymc_lossbayes._compat import COMPOUND_DISTRIBUTIONS, transform_of, uses_minibatch


def test_no_private_name_is_imported_from_another_package():
    private = [
        f"{path.name}: {node.module}.{alias.name}"
        for path in Path(lb.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom)
        and not node.module.startswith(("pymc_lossbayes", "__future__"))
        for alias in node.names
        if "._" in f"{node.module}.{alias.name}"
    ]
    assert private == []


def test_compound_distributions_are_told_from_others():
    normal = pm.Normal.dist()
    compound = [
        pm.Mixture.dist([0.5, 0.5], [normal, normal]),
        pm.HurdleGamma.dist(0.5, 1, 1),
        pm.ZeroInflatedPoisson.dist(0.5, 1),
        pm.Censored.dist(normal, 0, 1),
    ]
    for dist in [*compound, normal, pm.Kumaraswamy.dist(1, 1)]:
        assert isinstance(dist.owner.op, COMPOUND_DISTRIBUTIONS) == (dist in compound)


def test_minibatches_are_told_from_other_data():
    with pm.Model():
        assert uses_minibatch([2 * pm.Minibatch(np.ones((9, 2)), batch_size=3)])
        assert uses_minibatch([pm.Normal("scaled", observed=[1.0], total_size=9)])
        assert not uses_minibatch([pm.Kumaraswamy("plain", 1, 1, observed=pm.Data("y", [0.5]))])


def test_the_default_transform_is_found_without_a_change_to_the_model():
    with pm.Model() as model:
        share = pm.Uniform("share", 2, 4, default_transform=None)
        found = transform_of(model, share).backward(0.0, *share.owner.inputs)
    assert found.eval(mode="FAST_COMPILE") == pytest.approx(3)
    assert list(model.named_vars) == [share.name] == ["share"]
