"""Run on an executor that the user owns, sending the job to each of its workers once."""

import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple

from pymc_lossbayes._compat import pool_size
from pymc_lossbayes._parallel.batches import (
    Backlog,
    Batch,
    Finished,
    Job,
    ThreadCopies,
    pack,
    run_batch,
    unpack,
)

# Two, so that a pair of runs that share a pool do not evict each other at every batch.
_JOBS_KEPT = 2
_this_thread = threading.local()


class Channel(NamedTuple):
    """How batches reach an executor's workers.

    A future's result is None if its worker lacks the job: ``resubmit`` then sends both.
    """

    submit: Callable[[Batch], Future]
    resubmit: Callable[[Batch], Future]
    count_workers: Callable[[], int]


def is_dask_client(executor: object) -> bool:
    """Whoever has a client has imported Dask, so we need not."""
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(executor, distributed.Client)


def run_on_executor(job: Job, backlog: Backlog, executor: Any) -> Iterator[tuple[int, Any]]:
    """Work through the backlog, with at most two batches in flight for each worker."""
    in_flight: dict[Future, Batch] = {}
    done: SimpleQueue[Future] = SimpleQueue()

    def send(submit: Callable[[Batch], Future], batch: Batch) -> None:
        future = submit(batch)
        in_flight[future] = batch
        future.add_done_callback(done.put)

    with _open_channel(executor, pack(job)) as channel:
        try:
            while backlog or in_flight:
                workers = channel.count_workers()
                while backlog and len(in_flight) < 2 * workers:
                    send(channel.submit, backlog.take_share(workers))
                try:
                    # Wake now and then: a cluster may have grown, and Windows hears Ctrl-C only so.
                    future = done.get(timeout=0.5)
                except Empty:
                    continue
                batch = in_flight.pop(future)
                if (finished := future.result()) is None:
                    send(channel.resubmit, batch)
                else:
                    backlog.learn(finished)
                    yield from finished.results
        except BrokenExecutor as error:
            error.add_note(
                "A worker of `executor` died or could not start, perhaps for lack of memory. "
                "Such a pool cannot be used again: make a new one, with fewer workers."
            )
            raise
        finally:
            # A Dask client that has closed refuses, but its work has ended with it.
            with suppress(RuntimeError, OSError):
                for future in in_flight:
                    future.cancel()


def _open_channel(executor: Any, payload: bytes) -> AbstractContextManager[Channel]:
    if is_dask_client(executor):
        from pymc_lossbayes._parallel.cluster import cluster_channel

        return cluster_channel(executor, payload)
    if type(executor) is ThreadPoolExecutor:
        copies = ThreadCopies(payload)

        def submit(batch: Batch) -> Future:
            return executor.submit(copies.run, batch)

        return nullcontext(Channel(submit, submit, lambda: pool_size(executor)))
    return _pool_channel(executor, payload)


@contextmanager
def _pool_channel(executor: Executor, payload: bytes) -> Iterator[Channel]:
    """A pool cannot address one worker, so leave the job in a file for each to fetch."""
    with tempfile.TemporaryDirectory(prefix="lossbayes-", ignore_cleanup_errors=True) as folder:
        path = Path(folder, "job")
        # Without the file, as on a full disk, the workers ask for the job instead.
        with suppress(OSError):
            draft = path.with_name("draft")
            draft.write_bytes(payload)
            draft.rename(path)
        yield Channel(
            lambda batch: executor.submit(_run_kept_job, str(path), batch, None),
            lambda batch: executor.submit(_run_kept_job, str(path), batch, payload),
            lambda: pool_size(executor),
        )


def _run_kept_job(path: str, batch: Batch, payload: bytes | None) -> Finished | None:
    """Run a batch in a pool's worker; None if the job is out of reach, as on another machine."""
    jobs: dict[str, Job] = vars(_this_thread).setdefault("jobs", {})
    if path not in jobs:
        try:
            payload = payload or Path(path).read_bytes()
        except OSError:
            return None
        if len(jobs) == _JOBS_KEPT:
            del jobs[next(iter(jobs))]
        jobs[path] = unpack(payload)
    return run_batch(jobs[path], batch)
