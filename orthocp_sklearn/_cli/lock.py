"""One run at a time in an output folder."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from .outputs import check_folder

_LOCK = ".orthocp.lock"


@contextmanager
def holding(folder: Path) -> Iterator[None]:
    """Wait until no other run uses a folder, and keep others out until the end.

    The system holds the lock, and frees it even if the run is killed. Folders that were
    made for it, and are still empty, are removed.
    """
    check_folder(folder)
    absolute = folder.absolute()
    new = [path for path in (absolute, *absolute.parents) if not path.exists()]
    lock = FileLock(folder / _LOCK)
    try:
        _acquire(lock, folder)
        yield
    finally:
        if lock.is_locked:
            # A run that waits sees that the file has gone, and makes another. Windows
            # refuses this, and there filelock removes the file itself.
            with suppress(OSError):
                (folder / _LOCK).unlink()
            lock.release()
        with suppress(OSError):
            for path in new:
                path.rmdir()


def _acquire(lock: FileLock, folder: Path) -> None:
    try:
        try:
            lock.acquire(blocking=False)
        except Timeout:
            print(
                f"Waiting for another run that uses {folder}.",
                file=sys.stderr,
                flush=True,
            )
            lock.acquire()
    except OSError as error:
        raise ValueError(
            f"Cannot write to {folder}: {error.strerror or error}. Choose another "
            "--out."
        ) from error
