"""Worker processes of our own, which unlike those of ``concurrent.futures`` stop at once."""

import multiprocessing
import signal
import sys
import traceback
import warnings
from collections.abc import Iterator
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any

import cloudpickle

from pymc_lossbayes._parallel.batches import Backlog, Finished, Job, pack, run_batch, unpack
from pymc_lossbayes._parallel.blas import single_threaded

START_METHOD = "fork" if sys.platform == "linux" else "spawn"


def startup_seconds() -> float:
    """Roughly what it costs to start and end the workers: a spawned one imports PyMC."""
    return 0.1 if START_METHOD == "fork" else 5.0


def run_in_processes(job: Job, backlog: Backlog, count: int) -> Iterator[tuple[int, Any]]:
    """Work through the backlog in new processes, each with one batch at a time."""
    with _workers(job, count) as workers:
        busy: list[Any] = []

        def feed(pipe: Connection) -> None:
            if backlog:
                with _reporting_death(workers[pipe]):
                    pipe.send(backlog.take_share(count))
                busy.append(pipe)

        for pipe in workers:
            feed(pipe)
        while busy:
            ready: list[Any] = wait(busy)
            for pipe in ready:
                busy.remove(pipe)
                with _reporting_death(workers[pipe]):
                    message = pipe.recv_bytes()
                reply = cloudpickle.loads(message)
                if not isinstance(reply, Finished):
                    raise reply
                backlog.learn(reply)
                feed(pipe)
                yield from reply.results


@contextmanager
def _workers(job: Job, count: int) -> Iterator[dict[Connection, BaseProcess]]:
    """Start processes that hold the job, and end them however the block is left."""
    context: Any = multiprocessing.get_context(START_METHOD)
    forking = START_METHOD == "fork"
    payload = None if forking else pack(job)
    workers: dict[Connection, BaseProcess] = {}
    with ExitStack() as cleanup:
        with single_threaded(), _interrupts_deferred(), warnings.catch_warnings():
            # Python 3.12 warns if any thread exists, even the idle ones of BLAS or Jupyter.
            warnings.filterwarnings("ignore", ".*use of fork", DeprecationWarning)
            for _ in range(count):
                ours, theirs = context.Pipe()
                cleanup.enter_context(ours)
                inherited = (job, [*workers, ours]) if forking else (None, [])
                process = context.Process(target=_serve, args=(theirs, *inherited), daemon=True)
                with theirs:
                    process.start()
                cleanup.callback(process.join)
                cleanup.callback(process.kill)
                workers[ours] = process
        if payload is not None:
            # Sent only now, so that the workers import their modules side by side.
            for pipe, process in workers.items():
                with _reporting_death(process):
                    pipe.send_bytes(payload)
        yield workers
        # After a full run, let them leave in good order and flush what they printed.
        for pipe in workers:
            pipe.close()
        for process in workers.values():
            process.join(timeout=1)


@contextmanager
def _interrupts_deferred() -> Iterator[None]:
    """Children inherit the mask, so Ctrl-C cannot reach one before it has chosen to ignore it."""
    with ExitStack() as restore:
        if sys.platform != "win32":
            previous = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            restore.callback(signal.pthread_sigmask, signal.SIG_SETMASK, previous)
        yield


@contextmanager
def _reporting_death(process: BaseProcess) -> Iterator[None]:
    try:
        yield
    except (EOFError, OSError):
        process.join(timeout=1)
        advice = "It may have run out of memory: try fewer cores, or cores=1."
        if START_METHOD != "fork":
            advice += ' A script must also keep its work under `if __name__ == "__main__":`.'
        raise BrokenProcessPool(
            f"A worker process died with exit code {process.exitcode}. {advice}"
        ) from None


def _serve(pipe: Connection, job: Job | None, parent_ends: list[Connection]) -> None:
    """A worker's life: answer batches until the parent closes the pipe, or dies."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    for end in parent_ends:
        end.close()
    # The parent still ends us when it exits, but a job may now call pm.sample, which has children.
    multiprocessing.current_process().daemon = False
    with suppress(EOFError, OSError):
        payload = pipe.recv_bytes() if job is None else b""
        while True:
            batch = pipe.recv()
            try:
                job = unpack(payload) if job is None else job
                reply = cloudpickle.dumps(run_batch(job, batch))
            except BaseException as error:
                reply = _pickled_error(error)
            pipe.send_bytes(reply)


def _pickled_error(error: BaseException) -> bytes:
    """The error with its traceback as a note, or its text if it does not survive pickling."""
    note = "In a worker process:\n" + "".join(traceback.format_exception(error))
    try:
        portable = cloudpickle.loads(cloudpickle.dumps(error))
    except Exception:
        portable = RuntimeError(f"{type(error).__name__}: {error}")
    portable.add_note(note)
    return cloudpickle.dumps(portable)
