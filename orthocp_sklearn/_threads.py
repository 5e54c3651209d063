"""Worker threads for work that comes in independent parts."""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from threading import Lock
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")


def in_order(
    tasks: Iterable[Callable[[], Result]], n_workers: int
) -> Generator[Result, None, None]:
    """Run tasks on threads, and yield their results in the order of the tasks.

    The tasks are drawn only as workers come free, so few results wait in memory.
    Close the generator to cancel those that have not begun.
    """
    if n_workers == 1:
        yield from (task() for task in tasks)
        return
    pool, pending = ThreadPoolExecutor(n_workers), deque[Future[Result]]()
    try:
        for task in tasks:
            # The context carries NumPy's settings for floating-point errors.
            pending.append(pool.submit(copy_context().run, task))
            if len(pending) > n_workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _BlasLimit:
    """Holds BLAS to one thread for as long as any caller needs that.

    The limit belongs to the whole process, so the holders are counted. The first
    notes the user's limit, and the last puts it back.
    """

    def __init__(self) -> None:
        self._lock, self._n_holders, self._n_threads = Lock(), 0, 1
        self._limiter: Any = None

    @contextmanager
    def held(self) -> Iterator[int]:
        """Provide the number of threads that BLAS had before it was held."""
        with self._lock:
            if not self._n_holders:
                pools = _blas().info()
                self._n_threads = min((p["num_threads"] for p in pools), default=1)
                self._limiter = _blas().limit(limits=1)
            self._n_holders += 1
        try:
            yield self._n_threads
        finally:
            with self._lock:
                self._n_holders -= 1
                if not self._n_holders:
                    self._limiter.restore_original_limits()

    def release_in_child(self) -> None:
        """Put the limit back after a fork, which leaves the holders behind."""
        if self._n_holders:
            self._limiter.restore_original_limits()
        self._lock, self._n_holders = Lock(), 0


_LIMIT = _BlasLimit()
blas_threads_as_workers = _LIMIT.held
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_LIMIT.release_in_child)
