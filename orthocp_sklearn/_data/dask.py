"""Running a function over the chunks of a Dask array, where the chunks live.

This module is imported only when such an array turns up.
"""

from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, Self

import dask
import dask.array
import numpy as np

from .._core.aliases import Array, Shape
from .blocks import Blocks, Kernel


@dataclass(frozen=True)
class _Shared:
    """Functions and the arrays they hold: one node of the graph, for all the tasks."""

    kernel: Kernel
    changes: tuple[Kernel, ...]


def _run(
    shared: _Shared,
    chunk: Array,
    blocks: Blocks,
    of_changes: list[tuple[Array, ...]],
    method: Kernel,
    *per_sample: Array,
) -> Any:
    changes = tuple(zip(shared.changes, of_changes, strict=True))
    blocks = replace(blocks, array=chunk, changes=changes)
    return method(blocks, shared.kernel, *per_sample)


class DaskBlocks(Blocks):
    """Blocks of a Dask array whose chunks hold whole samples.

    Nothing is scattered or persisted. Each pass is one self-contained graph, so the
    scheduler can redo the part of a worker that is lost.
    """

    @classmethod
    def of(cls, array: Any, layout: Shape | None = None) -> Self:
        """Rechunk, if need be, so that no sample is split."""
        if max(array.numblocks[1:]) > 1:
            array = array.rechunk(("auto",) + (-1,) * (array.ndim - 1))
        return super().of(array, layout)

    def total(
        self, kernel: Kernel, *per_sample: Array, combine: Kernel = np.add
    ) -> Any:
        parts = self._tasks(partial(Blocks.total, combine=combine), kernel, per_sample)
        # The results are combined in pairs, so that few wait in memory.
        while len(parts) > 1:
            parts = [
                dask.delayed(reduce)(combine, parts[first : first + 2])
                for first in range(0, len(parts), 2)
            ]
        return parts[0].compute()

    def join(self, kernel: Kernel, *per_sample: Array, axis: int = 0) -> Array:
        tasks = self._tasks(partial(Blocks.join, axis=axis), kernel, per_sample)
        return np.concatenate(dask.compute(*tasks), axis=axis)

    def map(self, kernel: Kernel, row_shape: Shape, dtype: np.dtype[Any]) -> Any:
        tasks = self._tasks(Blocks.join, kernel, ())
        lengths = filter(None, self.array.chunks[0])
        meta = np.empty((0,) * (1 + len(row_shape)), dtype)
        parts = [
            dask.array.from_delayed(task, (length, *row_shape), meta=meta)
            for task, length in zip(tasks, lengths, strict=True)
        ]
        return dask.array.concatenate(parts)

    def wrap(self, rows: Array) -> Any:
        lengths = tuple(filter(None, self.array.chunks[0]))
        return dask.array.from_array(rows, (lengths, *rows.shape[1:]))

    def _tasks(
        self, method: Kernel, kernel: Kernel, per_sample: tuple[Array, ...]
    ) -> list[Any]:
        """Return a task for each chunk, which calls a method of its own `Blocks`."""
        shared = dask.delayed(_Shared)(kernel, tuple(c for c, _ in self.changes))
        chunks = self.array.to_delayed().ravel()
        first = 0
        tasks = []
        for chunk, length in zip(chunks, self.array.chunks[0], strict=True):
            rows = slice(first, first + length)
            first = first + length
            if length:
                shape = length, *self.shape[1:]
                # Dask runs its tasks side by side, so they are not `threaded`.
                blocks = Blocks(None, self.layout, shape, self.dtype, self.entries)
                of_changes = [own for _, own in self._changes_of(rows)]
                own = blocks, of_changes, method, *(a[rows] for a in per_sample)
                tasks.append(dask.delayed(_run)(shared, chunk, *own))
        return tasks
