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


@pytest.fixture(autouse=True)
def quiet_pymc(caplog):
    caplog.set_level(logging.WARNING, logger="pymc")
