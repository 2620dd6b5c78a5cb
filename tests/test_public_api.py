"""What has been released stays: names, signatures, and stored results.

Add a line to public_api.txt for what is new. Never change or remove one, other than by adding a
keyword-only option. The stored results are never made again.
"""

import dataclasses
import importlib
import inspect
import subprocess
import sys
from pathlib import Path

import arviz as az
import numpy as np
import pytest

import pymc_lossbayes as lb
from tests.support import assert_same_draws, least_squares, values, with_atoms

HERE = Path(__file__).parent


def signature(item):
    parameters = inspect.signature(item).parameters.values()
    return str(inspect.Signature([x.replace(annotation=x.empty) for x in parameters]))


def public_lines(owner, prefix=""):
    for name in owner.__all__:
        item = getattr(owner, name)
        if inspect.ismodule(item):
            yield from public_lines(item, f"{name}.")
            continue
        # Users receive results, and do not build them.
        yield (
            prefix
            + name
            + (
                ""
                if item in (lb.Calibration, lb.CoverageWarning, lb.ValidityReport)
                else signature(item)
            )
        )
        if inspect.isclass(item):
            for member in sorted({*vars(item), *inspect.get_annotations(item)}):
                value = getattr(item, member, None)
                if not member.startswith("_"):
                    yield f"{prefix}{name}.{member}{signature(value) if callable(value) else ''}"


def test_names_and_signatures():
    assert list(public_lines(lb)) == (HERE / "public_api.txt").read_text("utf-8").splitlines()


@pytest.mark.parametrize("stack", ["pymc5", "pymc6"])
def test_a_stored_result_still_loads_whole(stack):
    idata = az.from_netcdf(HERE / "stored" / f"sample_dp_{stack}.nc")
    design, y = idata.constant_data["design"].values, idata.observed_data["y"].values
    fits = [least_squares(x, y, w) for w, x, y in with_atoms(idata, design=design, y=y)]
    assert_same_draws(values(idata, "b"), fits, 1e-9)
    assert list(az.summary(idata, kind="stats").index) == ["b[one]", "b[x]"]
    assert idata.sample_stats["converged"].all()
    assert idata.posterior.attrs["solver"] == "least_squares"


@pytest.mark.parametrize("stack", ["pymc5", "pymc6"])
def test_a_stored_treatment_effect_still_has_its_balance(stack):
    idata = az.from_netcdf(HERE / "stored" / f"ps_regression_{stack}.nc")
    fresh = stored_effect()
    np.testing.assert_allclose(lb.causal.balance(idata), lb.causal.balance(fresh), rtol=1e-6)
    for group in ("posterior", "sample_stats", "observed_data", "constant_data"):
        assert set(idata[group].data_vars) <= set(fresh[group].data_vars)
    assert set(idata.posterior.attrs) <= set(fresh.posterior.attrs)


@pytest.mark.parametrize(
    ("module", "name", "fields"),
    [
        ("terms.loss_likelihood", "LossOp", ""),
        ("terms.marks", "ExpectationOp", ""),
        ("terms.marks", "CoxOp", ""),
        ("terms.marks", "MomentsOp", ""),
        ("terms.cox", "RiskSetsOp", ""),
        ("terms.estimating_equation", "WarningOp", ""),
        ("terms.truncated_dp", "_PriorWeights", ""),
        ("terms.truncated_dp", "_PosteriorWeights", ""),
        ("losses", "Quantile", "q"),
        ("losses", "Expectile", "q"),
        ("losses", "Huber", "delta"),
        ("losses", "Tukey", "c"),
        (
            "calibration.result",
            "Calibration",
            "eta method idata reference history mismatch widths reference_widths",
        ),
        ("validity.report", "ValidityReport", "h labels errors"),
    ],
)
def test_the_classes_in_released_pickles_stay_where_they_were(module, name, fields):
    kind = getattr(importlib.import_module(f"pymc_lossbayes.{module}"), name)
    if fields:
        # A pickle of format 1 restores just these, so any later field needs a default.
        required = [x.name for x in dataclasses.fields(kind) if x.default is dataclasses.MISSING]
        assert set(required) <= set(fields.split()) <= {x.name for x in dataclasses.fields(kind)}


def stored_effect():
    engel = lb.datasets.engel()[:40].assign(d=np.arange(40) % 3 == 0)
    return lb.causal.ps_regression(
        engel, "foodexp ~ 1", "d ~ income", draws=5, chains=2, random_seed=0, progressbar=False
    )


def test_the_import_loads_nothing_heavy_that_pymc_has_not():
    script = "import sys, pymc; old = set(sys.modules); import pymc_lossbayes"
    script += "; print(*set(sys.modules) - old)"
    added = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    packages = {name.partition(".")[0] for name in added.stdout.split()}
    assert "pymc_lossbayes" in packages
    assert not {"scipy.linalg", "scipy.sparse", "scipy.special", "scipy.stats"} & set(
        added.stdout.split()
    )
    assert not packages & {"distributed", "formulaic", "matplotlib", "narwhals", "numba", "sklearn"}
