"""The passes of a fit over dense data, in blocks or in memory."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial, reduce
from math import prod
from typing import Any

import numpy as np

from ..._algebra import Array
from ..._algebra.contractions import (
    change_bases,
    contract,
    khatri_rao,
    mode_stack,
    squared_norm,
    squarest_split,
)
from ..._algebra.product import Matricised, Product, memory_order
from ..._checks.limits import BLOCK_ENTRIES, CACHE_ENTRIES, KEPT_ENTRIES
from ..protocol import Tensor, Unfoldings, unfoldings_shape
from .blocks import Kernel, LocalBlocks, Passes
from .changed import ChangedBlocks
from .reader import TILE_WIDTH, Reader
from .unfoldings import DenseUnfoldings, block_entries, matrices_of, unfold_contracted


class BlockTensor(Tensor):
    """A tensor that is read and converted a block of samples at a time.

    It is seen as one matrix whose rows are its first `split` axes. The mean of `read`
    is that of the blocks. Centring is linear and acts on axis 0 alone, so a product
    applies it to the small array that goes in or comes out, and copies no block.
    """

    def __init__(self, blocks: Passes, read: Reader, split: int) -> None:
        self.shape, self.dtype = blocks.shape, read.dtype
        self.mean, self.scale = read.mean, read.scale
        self.n_entries = prod(self.shape)
        self._blocks, self._read, self._split = blocks, read, split

    @cached_property
    def squared_norm(self) -> float:  # type: ignore[override]
        read = self._read
        return self._sized(CACHE_ENTRIES).total(lambda raw: squared_norm(read(raw)))

    def approximate(self, dtype: np.dtype[Any]) -> Tensor:
        # Blocks that need no conversion are faster without one.
        if dtype.itemsize >= self.dtype.itemsize or self._blocks.dtype == self.dtype:
            return self
        return BlockTensor(self._blocks, replace(self._read, dtype=dtype), self._split)

    def in_bases(self, bases: Mapping[int, Array]) -> Tensor:
        read, features = self._read, {j: B for j, B in bases.items() if j}
        shape = [
            bases[j].shape[1] if j in bases else n for j, n in enumerate(self.shape)
        ]
        blocks = ChangedBlocks(
            self._sized(CACHE_ENTRIES),
            self.dtype,
            lambda raw: np.ascontiguousarray(change_bases(read(raw), features)),
            (),
            tuple(shape[1:]),
        )
        lazy = BlockTensor(blocks, Reader(self.dtype), 1)
        if 0 in bases:
            return lazy.sketched(bases[0])
        return (
            MemoryTensor(blocks.join(lambda block: block), 1)
            if prod(shape) <= KEPT_ENTRIES
            else lazy
        )

    def in_memory(self, order: Sequence[int]) -> Tensor:
        split = squarest_split(self.shape, order)
        if self.n_entries > KEPT_ENTRIES:
            return BlockTensor(self._blocks, self._read, split)
        return MemoryTensor(self.whole(self.dtype), split)

    def take(self, rows: Array, dtype: np.dtype[Any]) -> Array:
        return self._converted(self._blocks.take(rows), dtype)

    def whole(self, dtype: np.dtype[Any]) -> Array:
        raw = self._blocks.sized(self.n_entries).join(lambda raw: raw)
        return self._converted(raw, dtype)

    def _converted(self, raw: Array, dtype: np.dtype[Any]) -> Array:
        if self._read.scale != 1:  # the raw values may be out of range
            return np.ascontiguousarray(self._read(raw), dtype)
        return np.ascontiguousarray(replace(self._read, dtype=dtype)(raw))

    def product(self, mode: int, factors: Mapping[int, Array]) -> Product:
        if self._read.mean is None:
            return self._product(mode, factors)
        if mode >= self._split:
            return self._product(mode, {**factors, 0: _centred(factors[0], 0)})
        product = self._product(mode, factors)
        return replace(
            product, stack=_centred(product.stack, 1 + product.modes.index(0))
        )

    def combine_samples(self, columns: Array) -> Array:
        centred = columns if self._read.mean is None else _centred(columns, 0)
        return self._combine(centred)

    def sketched(self, columns: Array) -> Tensor:
        return MemoryTensor(np.ascontiguousarray(self.combine_samples(columns)), 1)

    def dot(self, samples: Array) -> Array:
        products = self._dot(samples.astype(self.dtype, copy=False)).T
        return products if self._read.mean is None else _centred(products, 0)

    def gram(self) -> Array:
        read = replace(self._read, mean=None)

        def kernel(raw: Array) -> Array:
            flat = read(raw).reshape(len(raw), -1).astype(np.float64, copy=False)
            return flat.T @ flat

        gram = self._sized(BLOCK_ENTRIES).total(kernel)
        if self._read.mean is None:
            return gram
        mean = self._read.mean / self._read.scale
        return gram - self.shape[0] * np.outer(mean, mean)

    def unfoldings(self, mode: int, factors: Mapping[int, Array]) -> Unfoldings:
        shape = _, n, m = unfoldings_shape(self.shape, mode, factors)
        read, factors = self._read, dict(factors)
        if 0 not in factors:
            part = matrices_of(read, mode, factors, mode == 0)
            blocks = self._sized(block_entries(self.shape, mode, factors))
            return DenseUnfoldings(blocks, part, shape, self.dtype, mode == 0)
        # With the samples summed out, what is left is small enough to hold.
        sample_factor = factors.pop(0)
        stack = self._sized(BLOCK_ENTRIES).total(
            lambda raw, rows: contract(read(raw), {0: rows, **factors}), sample_factor
        )
        whole = unfold_contracted(stack, mode, {0: sample_factor, **factors})[None]
        single = LocalBlocks(whole, whole.shape)
        return DenseUnfoldings(single, lambda raw: raw[0], shape, self.dtype, n > m)

    def _product(self, mode: int, factors: Mapping[int, Array]) -> Product:
        halves = range(self._split), range(self._split, len(self.shape))
        near, far = halves if mode < self._split else halves[::-1]
        multiply = self._times_columns if mode < self._split else self._times_rows
        stack = multiply(khatri_rao([factors[axis] for axis in far], self.dtype))
        return Product(stack.reshape(-1, *self.shape[near.start : near.stop]), (*near,))

    def _dot(self, samples: Array) -> Array:
        return self._times_columns(samples.reshape(len(samples), -1))

    def _combine(self, columns: Array) -> Array:
        rows = self._times_rows(columns.T.astype(self.dtype))
        return rows.reshape(-1, *self.shape[1:])

    def _times_columns(self, vectors: Array) -> Array:
        """Return (R, rows) from (R, columns)."""
        blocks, tiles = self._tiled(vectors.shape[1])

        def kernel(raw: Array) -> Array:
            parts = (mode_stack(t, vectors[:, at], 1) for at, t in tiles(raw))
            return reduce(np.add, parts)

        return blocks.join(kernel, axis=1)

    def _times_rows(self, vectors: Array) -> Array:
        """Return (R, columns) from (R, rows), for any number of row modes."""
        rank, width = len(vectors), prod(self.shape) // vectors.shape[1]
        blocks, tiles = self._tiled(width)

        def kernel(raw: Array, own: Array) -> Array:
            own = own.reshape(-1, rank).T
            parts = [mode_stack(tile, own, 0) for _, tile in tiles(raw)]
            return np.hstack(parts) if parts[1:] else parts[0]

        by_sample = vectors.T.reshape(self.shape[0], -1, rank)
        return blocks.total(kernel, by_sample)

    def _tiled(self, width: int) -> tuple[Passes, Kernel]:
        """Return blocks, and the function that yields each as (columns, matrix) tiles.

        Where entries are only converted, tall tiles of a large block stay in the cache,
        and BLAS meets each part of the other operand once.
        """
        read = replace(self._read, mean=None)

        def whole(raw: Array) -> list[tuple[slice, Array]]:
            return [(slice(None), read(raw).reshape(-1, width))]

        if read.scale != 1:
            return self._sized(BLOCK_ENTRIES), whole
        if self._blocks.dtype == self.dtype:
            return self._blocks, whole
        blocks = self._sized(
            min(BLOCK_ENTRIES // TILE_WIDTH * width, 4 * BLOCK_ENTRIES)
        )
        return blocks, lambda raw: read.tiles(raw.reshape(-1, width))

    def _sized(self, entries: int) -> Passes:
        """Return blocks of so many entries, but no more bytes than a converted one."""
        most = 8 * BLOCK_ENTRIES // self._blocks.dtype.itemsize
        return self._blocks.sized(min(entries, most))


class MemoryTensor(BlockTensor):
    """A float array that BLAS can take whole."""

    def __init__(self, array: Array, split: int, mean: Array | None = None) -> None:
        blocks = LocalBlocks(array, array.shape)
        super().__init__(blocks, Reader(array.dtype, mean), split)
        self._array, self._matrix = array, Matricised.of(array, split)

    def take(self, rows: Array, dtype: np.dtype[Any]) -> Array:
        samples = np.empty((len(rows), *self.shape[1:]), dtype)
        for sample, row in zip(samples, rows, strict=True):  # with no copy in between
            sample[:] = self._converted(self._array[row : row + 1], dtype)[0]
        return samples

    def unfoldings(self, mode: int, factors: Mapping[int, Array]) -> Unfoldings:
        # Any axis can be cut here, so the Gram matrix is always the short side's.
        shape = _, n, m = unfoldings_shape(self.shape, mode, factors)
        order = tuple(range(len(self.shape))) if n > m else memory_order(self._array)
        others = [axis for axis in order if axis != mode and axis not in factors]
        cut = mode if n > m else others[0]
        axes = (cut, *(axis for axis in order if axis != cut))
        slices = self._array.transpose(axes)
        entries = block_entries(self.shape, mode, factors)
        blocks: Passes = LocalBlocks(slices, slices.shape, entries)
        if self.mean is not None:
            blocks = blocks.sized(CACHE_ENTRIES)
            mean = np.broadcast_to(self.mean.reshape(self.shape[1:]), self.shape)
            blocks = ChangedBlocks(blocks, self.dtype, _less, (mean.transpose(axes),))
        placed = {order.index(axis): factor for axis, factor in factors.items()}
        uncut = partial(np.moveaxis, source=0, destination=order.index(cut))
        return DenseUnfoldings(
            blocks,
            matrices_of(uncut, order.index(mode), placed, n > m),
            shape,
            self.dtype,
            transposed=n > m,
            column_axes={axis: self.shape[axis] for axis in others},
        )

    def _product(self, mode: int, factors: Mapping[int, Array]) -> Product:
        return self._matrix.product(mode, factors)

    def _dot(self, samples: Array) -> Array:
        if not Matricised.can_view(self._array, 1):
            return super()._dot(samples)
        view = Matricised.of(self._array, 1)
        rows = samples.transpose(0, *view.columns).reshape(len(samples), -1)
        return mode_stack(view.matrix, rows, 1)

    def _combine(self, columns: Array) -> Array:
        if not Matricised.can_view(self._array, 1):
            return super()._combine(columns)
        return Matricised.of(self._array, 1).combine_rows(columns.T)


def _less(block: Array, mean: Array) -> Array:
    return np.subtract(block, mean, out=np.empty_like(block))


def _centred(array: Array, axis: int) -> Array:
    mean = array.mean(axis=axis, keepdims=True, dtype=np.float64)
    return array - mean.astype(array.dtype)
