"""Blocks that are changed as they are read, so that X is never copied whole."""

from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np

from ..._algebra import Array, Shape
from ..._algebra.components import Components
from ..._checks.limits import CACHE_ENTRIES
from ..._checks.weights import Weights
from ..precision import DOUBLE
from .blocks import Kernel, Passes
from .reader import Reader, without_gaps


@dataclass(frozen=True)
class ChangedBlocks:
    """`change` makes each block from its raw form and its rows of `per_sample`."""

    blocks: Passes
    dtype: np.dtype[Any]
    change: Kernel
    per_sample: tuple[Array, ...]
    sample_shape: Shape | None = None  # after the change, if it is another

    @property
    def shape(self) -> Shape:
        return self.blocks.shape[0], *(self.sample_shape or self.blocks.shape[1:])

    def sized(self, entries: int) -> "ChangedBlocks":
        return replace(self, blocks=self.blocks.sized(entries))

    def total(
        self, kernel: Kernel, *per_sample: Array, combine: Kernel = np.add
    ) -> Any:
        rows = (*self.per_sample, *per_sample)
        return self.blocks.total(self._after_change(kernel), *rows, combine=combine)

    def join(self, kernel: Kernel, *per_sample: Array, axis: int = 0) -> Array:
        rows = (*self.per_sample, *per_sample)
        return self.blocks.join(self._after_change(kernel), *rows, axis=axis)

    def take(self, rows: Array) -> Array:
        return self.change(self.blocks.take(rows), *(a[rows] for a in self.per_sample))

    def _after_change(self, kernel: Kernel) -> Kernel:
        change, own = self.change, len(self.per_sample)  # `self` must not go to workers
        return lambda raw, *rows: kernel(change(raw, *rows[:own]), *rows[own:])


def read_ahead(blocks: Passes, read: Reader, weights: Weights | None) -> Passes:
    """Read each sample, and multiply it by the root of its copies if it has any."""
    if weights is None:
        return ChangedBlocks(blocks, read.dtype, read, ())

    def change(raw: Array, copies: Array) -> Array:
        roots = np.sqrt(copies).astype(read.dtype).reshape(-1, *[1] * (raw.ndim - 1))
        with np.errstate(over="ignore"):  # in a sample that is left out
            return without_absent(read(raw), copies) * roots

    return ChangedBlocks(blocks, read.dtype, change, (weights.copies,))


def fill_gaps(
    mean: Array | float, components: Components | None, raw: Array, latent: Array
) -> Array:
    """Return a block whose gaps hold the mean, plus K times `latent` if K is given."""
    block, step = Reader(DOUBLE)(raw), samples_in_cache(raw.shape[1:])
    filled = np.empty(raw.shape)
    for first in range(0, len(raw), step):
        rows, values = slice(first, first + step), mean
        if components:
            values = components.expand(latent[rows])
            values += mean
        without_gaps(block[rows], values, out=filled[rows])
    return filled


def samples_in_cache(sample_shape: Shape) -> int:
    """Return how many samples to take through a chain of elementwise steps at once."""
    return max(1, CACHE_ENTRIES // 4 // prod(sample_shape))


def without_absent(block: Array, copies: Array) -> Array:
    """Return the block with zeros for the samples that have no weight."""
    if not copies.all():
        block = block.copy()
        block[copies == 0] = 0
    return block
