"""The same seed gives the same draws, wherever they are solved."""

import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest
from distributed import Client, LocalCluster, WorkerPlugin

import pymc_lossbayes as lb
from tests.forking import fork_context, share_all_work
from tests.support import UNCOMPILED, data, opaque, regression, sample, values

DESIGN, OUTCOMES = data(3000)


def fast(**where):
    model = regression(lb.losses.logistic, DESIGN, OUTCOMES["labels"])
    base = {"y": pm.Bernoulli.dist(logit_p=DESIGN @ model["b"])}
    return values(sample(model, 1500, alpha=3, base=base, save_weights=False, **where), "b")


def general(**where):
    model = regression(lb.losses.Huber(2), DESIGN[:40], OUTCOMES["real"][:40], through=opaque)
    return values(sample(model, 100, correction="jackknife", **where, **UNCOMPILED), "b")


@pytest.fixture(scope="module", params=[fast, general])
def job(request):
    return request.param, request.param()


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        yield client


def test_on_two_cores(job, monkeypatch):
    share_all_work(monkeypatch)
    np.testing.assert_allclose(job[0](cores=2), job[1], rtol=1e-9)


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
@pytest.mark.parametrize(
    "pool",
    [
        lambda: ThreadPoolExecutor(3),
        lambda: ProcessPoolExecutor(2, fork_context()),
    ],
    ids=["threads", "processes"],
)
def test_on_a_pool(job, pool):
    with pool() as executor:
        np.testing.assert_allclose(job[0](cores=None, executor=executor), job[1], rtol=1e-9)


def test_on_a_cluster_where_a_worker_dies(job, client, tmp_path):
    class Dies(WorkerPlugin):
        def transition(self, key, start, finish, **_):
            if finish == "memory" and not (tmp_path / "died").exists():
                (tmp_path / "died").touch()
                os._exit(1)

    client.register_plugin(Dies(), name="dies")
    np.testing.assert_allclose(job[0](cores=None, executor=client), job[1], rtol=1e-9)
    assert (tmp_path / "died").exists()
