"""Threads for the work on blocks. NumPy and SciPy release the interpreter's lock for it."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from lisanoise_psd._progress import report_progress

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_MAX_THREADS = 4  # each holds a block in memory


def usable_cores() -> int:
    """The cores that this process may run on, which a batch system may have limited."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_order(
    function: Callable[[_Item], _Result], items: Sequence[_Item], task: str | None = None
) -> Iterator[_Result]:
    """Map on threads, a few items ahead. Sums of the results do not depend on the threads."""
    n_threads = min(usable_cores(), _MAX_THREADS)
    running: deque[Future[_Result]] = deque()
    pool = ThreadPoolExecutor(n_threads)
    try:
        for done in range(len(items)):
            ahead = items[done + len(running) : done + n_threads + 1]
            running.extend(pool.submit(function, item) for item in ahead)
            yield running.popleft().result()
            if task:
                report_progress(task, done + 1, len(items))
    finally:
        pool.shutdown(cancel_futures=True)


def serial_blas() -> AbstractContextManager[Any]:
    """Keep BLAS on one thread. Our matrices are small, and its threads would fight ours."""
    return _controller().limit(limits=1, user_api="blas")


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
