"""One run at a time in an output folder."""

import errno
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from .._core.warnings import warn
from .outputs import check_folder, remove_old_drafts

_LOCK = ".orthocp.lock"
# Other users of a shared folder must be able to wait for the lock.
_FOR_EVERYONE = 0o666
_NO_LOCKS = errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS
_SECONDS_BETWEEN_TRIES = 0.1


@contextmanager
def holding(folder: Path) -> Iterator[None]:
    """Wait until no other run uses a folder, and keep others out until the end.

    The system holds the lock, and frees it even if the run is killed. A marker file in
    its place would not be freed. Folders that were made for the lock, and are still
    empty, are removed.
    """
    check_folder(folder)
    absolute = folder.absolute()
    new = [path for path in (absolute, *absolute.parents) if not path.exists()]
    lock = FileLock(folder / _LOCK, mode=_FOR_EVERYONE, fallback_to_soft=False)
    if _acquire(lock, folder / _LOCK):
        remove_old_drafts(folder)
    try:
        yield
    finally:
        # A run that waits sees that the file has gone, and makes another. Windows
        # refuses this, and there filelock removes the file itself.
        with suppress(OSError):
            (folder / _LOCK).unlink()
        lock.release()
        with suppress(OSError):
            for path in new:
                path.rmdir()


def _acquire(lock: FileLock, file: Path) -> bool:
    """Wait for the lock. Return False if the disk has no locks."""
    waiting = False
    while True:
        try:
            # The run before may have removed the folder that it made.
            file.parent.mkdir(parents=True, exist_ok=True)
            lock.acquire(blocking=False)
            return True
        except OSError as error:
            if error.errno in _NO_LOCKS:
                warn(f"The disk of {file.parent} has no locks. Start no other run.")
                return False
            anothers = isinstance(error, PermissionError) and file.exists()
            vanished = isinstance(error, FileNotFoundError) and waiting
            if not (isinstance(error, Timeout) or anothers or vanished):
                raise ValueError(
                    f"Cannot write to {file.parent}: {error.strerror or error}. Choose "
                    "another --out."
                ) from error
        if not waiting:
            print(
                f"Waiting for another run that uses {file.parent}.\n"
                f"If there is none, remove {file}.",
                file=sys.stderr,
                flush=True,
            )
        waiting = True
        time.sleep(_SECONDS_BETWEEN_TRIES)
