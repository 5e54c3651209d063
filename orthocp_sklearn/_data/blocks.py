"""The one reader of dense samples. It yields blocks, so X is never copied whole."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial, reduce
from math import ceil, prod
from operator import iadd
from typing import Any, Self

import numpy as np

from .._core.aliases import Array, Shape
from .._core.limits import (
    BLOCK_ENTRIES,
    DOUBLE,
    KEPT_BYTES,
    SINGLE,
    THREAD_ENTRIES,
    total_memory,
)
from .._core.linalg import Matricised, memory_order
from .._core.threads import blas_threads_as_workers, in_order, on_one_blas_thread
from .._core.validation import Weights
from .arrays import with_numpy_mask

# The most to read at once for the sake of whole storage chunks.
_READ_BYTES = 2**26
# Handing a task to a thread costs as much as a small block does. So a task has several
# blocks, up to so many entries.
_TASK_ENTRIES = 2**23
# Tasks stay small enough that there are so many to share out.
_FEWEST_TASKS = 8
# A kept array may take the memory divided by this, so that fits can run side by side.
_MEMORY_PARTS = 8

# Takes a block of samples, and the matching rows of any per-sample arrays.
Kernel = Callable[..., Any]


@dataclass(frozen=True)
class Blocks:
    """Blocks of anything that slices like a NumPy array: memmap, HDF5, Zarr.

    Each is read, reshaped to `layout`, and put through the `changes` in turn. So it
    reaches a kernel ready for use, with the `shape` and `dtype` given here.
    """

    array: Any
    # The shape of one sample, before the changes.
    layout: Shape
    shape: Shape
    dtype: np.dtype[Any]
    # The entries of a block. It holds at least one sample.
    entries: int
    changes: tuple[tuple[Kernel, tuple[Array, ...]], ...] = ()
    threaded: bool = False

    @classmethod
    def of(cls, array: Any, layout: Shape | None = None) -> Self:
        """See an array as it is, or with another shape for each sample."""
        shape = tuple(map(int, (array.shape[0], *(layout or array.shape[1:]))))
        return cls(array, shape[1:], shape, array.dtype, BLOCK_ENTRIES)

    def in_memory(self, split: int) -> Array | None:
        """Return the whole array, if BLAS can take it with `split` axes as rows."""
        plain = type(self.array) is np.ndarray and not self.changes
        if not (plain and self.dtype in (SINGLE, DOUBLE)):
            return None
        # This at most splits an axis, and so makes no copy.
        array = self.array.reshape(self.shape)
        return array if Matricised.can_view(array, split) else None

    def sized(self, entries: int) -> Self:
        """Make the blocks about so large."""
        return replace(self, entries=entries)

    def on_threads(self, entries: int) -> Self:
        """Share blocks of about that size out among worker threads.

        That pays where the products are too thin for BLAS's own threads.
        """
        threaded = self.shape[0] * prod(self.layout) > THREAD_ENTRIES
        return replace(self, entries=entries, threaded=threaded)

    def changed(self, change: Kernel, *per_sample: Array, **result: Any) -> Self:
        """Add a change. `result` gives the new `shape` or `dtype`, if there is one."""
        return replace(self, changes=(*self.changes, (change, per_sample)), **result)

    def as_floats(
        self, dtype: np.dtype[Any], mean: Array | None = None, scale: float = 1.0
    ) -> Self:
        """Apply the function `as_floats` to each block."""
        change = partial(as_floats, dtype=dtype, mean=mean, scale=scale)
        return self.changed(change, dtype=dtype)

    def weighted(self, weights: Weights | None) -> Self:
        """Multiply each sample of floats by the root of its copies."""
        return self.changed(weighted, weights.copies) if weights else self

    def total(
        self, kernel: Kernel, *per_sample: Array, combine: Kernel = np.add
    ) -> Any:
        """Combine the results of all blocks, in order."""
        with self._results(kernel, per_sample, combine) as results:
            return reduce(combine, results)

    def join(self, kernel: Kernel, *per_sample: Array, axis: int = 0) -> Array:
        """Concatenate the results of all blocks."""
        parts = self.total(partial(_listed, kernel), *per_sample, combine=iadd)
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=axis)

    def map(self, kernel: Kernel, row_shape: Shape, dtype: np.dtype[Any]) -> Any:
        """Return a row of known shape per sample; lazily, if the array is lazy."""
        result = np.empty((self.shape[0], *row_shape), dtype)
        self.write(lambda block, rows: np.copyto(rows, kernel(block)), result)
        return result

    def write(self, kernel: Kernel, result: Array) -> None:
        """Have a kernel write to each block's own rows of `result`. Not for Dask."""
        self.total(kernel, result, combine=lambda *_: None)

    def wrap(self, rows: Array) -> Any:
        """Put a row per sample in the kind of array that `map` returns."""
        return rows

    @property
    def task_entries(self) -> int:
        """The most entries for a worker at a time. Those that are read take memory."""
        is_view = isinstance(self.array, np.ndarray)
        return _TASK_ENTRIES // (1 if is_view else self.array.dtype.itemsize)

    @property
    def most_kept_bytes(self) -> int:
        """The bytes that a fit may keep of an array that it makes from these blocks.

        Beside an array in memory, that is as much as PCA's float32 copy of it takes.
        """
        if isinstance(self.array, np.memmap) or not isinstance(self.array, np.ndarray):
            return KEPT_BYTES
        copy = SINGLE.itemsize * self.shape[0] * prod(self.layout)
        return max(KEPT_BYTES, min(copy, total_memory() // _MEMORY_PARTS))

    def _changes_of(self, rows: Any) -> tuple[tuple[Kernel, tuple[Array, ...]], ...]:
        return tuple(
            (change, tuple(array[rows] for array in per_sample))
            for change, per_sample in self.changes
        )

    @contextmanager
    def _results(
        self, kernel: Kernel, per_sample: tuple[Array, ...], combine: Kernel
    ) -> Iterator[Iterator[Any]]:
        """Provide the results in order, whichever thread computed them."""
        step = length = max(1, self.entries // prod(self.layout))
        shared_out = self.threaded and self.shape[0] > step
        if shared_out:
            length = self._task_length(step)
        with blas_threads_as_workers() if shared_out else nullcontext(1) as n_workers:
            tasks: Iterator[Callable[[], Any]] = (
                partial(self._run, kernel, per_sample, combine, step, first, raw)
                for first, raw in self._read(length)
            )
            if n_workers > 1:
                tasks = (partial(on_one_blas_thread, task) for task in tasks)
            with closing(in_order(tasks, n_workers)) as results:
                yield results

    def _task_length(self, step: int) -> int:
        """Return how many samples a worker takes at a time: about `step`, or more.

        The number of workers has no say in it, so that it cannot change any sum.
        """
        n_samples = self.shape[0]
        size = prod(self.layout)
        most = max(step, min(self.task_entries // size, n_samples // _FEWEST_TASKS))
        # An even number of equal tasks leaves neither of two workers idle at the end.
        return ceil(n_samples / (2 * ceil(n_samples / most / 2)))

    def _read(self, step: int) -> Iterator[tuple[int, Array]]:
        """Yield up to `step` raw samples at a time, with the place of the first."""
        # A read that ends inside a storage chunk makes the next one decode it again.
        chunk = (getattr(self.array, "chunks", None) or (1,))[0]
        sample_bytes = prod(self.layout) * self.array.dtype.itemsize
        most = max(step, _READ_BYTES // sample_bytes)
        length = min(max(step // chunk, 1) * chunk, most)
        for first in range(0, self.shape[0], length):
            raw = with_numpy_mask(self.array[first : first + length])
            for offset in range(0, len(raw), step):
                block = raw[offset : offset + step]
                # A view that waits for a worker would keep two long reads in memory.
                yield first + offset, block.copy() if length > step else block
            del raw, block

    def _run(
        self,
        kernel: Kernel,
        per_sample: tuple[Array, ...],
        combine: Kernel,
        step: int,
        first: int,
        raw: Array,
    ) -> Any:
        """Combine the results for some samples, in equal blocks of up to `step`."""
        step = ceil(len(raw) / ceil(len(raw) / step))
        results = (
            self._apply(kernel, per_sample, first + offset, raw[offset : offset + step])
            for offset in range(0, len(raw), step)
        )
        return reduce(combine, results)

    def _apply(
        self, kernel: Kernel, per_sample: tuple[Array, ...], first: int, raw: Array
    ) -> Any:
        block = raw.reshape(-1, *self.layout)
        rows = slice(first, first + len(raw))
        for change, own in self._changes_of(rows):
            block = change(block, *own)
        return kernel(block, *(array[rows] for array in per_sample))


def _listed(kernel: Kernel, *arguments: Array) -> list[Any]:
    return [kernel(*arguments)]


def as_floats(
    raw: Array, dtype: np.dtype[Any], mean: Array | None = None, scale: float = 1.0
) -> Array:
    """Return (raw - mean) / scale, compact, and with NaN for masked entries.

    The result may be `raw` itself: do not write to it.
    """
    if isinstance(raw, np.ma.MaskedArray):
        raw = np.ma.filled(raw.astype(dtype), np.nan)
    # The order in memory is kept: BLAS transposes far faster than a copy does.
    if mean is None:
        compact = raw.transpose(memory_order(raw)).flags.c_contiguous
        block = np.array(raw, dtype, copy=None if compact else True)
    else:
        block = np.empty_like(raw, dtype, subok=False)
        np.subtract(raw, mean.reshape(-1, *raw.shape[1:]), out=block)
    return block if scale == 1 else block / scale


def weighted(block: Array, copies: Array) -> Array:
    """Multiply each sample of a block of floats by the root of its copies."""
    roots = np.sqrt(copies).astype(block.dtype).reshape(-1, *[1] * (block.ndim - 1))
    return without_unweighted(block, copies) * roots


def without_unweighted(block: Array, copies: Array) -> Array:
    """Return the block with zeros for the samples that have no weight."""
    if not copies.all():
        block = block.copy()
        block[copies == 0] = 0
    return block


def without_missing(
    block: Array, fill: Array | float = 0, out: Array | None = None
) -> Array:
    """Return a copy with `fill` for NaN. Unlike `where`, this does not branch."""
    out = np.fmin(block, fill, out=out)
    return np.fmax(block, out, out=out)
