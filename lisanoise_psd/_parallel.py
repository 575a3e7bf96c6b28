"""Threads for the work on blocks. NumPy and SciPy release the interpreter's lock for it."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from lisanoise_psd._progress import report_progress

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_MAX_THREADS = 4  # each holds a block in memory
_AHEAD = 3  # results for each thread, so that one slow item does not idle the other threads


def usable_cores() -> int:
    """The cores that this process may run on, which a batch system may have limited."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_order(
    function: Callable[[_Item], _Result], items: Sequence[_Item], task: str | None = None
) -> Iterator[_Result]:
    """Map on threads, a few items ahead. Sums of the results do not depend on the threads."""
    _keep_freed_memory()
    n_threads = min(usable_cores(), _MAX_THREADS)
    running: deque[Future[_Result]] = deque()
    pool = ThreadPoolExecutor(n_threads)
    try:
        for done in range(len(items)):
            ahead = items[done + len(running) : done + _AHEAD * n_threads]
            running.extend(pool.submit(function, item) for item in ahead)
            yield running.popleft().result()
            if task:
                report_progress(task, done + 1, len(items))
    finally:
        pool.shutdown(cancel_futures=True)


@cache
def _keep_freed_memory() -> None:
    """glibc keeps freed memory for reuse up to twice the largest array freed, if below 32 MB.

    Without one that large, each block's arrays would get fresh pages from the system.
    """
    np.empty(31 * 2**20, np.uint8)


class _SerialBlas:
    """Counts its users, so that overlapping ones leave the caller's setting as they found it."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._limits: Any = None

    def after_fork(self) -> None:
        """The thread that may have held the lock is gone."""
        self._lock = threading.Lock()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limits = _controller().limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limits.restore_original_limits()


_SERIAL_BLAS = _SerialBlas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_SERIAL_BLAS.after_fork)


def serial_blas() -> AbstractContextManager[None]:
    """Keep BLAS on one thread. Our matrices are small, and its threads would fight ours."""
    return _SERIAL_BLAS


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
