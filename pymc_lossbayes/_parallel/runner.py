"""Choose where tasks run."""

import os
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Executor
from numbers import Integral
from typing import Any, TypeVar

from pymc_lossbayes._parallel.batches import Backlog, Job, inside_worker, run_batch
from pymc_lossbayes._parallel.blas import single_threaded
from pymc_lossbayes._parallel.executors import is_dask_client, run_on_executor
from pymc_lossbayes._parallel.processes import run_in_processes, startup_seconds

Task = TypeVar("Task")
Result = TypeVar("Result")


def check_workers(cores: int | None, executor: Any) -> None:
    """Refuse a bad ``cores`` or ``executor``, or both together."""
    if cores is not None:
        if isinstance(cores, bool) or not isinstance(cores, Integral):
            raise TypeError(f"`cores` must be a whole number or None, not {cores!r}.")
        if cores < 1:
            raise ValueError(f"`cores` must be at least 1, not {cores}.")
    if executor is None:
        return
    if not (isinstance(executor, Executor) or is_dask_client(executor)):
        raise TypeError(
            "`executor` must be an instance of concurrent.futures.Executor or "
            f"dask.distributed.Client, not {executor!r}. For Dask, install pymc-lossbayes[dask]."
        )
    if is_dask_client(executor) and executor.asynchronous:
        raise ValueError("`executor` is an asynchronous Dask client: pass a blocking one.")
    if cores is not None:
        raise ValueError(
            "`cores` and `executor` do not combine: an executor has its own number of workers. "
            "Pass only one of them."
        )


def run_tasks(
    job: Callable[[Task], Result], tasks: Sequence[Task], *, cores: int | None, executor: Any
) -> Generator[tuple[int, Result], None, None]:
    """Yield ``(index, job(tasks[index]))`` for every task, in any order.

    Parameters
    ----------
    job
        May be large, and need not be thread-safe: each worker gets one copy and keeps it.
    tasks
        Small and picklable. They carry their own seeds, since any worker may run any of them,
        and on Dask more than once.
    cores
        The most processes to use; None is up to four. They start only if they would save time.
    executor
        A ``concurrent.futures.Executor`` or a Dask client, in place of ``cores``. It stays open.

    Notes
    -----
    Closing the generator cancels pending work. Consume it under ``contextlib.closing``, so that
    this also happens when the consumer itself is interrupted.
    """
    check_workers(cores, executor)
    return _run(job, Backlog(tasks), cores or min(4, _usable_cpus()), executor)


def _usable_cpus() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _run(
    job: Job, backlog: Backlog, cores: int, executor: Any
) -> Generator[tuple[int, Any], None, None]:
    if executor is not None:
        yield from run_on_executor(job, backlog, executor)
    elif cores == 1 or inside_worker():
        while backlog:
            [(index, task)] = backlog.take(1)
            with single_threaded():
                result = job(task)
            yield index, result
    else:
        yield from _run_until_worth_sharing(job, backlog, cores)
        if backlog:
            yield from run_in_processes(job, backlog, min(cores, len(backlog)))


def _run_until_worth_sharing(job: Job, backlog: Backlog, cores: int) -> Iterator[tuple[int, Any]]:
    """Run tasks here until their pace shows that processes would repay their start-up."""
    timed, seconds = 0, 0.0
    while backlog:
        finished = run_batch(job, backlog.take(1))
        yield from finished.results
        # The first task may compile, so its time says little. But if it dwarfs the start-up, a
        # wrong guess costs next to nothing, and a second task run alone might cost a lot.
        is_first = finished.results[0][0] == 0
        if is_first and finished.seconds < 5 * startup_seconds():
            continue
        timed, seconds = timed + 1, seconds + finished.seconds
        workers = max(1, min(cores, len(backlog)))
        if len(backlog) * seconds / timed * (1 - 1 / workers) > 2 * startup_seconds():
            return
