"""Hold BLAS to one thread, so that workers do not compete and all round alike."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache

from threadpoolctl import ThreadpoolController


@lru_cache(maxsize=1)
def _libraries(module_count: int) -> ThreadpoolController:
    """The search costs milliseconds: repeat it only after an import, which may load a BLAS."""
    return ThreadpoolController().select(user_api="blas")


class _SharedLimit:
    """The setting belongs to the process: the first thread in sets it, the last out restores it."""

    def __init__(self) -> None:
        self.holders = 0
        self.restore = ExitStack()
        self.renew_lock()

    def renew_lock(self) -> None:
        self.lock = threading.Lock()

    def acquire(self) -> None:
        with self.lock:
            if not self.holders:
                self.restore.enter_context(_libraries(len(sys.modules)).limit(limits=1))
            self.holders += 1

    def release(self) -> None:
        with self.lock:
            self.holders -= 1
            if not self.holders:
                self.restore.close()


_limit = _SharedLimit()
if sys.platform != "win32":
    os.register_at_fork(after_in_child=_limit.renew_lock)


@contextmanager
def single_threaded() -> Iterator[None]:
    """Run BLAS on one thread, then restore the user's setting. Safe to nest, and in threads."""
    _limit.acquire()
    try:
        yield
    finally:
        _limit.release()
