"""Limits of the machine: memory, optional packages, and the range of floats."""

import importlib
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from math import frexp, isfinite
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from .aliases import Shape

# How much of X is converted at a time: 16 MiB in float64.
BLOCK_ENTRIES = 2**21
# What stays in the cache. Blocks have this size where small ones cost nothing.
CACHE_ENTRIES = 2**19
# For a block from which several arrays are made, so that all stay in the cache.
SMALL_BLOCK_ENTRIES = CACHE_ENTRIES // 2
# Enough work to repay handing it to a thread.
THREAD_ENTRIES = 2**20
# An array up to this size is kept, and not read or computed again.
KEPT_BYTES = 2**26

_GROUPS = Path("/sys/fs/cgroup")
_PROCESS = Path("/proc/self")
# The memory to count on where the system does not say, as on Windows.
_ASSUMED_MEMORY = 2**40

SINGLE = np.dtype(np.float32)
DOUBLE = np.dtype(np.float64)
# A difference of squares may lose two digits.
MOST_CANCELLED = 100


class TooLargeError(MemoryError, ValueError):
    """The arguments ask for more memory than there is."""

    def __init__(self, problem: str, way_out: str) -> None:
        super().__init__(problem, way_out)
        self.problem = problem
        self.way_out = way_out

    def __str__(self) -> str:
        return f"{self.problem} {self.way_out}"


def total_memory() -> int:
    """Return the bytes that this process could have: the least of all its limits."""
    return min([_machine_memory(), *_room_under_ulimit()])


@cache
def _machine_memory() -> int:
    total = _ASSUMED_MEMORY
    with suppress(AttributeError, OSError, ValueError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    groups = [Path("/")]
    with suppress(OSError):
        lines = (_PROCESS / "cgroup").read_text().splitlines()
        fields = (line.split(":", 2) for line in lines)
        groups += [
            Path(path) for _, kinds, path in fields if not kinds or "memory" in kinds
        ]
    # The limit of every enclosing control group applies, in either version's layout.
    for folder in {str(f)[1:] for group in groups for f in (group, *group.parents)}:
        for file in f"./{folder}/memory.max", f"memory/{folder}/memory.limit_in_bytes":
            with suppress(OSError, ValueError):
                total = min(total, int((_GROUPS / file).read_text()))
    return total


def _room_under_ulimit() -> Iterator[int]:
    """Yield what is left under `ulimit -v` and `ulimit -d`, where they are set."""
    try:
        import resource
    except ImportError:
        # Windows and Pyodide have no such module.
        return

    for kind, field in (resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            with suppress(OSError):
                pages = int((_PROCESS / "statm").read_text().split()[field])
                limit -= pages * resource.getpagesize()
            yield max(limit, 0)


def require_memory(n_bytes: int, purpose: str, way_out: str) -> None:
    """Raise if `n_bytes` exceeds the memory that this process could have."""
    if n_bytes > (total := total_memory()):
        raise TooLargeError(
            f"{purpose} needs about {n_bytes / 2**30:,.1f} GiB of memory, and this "
            f"process can have {total / 2**30:,.1f} GiB.",
            way_out,
        )


def require_room_to_fit(shape: Shape, rank: int, entries: int) -> None:
    """Raise unless the solver's copies of the factors and `entries` more will fit."""
    require_memory(
        8 * (8 * sum(shape) * rank + entries),
        f"A fit of rank {rank} to data of shape {shape}",
        "Lower the rank, or fit fewer or smaller samples.",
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


def working_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return float32 for float32 of either byte order, and float64 for the rest."""
    single = dtype.kind == "f" and dtype.itemsize == 4
    return np.dtype(np.float32 if single else np.float64)


def exact_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return `working_dtype`, but float32 for 8-bit values, which it holds exactly."""
    return SINGLE if dtype.itemsize == 1 else working_dtype(dtype)


def require_finite(peak: float) -> None:
    """Raise if the largest magnitude in the data is infinite."""
    if not isfinite(peak):
        raise ValueError(
            "The input contains infinity, or a value too large for float64. Replace "
            "such entries with finite values, or with NaN to treat them as missing."
        )


def safe_scale(peak: float, dtype: np.dtype[Any]) -> float:
    """Return 1, or a power of two near `peak` if its fourth power is out of range."""
    require_finite(peak)
    limit = float(np.finfo(dtype).max) ** 0.2
    if peak == 0 or 1 / limit < peak < limit:
        return 1.0
    return 2.0 ** (frexp(peak)[1] - 1)


def cancels(removed: Any, left: Any) -> bool:
    """Return whether taking `removed` off a sum of squares leaves too few digits."""
    return not np.all(removed / MOST_CANCELLED <= left)
