"""Support for the tests that fork. Windows cannot fork, and on macOS a fork is not safe."""

import multiprocessing
import sys

import pytest

from pymc_lossbayes import _parallel

CAN_FORK = sys.platform == "linux"
needs_fork = pytest.mark.skipif(not CAN_FORK, reason="Only Linux forks.")


def fork_context():
    """Return the context that forks, or skip the calling test on a platform without one."""
    if not CAN_FORK:
        pytest.skip("Only Linux forks.")
    return multiprocessing.get_context("fork")


def share_all_work(monkeypatch):
    """Make any work worth sharing, from the second task on. Workers are forked where possible."""
    monkeypatch.setattr(_parallel, "STARTUP_SECONDS", {"fork": 0, "spawn": 0})
    monkeypatch.setattr(_parallel, "start_method", lambda: "fork" if CAN_FORK else "spawn")
