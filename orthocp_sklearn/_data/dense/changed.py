"""Blocks that are changed as they are read, so that X is never copied whole."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._algebra.types import Array, Shape
from ..._checks.weights import Weights
from .blocks import Kernel, Passes
from .reader import Reader


@dataclass(frozen=True)
class ChangedBlocks:
    """`change` makes each block from its raw form and its rows of `per_sample`."""

    blocks: Passes
    dtype: np.dtype[Any]
    change: Kernel
    per_sample: tuple[Array, ...]

    @property
    def shape(self) -> Shape:
        return self.blocks.shape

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

    def _after_change(self, kernel: Kernel) -> Kernel:
        change, own = self.change, len(self.per_sample)  # `self` must not go to workers
        return lambda raw, *rows: kernel(change(raw, *rows[:own]), *rows[own:])


def weighed(blocks: Passes, reader: Reader, weights: Weights) -> Passes:
    """Read each sample, and multiply it by the root of its copies."""

    def change(raw: Array, copies: Array) -> Array:
        roots = np.sqrt(copies).astype(reader.dtype).reshape(-1, *[1] * (raw.ndim - 1))
        with np.errstate(over="ignore"):  # in a sample that is left out
            return without_absent(reader(raw), copies) * roots

    return ChangedBlocks(blocks, reader.dtype, change, (weights.copies,))


def without_absent(block: Array, copies: Array) -> Array:
    """Return the block with zeros for the samples that have no weight."""
    if not copies.all():
        block = block.copy()
        block[copies == 0] = 0
    return block
