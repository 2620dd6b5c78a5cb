"""Cut tasks into batches that are worth a message, and run a batch as a worker."""

import multiprocessing
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeAlias

import cloudpickle

from pymc_lossbayes._parallel.blas import single_threaded

Job: TypeAlias = Callable[[Any], Any]
#: Tasks, or their results, each with its index.
Batch: TypeAlias = list[tuple[int, Any]]

_BATCH_SECONDS = 0.1
_working = ContextVar("working", default=False)
_unpickling = threading.Lock()


class Finished(NamedTuple):
    """The results of a batch, and the time that they took."""

    results: Batch
    seconds: float


class Backlog:
    """The tasks that have not been handed out yet."""

    def __init__(self, tasks: Sequence[Any]) -> None:
        self._tasks = tasks
        self._next = 0
        self._size = 1

    def __len__(self) -> int:
        return len(self._tasks) - self._next

    def take(self, size: int) -> Batch:
        """Hand out the next tasks."""
        start, self._next = self._next, self._next + size
        return [(index, self._tasks[index]) for index in range(start, self._next)]

    def take_share(self, workers: int) -> Batch:
        """Hand out a batch; they shrink towards the end, so that the workers finish together."""
        return self.take(max(1, min(self._size, len(self) // (2 * workers))))

    def learn(self, finished: Finished) -> None:
        """Size later batches by a finished one, growing warily in case it was a lucky one."""
        growth = min(4.0, _BATCH_SECONDS / max(finished.seconds, 1e-9))
        self._size = int(growth * len(finished.results))


def pack(job: Job) -> bytes:
    """Pickle a job, with its closures and lambdas."""
    try:
        return cloudpickle.dumps(job)
    except Exception as error:
        raise TypeError(
            f"The work cannot be sent to other workers, because it cannot be pickled: {error}. "
            "Create that object inside the function that uses it, or run with cores=1."
        ) from error


def unpack(payload: bytes) -> Job:
    """Make a private copy of a job."""
    # Unpickling a PyTensor function links it again, which is not safe in two threads at once.
    with _unpickling:
        return cloudpickle.loads(payload)


def inside_worker() -> bool:
    """Whether this is a worker already, or a process that may not start any."""
    return _working.get() or multiprocessing.current_process().daemon


@contextmanager
def _as_worker() -> Iterator[None]:
    token = _working.set(True)
    try:
        with single_threaded():
            yield
    finally:
        _working.reset(token)


def run_batch(job: Job, batch: Batch) -> Finished:
    """Run and time a batch on one core."""
    with _as_worker():
        start = time.perf_counter()
        results = [(index, job(task)) for index, task in batch]
        return Finished(results, time.perf_counter() - start)


class ThreadCopies:
    """A job of which each thread gets its own copy, since jobs have scratch buffers."""

    def __init__(self, payload: bytes) -> None:
        self._payload = payload
        self._copies: dict[int, Job] = {}

    def run(self, batch: Batch) -> Finished:
        """Run a batch on the calling thread's copy."""
        thread = threading.get_ident()
        if thread not in self._copies:
            self._copies[thread] = unpack(self._payload)
        return run_batch(self._copies[thread], batch)
