import multiprocessing
import os
import signal
import sys
import threading
import time
import uuid
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool

import cloudpickle
import loky
import numpy as np
import pytest
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info, threadpool_limits

from pymc_lossbayes import _parallel
from pymc_lossbayes._parallel import executors, run_tasks, single_threaded
from tests.forking import fork_context, needs_fork, share_all_work

# Workers cannot import a test module.
cloudpickle.register_pickle_by_value(sys.modules[__name__])


def blas_threads():
    return {entry["num_threads"] for entry in threadpool_info() if entry["user_api"] == "blas"}


def worker():
    return os.getpid(), threading.get_ident()


def draw(seed):
    return np.random.default_rng(seed).random()


class Job:
    """Holds a megabyte and a lambda, and tells which copy of it ran where."""

    def __init__(self):
        self.data = np.ones(2**17)
        self.draw = lambda seed: draw(seed)
        self.copy = "original"

    def __setstate__(self, state):
        vars(self).update(state, copy=uuid.uuid4())

    def __call__(self, seed):
        time.sleep(0.002)
        return self.draw(seed), worker(), self.copy


class CountingPool(Executor):
    """Notes the size of each message to another executor."""

    def __init__(self, pool):
        self.pool, self._max_workers, self.sizes = pool, 2, []

    def submit(self, function, *args):
        self.sizes.append(len(cloudpickle.dumps((function, args))))
        return self.pool.submit(function, *args)


def results(job, count, *, cores=None, executor=None):
    pairs = sorted(run_tasks(job, range(count), cores=cores, executor=executor))
    assert [index for index, _ in pairs] == list(range(count))
    return [result for _, result in pairs]


def assert_one_copy_each(outcomes):
    values, workers, copies = zip(*outcomes, strict=True)
    assert list(values) == [draw(seed) for seed in range(len(values))]
    assert len(set(workers)) == len(set(copies)) == len(set(zip(workers, copies, strict=True)))


@pytest.fixture
def eager(monkeypatch):
    share_all_work(monkeypatch)


@pytest.fixture
def forked_pool():
    with ProcessPoolExecutor(2, mp_context=fork_context()) as pool:
        yield pool


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"cores": 0}, ValueError, "`cores` must be at least 1"),
        ({"cores": 1.5}, TypeError, "`cores` must be a whole number"),
        ({"cores": True}, TypeError, "`cores` must be a whole number"),
        ({"executor": "dask"}, TypeError, "`executor` must be an instance"),
        ({"executor": ThreadPoolExecutor}, TypeError, "`executor` must be an instance"),
        ({"cores": 2, "executor": Executor()}, ValueError, "`cores` and `executor`"),
    ],
)
def test_bad_options_are_refused_before_any_work(options, error, message):
    with pytest.raises(error, match=message):
        run_tasks(draw, [1], **{"cores": None, "executor": None} | options)


class TestBlas:
    @pytest.mark.parametrize("cores", [1, 2])
    def test_one_thread_in_tasks_only(self, eager, cores):
        with threadpool_limits(2):
            for _, inside in run_tasks(
                lambda _: blas_threads(), "abcd", cores=cores, executor=None
            ):
                assert (inside, blas_threads()) == ({1}, {2})

    def test_one_thread_in_a_pool(self, forked_pool):
        with threadpool_limits(2):
            assert results(lambda _: blas_threads(), 2, executor=forked_pool) == [{1}, {1}]

    def test_overlapping_holders_restore_the_setting(self):
        first, second = single_threaded(), single_threaded()
        with threadpool_limits(2):
            first.__enter__()
            with second:
                first.__exit__(None, None, None)
                assert blas_threads() == {1}
            assert blas_threads() == {2}


class TestCores:
    def test_one_core_runs_here(self, eager):
        assert set(results(lambda _: worker(), 5, cores=1)) == {worker()}

    def test_no_tasks(self):
        assert results(draw, 0, cores=2) == []

    def test_work_that_is_not_worth_a_process_stays_here(self, monkeypatch):
        monkeypatch.setattr(_parallel, "STARTUP_SECONDS", {"fork": 1e3, "spawn": 1e3})
        assert {where for _, where, _ in results(Job(), 10, cores=2)} == {worker()}

    @needs_fork
    def test_forked_workers_inherit_the_job(self, eager):
        values, workers, copies = zip(*results(Job(), 30, cores=2), strict=True)
        assert list(values) == [draw(seed) for seed in range(30)]
        assert (len(set(workers)), set(copies)) == (3, {"original"})

    def test_spawned_workers_unpickle_the_job_once(self, eager, monkeypatch):
        monkeypatch.setattr(_parallel, "start_method", lambda: "spawn")
        outcomes = results(Job(), 30, cores=2)
        assert_one_copy_each(outcomes)
        assert len({where for _, where, _ in outcomes}) == 3

    def test_nested_runs_stay_in_their_worker(self, eager):
        def job(_):
            return set(results(lambda _: worker(), 4, cores=2)) == {worker()}

        assert all(results(job, 6, cores=2))

    def test_a_daemon_stays_serial(self, eager, monkeypatch):
        monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
        assert set(results(lambda _: worker(), 4, cores=2)) == {worker()}

    @needs_fork
    def test_a_job_may_have_children_as_pm_sample_does(self, eager):
        def job(_):
            child = fork_context().Process(target=int)
            child.start()
            child.join()
            return child.exitcode

        assert results(job, 3, cores=2) == [0, 0, 0]

    def test_an_error_arrives_with_its_traceback(self, eager):
        with pytest.raises(ZeroDivisionError, match=r"(?s)In a worker process.*<lambda>"):
            results(lambda task: 1 / (task - 5), 10, cores=2)

    def test_an_error_that_cannot_be_pickled_arrives_as_text(self, eager):
        def job(task):
            if task:
                raise KeyError("no such column", threading.Lock())

        with pytest.raises(RuntimeError, match=r"KeyError.*no such column"):
            results(job, 4, cores=2)

    def test_work_that_kills_two_workers_is_given_up(self, eager, tmp_path):
        def job(task):
            if task == 3:
                (tmp_path / str(os.getpid())).touch()
                os._exit(7)

        with pytest.raises(BrokenProcessPool, match="exit code 7.*cores=1"):
            results(job, 6, cores=2)
        assert len(list(tmp_path.iterdir())) == 2

    @needs_fork
    def test_the_work_of_killed_workers_is_done_again(self, eager, tmp_path):
        def job(seed):
            if seed in (1, 2, 150) and not (tmp_path / str(seed)).exists():
                (tmp_path / str(seed)).touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return draw(seed)

        assert results(job, 200, cores=2) == [draw(seed) for seed in range(200)]
        assert len(list(tmp_path.iterdir())) == 3

    def test_all_workers_may_be_killed_at_once(self, eager):
        others = set(multiprocessing.active_children())
        run = run_tasks(draw, range(50), cores=2, executor=None)
        first = [next(run) for _ in range(4)]
        for process in set(multiprocessing.active_children()) - others:
            process.kill()
        assert sorted([*first, *run]) == [(seed, draw(seed)) for seed in range(50)]

    def test_work_that_cannot_reach_a_spawned_worker_runs_here(self, eager, monkeypatch, caplog):
        monkeypatch.setattr(_parallel, "start_method", lambda: "spawn")
        lock = threading.Lock()
        assert results(lambda _: lock and worker(), 5, cores=2) == [worker()] * 5
        assert "Running on one core" in caplog.text

    @needs_fork
    @pytest.mark.parametrize("how", ["interrupt", "close"])
    def test_stopping_ends_busy_workers_quietly(self, eager, capfd, request, how):
        # A shell starts a background job with Ctrl-C ignored.
        previous = signal.signal(signal.SIGINT, signal.default_int_handler)
        request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
        others = set(multiprocessing.active_children())
        job = lambda task: task > 1 and time.sleep(20)  # noqa: E731
        run = run_tasks(job, range(6), cores=2, executor=None)
        assert [next(run)[0], next(run)[0]] == [0, 1]
        workers = set(multiprocessing.active_children()) - others
        if how == "close":
            run.close()
        else:
            # A terminal sends Ctrl-C to the workers too.
            for process in workers:
                os.kill(process.pid, signal.SIGINT)
            main = threading.main_thread().ident
            threading.Timer(0.2, signal.pthread_kill, (main, signal.SIGINT)).start()
            with pytest.raises(KeyboardInterrupt):
                next(run)
        assert [process.exitcode for process in workers] == [-signal.SIGKILL] * 2
        assert capfd.readouterr().err == ""


class TestPools:
    @pytest.mark.parametrize(
        "make_pool",
        [
            lambda: ThreadPoolExecutor(2),
            lambda: ProcessPoolExecutor(2, mp_context=fork_context()),
            lambda: ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")),
            lambda: loky.ProcessPoolExecutor(1),
        ],
        ids=["threads", "fork", "spawn", "loky"],
    )
    def test_each_worker_has_one_copy_and_the_pool_stays_open(self, make_pool):
        with make_pool() as pool:
            assert_one_copy_each(results(Job(), 60, executor=pool))
            with pytest.raises(ZeroDivisionError):
                results(lambda task: 1 / task, 20, executor=pool)
            assert pool.submit(abs, -1).result() == 1

    def test_messages_are_few_and_do_not_hold_the_job(self, forked_pool):
        pool, data = CountingPool(forked_pool), np.arange(2**17)
        assert results(lambda task: data[task], 3000, executor=pool) == list(range(3000))
        assert len(pool.sizes) < 300
        assert max(pool.sizes) < data.nbytes / 10

    def test_workers_that_cannot_read_our_files_are_sent_the_job(self, forked_pool, monkeypatch):
        monkeypatch.setattr(executors.Path, "rename", lambda *_: None)
        pool = CountingPool(forked_pool)
        assert_one_copy_each(results(Job(), 200, executor=pool))
        assert 0 < sum(size > 2**20 for size in pool.sizes) < len(pool.sizes) / 2

    def test_old_jobs_and_files_are_dropped(self, tmp_path, monkeypatch):
        monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
        with ThreadPoolExecutor(1) as pool:
            for _ in range(4):
                results(Job(), 1, executor=CountingPool(pool))
            assert pool.submit(lambda: len(executors._this_thread.copies)).result() == 2
        assert not list(tmp_path.iterdir())

    def test_few_tasks_are_in_flight_and_closing_cancels_them(self, tmp_path):
        def job(task):
            (tmp_path / str(task)).touch()
            while task and not (tmp_path / "closed").exists():
                time.sleep(0.01)

        with ThreadPoolExecutor(1) as threads:
            pool = CountingPool(threads)
            run = run_tasks(job, range(1000), cores=None, executor=pool)
            next(run)
            run.close()
            (tmp_path / "closed").touch()
        assert len(pool.sizes) == 4
        assert {path.name for path in tmp_path.iterdir()} <= {"0", "1", "closed"}

    def test_a_broken_pool_is_explained(self, forked_pool):
        with pytest.raises(BrokenProcessPool, match="A worker of `executor` died"):
            results(lambda _: os._exit(1), 1, executor=forked_pool)

    def test_a_job_that_cannot_be_pickled_is_explained(self, forked_pool):
        lock = threading.Lock()
        with pytest.raises(TypeError, match=r"cannot be pickled.*cores=1"):
            results(lambda _: lock, 1, executor=forked_pool)


class TestDask:
    @pytest.fixture(scope="class")
    @classmethod
    def client(cls):
        options = {"n_workers": 2, "threads_per_worker": 2, "host": "127.0.0.1"}
        options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
        with LocalCluster(**options) as cluster, Client(cluster) as client:
            yield client

    @staticmethod
    def jobs_held(client):
        plugins = client.run(lambda dask_worker: list(dask_worker.plugins))
        return sum(name.startswith("lossbayes") for names in plugins.values() for name in names)

    def test_the_job_travels_once_to_each_worker(self, client, tmp_path, monkeypatch):
        class Payload(bytes):
            def __reduce__(self):
                return arrive, (bytes(self),)

        def arrive(payload):
            with open(tmp_path / "arrivals", "a") as log:
                print(os.getpid(), file=log)
            return payload

        monkeypatch.setattr(executors, "pack", lambda job: Payload(cloudpickle.dumps(job)))
        assert_one_copy_each(results(Job(), 200, executor=client))
        arrivals = map(int, (tmp_path / "arrivals").read_text().split())
        assert sorted(arrivals) == sorted(client.run(os.getpid).values())
        assert self.jobs_held(client) == 0

    def test_errors_and_early_closing_leave_the_cluster_clean(self, client):
        with pytest.raises(ZeroDivisionError):
            results(lambda task: 1 / task, 50, executor=client)
        run = run_tasks(Job(), range(1000), cores=None, executor=client)
        next(run)
        assert self.jobs_held(client) == 2
        run.close()
        assert self.jobs_held(client) == 0

    def test_a_worker_may_die(self, client, tmp_path):
        def job(seed):
            if seed == 40 and not (tmp_path / "died").exists():
                (tmp_path / "died").touch()
                os._exit(1)
            return draw(seed)

        assert results(job, 100, executor=client) == [draw(seed) for seed in range(100)]
        assert (tmp_path / "died").exists()
