"""The matrices of Algorithm 1 for dense data, made a piece at a time.

Whole, they can be as large as X. So the tensor is cut along one axis, which cuts each
matrix into blocks of rows or of columns, and each block is used and dropped.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from ..._algebra import Array, Shape
from ..._algebra.contractions import contract, unfold_stack
from ..._checks.limits import BLOCK_ENTRIES, CACHE_ENTRIES
from .blocks import Kernel, Passes


def unfold_contracted(stack: Array, mode: int, factors: Mapping[int, Array]) -> Array:
    """Unfold along `mode`, numbered as it was before `factors` were contracted."""
    return unfold_stack(stack, mode - sum(axis < mode for axis in factors))


def matrices_of(
    read: Kernel, mode: int, factors: Mapping[int, Array], transposed: bool
) -> Callable[[Array], Array]:
    """Return the function from a raw block to its part of every matrix.

    It works on as much of the block at a time as stays in the cache.
    """

    def part(raw: Array) -> Array:
        pieces = [
            unfold_contracted(contract(read(piece), factors), mode, factors)
            for piece in np.array_split(
                raw, min(len(raw), -(-raw.size // CACHE_ENTRIES))
            )
        ]
        return np.concatenate(pieces, 2 - transposed) if pieces[1:] else pieces[0]

    return part


def block_entries(shape: Shape, mode: int, factors: Mapping[int, Array]) -> int:
    """Choose the size of the blocks for `matrices_of`.

    Gram matrices are costly to add up. So the blocks are larger for a long mode, and
    for a stack as far as contracting the factors shrinks them.
    """
    if not factors:
        side = min(shape[mode], prod(shape) // shape[mode])
        return min(max(CACHE_ENTRIES, 8 * side**2), BLOCK_ENTRIES)
    rank = next(iter(factors.values())).shape[1]
    shrinks = prod(shape[mode] for mode in factors) // rank
    return min(2 * CACHE_ENTRIES * max(shrinks, 1), BLOCK_ENTRIES)


@dataclass
class DenseUnfoldings:
    """Each block gives some columns of every matrix, or rows if `transposed`."""

    blocks: Passes
    part: Callable[[Array], Array]
    shape: tuple[int, int, int]
    dtype: np.dtype[Any]
    transposed: bool
    # The length of each mode that the columns run over, in the order that the pieces
    # have them. It only matters where that order is not ascending.
    column_axes: Mapping[int, int] | None = None

    def gram(self) -> Array:
        return self._total(lambda piece: piece @ piece.mT)

    def gram_dot(self, vectors: Array) -> Array:
        rows = vectors.mT.astype(self.dtype)
        return self._total(lambda piece: (rows @ piece) @ piece.mT).mT

    def outer_dot(self, vectors: Array) -> Array:
        if self.transposed:
            return self._across(self._along(vectors))
        return self.gram_dot(vectors)

    def dot(self, vectors: Array) -> Array:
        if self.column_axes:
            modes = sorted(self.column_axes)
            lengths = [self.column_axes[mode] for mode in modes]
            places = [1 + modes.index(mode) for mode in self.column_axes]
            tensors = vectors.reshape(len(vectors), *lengths, -1)
            vectors = tensors.transpose(0, *places, -1).reshape(vectors.shape)
        return self._across(vectors) if self.transposed else self._along(vectors)

    def squared_row_norms(self) -> Array:
        if self.transposed:
            return self._join(lambda piece: np.einsum("rpq,rpq->rq", piece, piece))
        return self._total(lambda piece: np.einsum("rpq,rpq->rp", piece, piece))

    def _along(self, vectors: Array) -> Array:
        """Multiply along the side that is cut."""
        count, _, k = vectors.shape
        cut = vectors.astype(self.dtype).reshape(count, self.blocks.shape[0], -1, k)
        return self._total(
            lambda piece, own: piece @ own.swapaxes(0, 1).reshape(count, -1, k),
            cut.swapaxes(0, 1),
        )

    def _across(self, vectors: Array) -> Array:
        """Multiply along the side that is whole."""
        rows = vectors.mT.astype(self.dtype)
        return self._join(lambda piece: (rows @ piece).mT)

    def _total(self, function: Kernel, *per_slice: Array) -> Array:
        return self.blocks.total(self._kernel(function), *per_slice)

    def _join(self, function: Kernel) -> Array:
        return self.blocks.join(self._kernel(function), axis=1)

    def _kernel(self, function: Kernel) -> Kernel:
        """Hand `function` each piece with the side that is cut last."""
        part, transposed = self.part, self.transposed  # `self` must not go to workers

        def kernel(raw: Array, *rows: Array) -> Array:
            piece = part(raw).mT if transposed else part(raw)
            return function(piece, *rows).astype(np.float64, copy=False)

        return kernel
