"""Refusals of requests that cannot be met, made before any work is done."""

import importlib
import os
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType

_CONTAINER_LIMITS = (
    "/sys/fs/cgroup/memory.max",
    "/sys/fs/cgroup/memory/memory.limit_in_bytes",
)
_ASSUMED_MEMORY = 2**40  # where the system does not say, as on Windows


class TooLargeError(MemoryError, ValueError):
    """The arguments ask for more memory than there is."""


@cache
def total_memory() -> int:
    """Return the bytes of physical memory, or the container's limit if lower."""
    total = _ASSUMED_MEMORY
    with suppress(AttributeError, OSError, ValueError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            total = min(total, int(Path(path).read_text()))
    return total


def require_memory(n_bytes: int, purpose: str, way_out: str) -> None:
    """Raise if `n_bytes` exceeds the machine's memory."""
    if n_bytes > total_memory():
        raise TooLargeError(
            f"{purpose} needs about {n_bytes / 2**30:,.1f} GiB of memory, and this "
            f"machine has {total_memory() / 2**30:,.1f} GiB. {way_out}"
        )


def require_module(name: str, package: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to get it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"This needs {package}. Run `pip install {package}`, or install "
            f"orthocp_sklearn with its [{extra}] extra."
        ) from error
