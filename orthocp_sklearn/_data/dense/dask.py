"""Running a function over the chunks of a Dask array, where the chunks live.

This module is imported only when such an array turns up.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import dask
import dask.array
import numpy as np

from ..._algebra import Array, Shape
from ..._checks.limits import BLOCK_ENTRIES
from .blocks import Kernel, LocalBlocks


@dataclass(frozen=True)
class _Job:
    """A kernel and the arrays it holds: one node of the graph, shared by all tasks."""

    kernel: Kernel
    sample_shape: Shape
    entries: int

    def blocks(self, chunk: Array) -> LocalBlocks:
        return LocalBlocks(chunk, (len(chunk), *self.sample_shape), self.entries)


def _total(job: _Job, chunk: Array, combine: Kernel, *rows: Array) -> Any:
    return job.blocks(chunk).total(job.kernel, *rows, combine=combine)


def _join(job: _Job, chunk: Array, axis: int, *rows: Array) -> Array:
    return job.blocks(chunk).join(job.kernel, *rows, axis=axis)


@dataclass(frozen=True)
class DaskBlocks:
    """Blocks of a Dask array whose chunks hold whole samples.

    Nothing is scattered or persisted. Each pass is one self-contained graph, so the
    scheduler can redo the share of a worker that is lost.
    """

    array: Any
    shape: Shape
    entries: int = BLOCK_ENTRIES
    floats = None

    @classmethod
    def open(cls, array: Any) -> "DaskBlocks":
        """Rechunk, if need be, so that no sample is split."""
        if max(array.numblocks[1:]) > 1:
            array = array.rechunk(("auto",) + (-1,) * (array.ndim - 1))
        return cls(array, tuple(map(int, array.shape)))

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.array.dtype

    def reshaped(self, sample_shape: Shape) -> "DaskBlocks":
        return replace(self, shape=(self.shape[0], *sample_shape))

    def sized(self, entries: int) -> "DaskBlocks":
        return replace(self, entries=entries)

    def total(
        self, kernel: Kernel, *per_sample: Array, combine: Kernel = np.add
    ) -> Any:
        parts = list(self._tasks(_total, kernel, combine, per_sample))
        while len(parts) > 1:  # in pairs, so that few results wait in memory
            parts = [
                dask.delayed(reduce)(combine, parts[first : first + 2])
                for first in range(0, len(parts), 2)
            ]
        return parts[0].compute()

    def join(self, kernel: Kernel, *per_sample: Array, axis: int = 0) -> Array:
        parts = dask.compute(*self._tasks(_join, kernel, axis, per_sample))
        return np.concatenate(parts, axis=axis)

    def map(self, kernel: Kernel, row_shape: Shape, dtype: np.dtype[Any]) -> Any:
        lengths = filter(None, self.array.chunks[0])
        meta = np.empty((0,) * (1 + len(row_shape)), dtype)
        parts = [
            dask.array.from_delayed(task, (length, *row_shape), meta=meta)
            for task, length in zip(self._tasks(_join, kernel, 0), lengths, strict=True)
        ]
        return dask.array.concatenate(parts)

    def take(self, rows: Array) -> Array:
        return self.array[rows].compute().reshape(-1, *self.shape[1:])

    def alike(self, rows: Array) -> Any:
        lengths = tuple(filter(None, self.array.chunks[0]))
        return dask.array.from_array(rows, (lengths, *rows.shape[1:]))

    @cached_property
    def _chunks(self) -> list[Any]:
        return list(self.array.to_delayed().ravel())

    def _tasks(
        self,
        function: Kernel,
        kernel: Kernel,
        setting: Any,
        per_sample: tuple[Array, ...] = (),
    ) -> Iterator[Any]:
        job = dask.delayed(_Job)(kernel, self.shape[1:], self.entries)
        first = 0
        for chunk, length in zip(self._chunks, self.array.chunks[0], strict=True):
            if length:
                rows = [array[first : first + length] for array in per_sample]
                yield dask.delayed(function)(job, chunk, setting, *rows)
            first += length
