"""Worker threads for work that comes in independent parts."""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from functools import cache
from threading import Lock, get_ident
from typing import Any, Generic, TypeVar

from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")


class cached_property(Generic[Result]):
    """That of `functools`, without the lock that it has in Python 3.11.

    All instances share that lock, so fits on different threads would wait for each
    other, and a process that was forked while it was held would wait for ever.
    """

    def __init__(self, compute: Callable[[Any], Result]) -> None:
        self._compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, instance: Any, owner: Any = None) -> Result:
        if instance is None:
            return self  # type: ignore[return-value]
        value = vars(instance)[self._compute.__name__] = self._compute(instance)
        return value


def in_order(
    tasks: Iterable[Callable[[], Result]], n_workers: int
) -> Generator[Result, None, None]:
    """Run tasks on threads, and yield their results in the order of the tasks.

    The tasks are drawn only as workers come free, so few results wait in memory.
    Close the generator to cancel those that have not begun. If no thread can be had,
    the caller's own runs the tasks, and may then repeat one.
    """
    if n_workers == 1:
        yield from (task() for task in tasks)
        return
    pool = ThreadPoolExecutor(n_workers)
    pending = deque[Callable[[], Result]]()
    try:
        for task in tasks:
            try:
                # The context carries NumPy's settings for floating-point errors.
                pending.append(pool.submit(copy_context().run, task).result)
            except RuntimeError:
                # The main thread has ended, or there are no threads.
                pool.shutdown()
                pending.append(task)
            if len(pending) > n_workers:
                yield pending.popleft()()
        while pending:
            yield pending.popleft()()
    finally:
        pool.shutdown(cancel_futures=True)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _blas_threads() -> list[int]:
    return [pool["num_threads"] for pool in _blas().info()] or [1]


def on_one_blas_thread(task: Callable[[], Result]) -> Result:
    """Run a worker's task. MKL and OpenMP keep a separate limit for each thread.

    A limit that is already one is left alone. After Ctrl-C a worker can outlive the
    pass, and would otherwise put that one back over the user's own limit.
    """
    threaded = [pool["filepath"] for pool in _blas().info() if pool["num_threads"] > 1]
    with _blas().select(filepath=threaded).limit(limits=1):
        return task()


class _BlasLimit:
    """Lets one thread at a time trade BLAS's threads for as many workers.

    OpenBLAS has one limit for the whole process. Two threads that each noted it and
    put it back could leave it at one, so a thread that comes second goes without.
    """

    def __init__(self) -> None:
        self._lock = Lock()
        # The thread that holds the limit, its workers, and the user's own limits.
        self._holder: tuple[int, int, Any] | None = None

    @contextmanager
    def held(self) -> Iterator[int]:
        """Provide the number of workers, which is 1 if the limit cannot be had."""
        if (holder := self._holder) and holder[0] == get_ident():
            yield holder[1]
            return
        with ExitStack() as stack:
            if (n_workers := self._take(stack)) == 1:
                stack.close()
            yield n_workers

    def _take(self, stack: ExitStack) -> int:
        if not self._lock.acquire(blocking=False):
            return 1
        stack.callback(self._lock.release)
        if (n_workers := min(_blas_threads())) == 1:
            return 1
        stack.callback(setattr, self, "_holder", None)
        # This sets nothing, and so is ready to undo a limit that Ctrl-C cuts short.
        original = stack.enter_context(_blas().limit(limits=None))
        self._holder = get_ident(), n_workers, original
        stack.enter_context(_blas().limit(limits=1))
        # threadpoolctl ignores this thread while another is in `threadpool_limits`.
        return n_workers if max(_blas_threads()) == 1 else 1

    def release_in_child(self) -> None:
        """Put the limit back after a fork, which leaves the holder behind."""
        if self._holder:
            # Leaving this block restores the limit, and lets other threads set it.
            with self._holder[2]:
                pass
        self._lock = Lock()
        self._holder = None


_LIMIT = _BlasLimit()
blas_threads_as_workers = _LIMIT.held
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_LIMIT.release_in_child)
