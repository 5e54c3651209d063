"""Giving each core a block of its own.

Converting, filling and unfolding a block are done by one thread while BLAS's others
wait, and its products are too small to share well. So where BLAS has a few threads,
a pass takes them over.
"""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_MOST_THREADS = 8  # each holds a block; with more cores, BLAS is left to use them
_in_use = threading.Lock()  # the limit on BLAS is the whole process's


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def blas_asleep() -> Iterator[int]:
    """Hold BLAS to the calling thread, and provide the number of cores that it frees.

    Once woken, its other threads spin for a while, and slow down a pass that follows.
    """
    if not _in_use.acquire(blocking=False):
        yield 1
        return
    try:
        count = min((pool["num_threads"] for pool in _blas().info()), default=1)
        if not 1 < count <= _MOST_THREADS:
            yield 1
            return
        with _blas().limit(limits=1):
            yield count
    finally:
        _in_use.release()


def in_threads(calls: Iterable[Callable[[], Any]]) -> Generator[Any, None, None]:
    """Yield the result of each call, in order."""
    with blas_asleep() as count:
        if count == 1:
            yield from (call() for call in calls)
            return
        with ThreadPoolExecutor(count) as pool:
            running: deque[Future[Any]] = deque()
            for call in calls:
                if len(running) == count:
                    yield running.popleft().result()
                running.append(pool.submit(call))
            while running:
                yield running.popleft().result()
