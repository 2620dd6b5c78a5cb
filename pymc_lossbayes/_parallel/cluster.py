"""Send a job to the workers of a Dask cluster. Imported only when the user passes a client."""

import time
import uuid
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import Any

from distributed import WorkerPlugin, get_worker

from pymc_lossbayes._parallel.batches import Batch, Finished, ThreadCopies
from pymc_lossbayes._parallel.executors import Channel


class _JobPlugin(WorkerPlugin):
    """Scattered data dies with its worker; the scheduler keeps a plugin and gives it to all."""

    def __init__(self, payload: bytes) -> None:
        self.copies = ThreadCopies(payload)


def _run_plugged_job(name: str, batch: Batch) -> Finished | None:
    plugin: Any = get_worker().plugins.get(name)
    return None if plugin is None else plugin.copies.run(batch)


@contextmanager
def cluster_channel(client: Any, payload: bytes) -> Iterator[Channel]:
    """Keep the job on every worker, present or future, until the block is left."""
    name = f"lossbayes-{uuid.uuid4().hex}"

    def submit(batch: Batch) -> Future:
        return client.submit(_run_plugged_job, name, batch, pure=False)

    def resubmit(batch: Batch) -> Future:
        client.register_plugin(_JobPlugin(payload), name=name)
        return submit(batch)

    @lru_cache(maxsize=1)
    def threads_at(second: int) -> int:
        return max(1, sum(client.nthreads().values()))

    try:
        # A worker that dies just now breaks the broadcast. Any that it missed will ask again.
        with suppress(OSError):
            client.register_plugin(_JobPlugin(payload), name=name)
        yield Channel(submit, resubmit, lambda: threads_at(int(time.monotonic())))
    finally:
        # A lost worker or a closed client has dropped the job already, and must not hide results.
        with suppress(Exception):
            client.unregister_worker_plugin(name)
