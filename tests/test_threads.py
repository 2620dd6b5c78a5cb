"""Workers are not forked from a process whose other threads may hold a lock."""

import multiprocessing
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import pymc_lossbayes as lb
from pymc_lossbayes import _parallel
from pymc_lossbayes.compiler.graph import compiled
from tests.support import UNCOMPILED, data, may_undercover, opaque, regression, sample, values

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks.")

SCRIPT = """
import logging, os, sys, threading, types
from pymc_lossbayes import _parallel

def method_beside_a_thread_of(module):
    running, stop = threading.Event(), threading.Event()
    wait = eval("lambda: (running.set(), stop.wait())", {"__name__": module, **locals()})
    thread = threading.Thread(target=wait, daemon=True)
    thread.start()
    running.wait()
    method = _parallel.start_method()
    stop.set()
    thread.join()
    return method

sys.modules.pop("jax", None)
print(_parallel.start_method(), *map(method_beside_a_thread_of, ["ipykernel.iostream", "mine"]))

sys.modules["jax"] = types.ModuleType("jax")
os.register_at_fork(before=lambda: print("forked"))
logging.getLogger("pymc").setLevel(logging.ERROR)
_parallel.STARTUP_SECONDS["spawn"] = 0

def where(task):
    return os.getpid(), logging.getLogger("pymc").level

places = {place for _, place in _parallel.run_tasks(where, range(4), cores=2, executor=None)}
print(len(places), *{level for _, level in places})
"""


def test_a_script_without_a_guard_gets_spawned_workers_once_it_has_jax(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    run = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True)
    assert run.stdout.splitlines() == ["fork fork spawn", "3 40"], run.stderr


@may_undercover
def test_two_threads_sample_at_once_without_forking(monkeypatch):
    design, outcomes = data(40)

    def fit(cores):
        model = regression(lb.losses.squared, design, outcomes["real"], through=opaque)
        return values(sample(model, 130, cores=cores, **UNCOMPILED), "b")

    expected = fit(1)
    monkeypatch.setattr(_parallel, "STARTUP_SECONDS", {"fork": 0, "spawn": np.inf})
    monkeypatch.delitem(sys.modules, "jax", raising=False)
    monkeypatch.delattr("os.fork")
    with ThreadPoolExecutor(2) as pool:
        for draws in pool.map(fit, [2, 2]):
            np.testing.assert_allclose(draws, expected, rtol=1e-9)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_fork_by_the_user_waits_for_a_compiled_function():
    held = threading.Event()

    def hold():
        with compiled._LOCK:
            held.set()
            threading.Event().wait(0.2)

    def take():
        sys.exit(not compiled._LOCK.acquire(timeout=5))

    thread = threading.Thread(target=hold)
    thread.start()
    held.wait()
    child = multiprocessing.get_context("fork").Process(target=take)
    child.start()
    child.join()
    thread.join()
    assert child.exitcode == 0
