"""Settings for the whole suite. They must be made before PyTensor is imported."""

import logging
import os

import pytest

# Without a system BLAS, PyTensor 2 warns on its first compilation. Saying so spares the search.
os.environ["PYTENSOR_FLAGS"] = ",".join(["blas__ldflags=", os.environ.get("PYTENSOR_FLAGS", "")])
os.environ.setdefault("MPLBACKEND", "Agg")
for threads in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(threads, "1")


def pytest_addoption(parser):
    parser.addoption("--full-cross", action="store_true", help="all of test_options.py's 720 cases")


def pytest_collection_modifyitems(items):
    # Most tests use small data. Those of this warning ask for it, or make it an error again.
    for item in items:
        mark = pytest.mark.filterwarnings("ignore::pymc_lossbayes.CoverageWarning")
        item.add_marker(mark, append=False)


@pytest.fixture(autouse=True)
def quiet_pymc(caplog):
    caplog.set_level(logging.WARNING, logger="pymc")
