"""Running a function over blocks of samples, from memory or from disk."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise
from math import prod
from typing import Any, Protocol, Self

import numpy as np

from ..._algebra import Array, Shape
from ..._checks.limits import BLOCK_ENTRIES
from ..libraries import with_numpy_mask

_READ_BYTES = 2**26  # the most to read at once for the sake of whole storage chunks

# Takes a block of samples, and the matching rows of any per-sample arrays.
Kernel = Callable[..., Any]


class Passes(Protocol):
    """Dense samples that can be visited a block at a time."""

    @property
    def shape(self) -> Shape: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def sized(self, entries: int) -> Self:
        """Make the blocks about so large, or one sample if that is larger."""

    def total(
        self, kernel: Kernel, *per_sample: Array, combine: Kernel = np.add
    ) -> Any:
        """Combine the results of all blocks, in order."""

    def join(self, kernel: Kernel, *per_sample: Array, axis: int = 0) -> Array:
        """Concatenate the results of all blocks."""

    def take(self, rows: Array) -> Array:
        """Return one block of the samples at some ascending places."""


class Blocks(Passes, Protocol):
    """The user's dense array."""

    @property
    def floats(self) -> Array | None:
        """The whole array, if it is in memory and of a type that BLAS takes."""

    def reshaped(self, sample_shape: Shape) -> "Blocks":
        """Give each sample another shape."""

    def map(self, kernel: Kernel, row_shape: Shape, dtype: np.dtype[Any]) -> Any:
        """Return a row of known shape per sample; lazily, if the array is lazy."""

    def alike(self, rows: Array) -> Any:
        """Give a row per sample the form that `map` returns."""


@dataclass(frozen=True)
class LocalBlocks:
    """Blocks of anything that slices like a NumPy array: memmap, HDF5, Zarr."""

    array: Any
    shape: Shape
    entries: int = BLOCK_ENTRIES
    starts: Sequence[int] | None = None  # of the blocks, in place of `entries`

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.array.dtype

    @property
    def floats(self) -> Array | None:
        if type(self.array) is np.ndarray and self.dtype in (np.float32, np.float64):
            return self.array.reshape(self.shape)  # at most splits an axis: no copy
        return None

    def reshaped(self, sample_shape: Shape) -> "LocalBlocks":
        return replace(self, shape=(self.shape[0], *sample_shape))

    def sized(self, entries: int) -> "LocalBlocks":
        return replace(self, entries=entries, starts=None)

    def joined_except(self, flagged: Array) -> "LocalBlocks":
        """Join each run of blocks that have no flagged sample, if most have none."""
        starts = np.arange(
            0, len(flagged), max(1, self.entries // prod(self.shape[1:]))
        )
        apart = np.logical_or.reduceat(flagged, starts)
        if 2 * apart.sum() >= len(apart):
            return self
        return replace(
            self, starts=starts[apart | np.append(True, apart[:-1])].tolist()
        )

    def total(
        self, kernel: Kernel, *per_sample: Array, combine: Kernel = np.add
    ) -> Any:
        return reduce(combine, self._results(kernel, per_sample))

    def join(self, kernel: Kernel, *per_sample: Array, axis: int = 0) -> Array:
        parts = list(self._results(kernel, per_sample))
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=axis)

    def map(self, kernel: Kernel, row_shape: Shape, dtype: np.dtype[Any]) -> Array:
        result, first = np.empty((self.shape[0], *row_shape), dtype), 0
        for part in self._results(kernel, ()):
            result[first : first + len(part)] = part
            first += len(part)
        return result

    def take(self, rows: Array) -> Array:
        if isinstance(self.array, np.ndarray):
            return self.array[rows].reshape(-1, *self.shape[1:])
        parts = [with_numpy_mask(self.array[row : row + 1]) for row in rows]
        return np.ma.concatenate(parts).reshape(-1, *self.shape[1:])

    def alike(self, rows: Array) -> Array:
        return rows

    def _results(self, kernel: Kernel, per_sample: tuple[Array, ...]) -> Iterator[Any]:
        n_samples, n_features = self.shape[0], prod(self.shape[1:])
        step = max(1, self.entries // n_features)
        # A read that ends inside a storage chunk makes the next one decode it again.
        chunk = (getattr(self.array, "chunks", None) or (1,))[0]
        most = max(step, _READ_BYTES // (n_features * self.dtype.itemsize))
        read = min(max(step // chunk, 1) * chunk, most)
        if self.starts:
            step = n_samples
        for first, end in pairwise(
            [*(self.starts or range(0, n_samples, read)), n_samples]
        ):
            raw = with_numpy_mask(self.array[first:end])
            for offset in range(0, len(raw), step):
                block = raw[offset : offset + step].reshape(-1, *self.shape[1:])
                rows = slice(first + offset, first + offset + len(block))
                yield kernel(block, *(array[rows] for array in per_sample))
            del raw, block  # or two reads would be in memory at once
