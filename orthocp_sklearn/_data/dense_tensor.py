"""The passes of a fit over dense data, in blocks or in memory."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from math import ceil, prod
from operator import itemgetter
from typing import Any

import numpy as np

from .._core.aliases import Array, Shape
from .._core.limits import BLOCK_ENTRIES, CACHE_ENTRIES, DOUBLE, THREAD_ENTRIES
from .._core.linalg import (
    Matricised,
    Product,
    change_bases,
    contract,
    khatri_rao,
    memory_order,
    mode_stack,
    squared_norm,
    squarest_split,
    unfold_stack,
)
from .._core.threads import cached_property
from .blocks import Blocks, Kernel, as_floats
from .protocol import Tensor, Unfoldings, unfoldings_shape

# Narrower strips make poor matrix products.
_STRIP_WIDTH = 256
# With so many, a block of a power step takes far longer to read than its sums to write.
_SAMPLES_PER_DIRECTION = 6
# The blocks of Z, and Z'X.
_Stepped = tuple[list[Array], Array]


class BlockTensor(Tensor):
    """The tensor (blocks - mean) / scale, converted to `dtype` as it is read.

    It is seen as one matrix whose rows are its first `split` axes. The mean is that of
    the blocks. Centring is linear and acts on axis 0 alone, so a product applies it to
    the small array that goes in or comes out, and copies no block.
    """

    def __init__(
        self,
        blocks: Blocks,
        dtype: np.dtype[Any],
        split: int,
        mean: Array | None = None,
        scale: float = 1.0,
    ) -> None:
        self.shape = blocks.shape
        self.dtype = dtype
        self.mean = mean
        self.scale = scale
        self._source = blocks
        self._split = split
        self._mean = mean
        self._scale = scale
        self._blocks = blocks.as_floats(dtype, mean, scale)
        self._uncentred = blocks.as_floats(dtype, None, scale)

    @cached_property
    def squared_norm(self) -> float:
        return self._blocks.sized(CACHE_ENTRIES).total(squared_norm)

    def approximate(self, dtype: np.dtype[Any]) -> "BlockTensor":
        if dtype.itemsize >= self.dtype.itemsize or prod(self.shape) <= THREAD_ENTRIES:
            return self
        return BlockTensor(self._source, dtype, self._split, self._mean, self._scale)

    def in_double(self) -> "BlockTensor":
        return BlockTensor(self._source, DOUBLE, self._split, self._mean, self._scale)

    def in_bases(self, bases: Mapping[int, Array], order: Sequence[int]) -> Tensor:
        shrunk = _Shrunk(self, bases, order)
        if prod(shrunk.shape) * self.dtype.itemsize > self._source.most_kept_bytes:
            return shrunk
        return MemoryTensor(shrunk.dense(self.dtype), shrunk._split)

    def dense(self, dtype: np.dtype[Any]) -> Array:
        blocks = self._blocks.on_threads(CACHE_ENTRIES)
        return np.asarray(blocks.map(np.asarray, self.shape[1:], dtype), dtype)

    def product(self, mode: int, factors: Mapping[int, Array]) -> Product:
        if mode >= self._split:
            return self._product(mode, {**factors, 0: self._centred(factors[0])})
        product = self._product(mode, factors)
        stack = self._centred(product.stack, 1 + product.modes.index(0))
        return Product(stack, product.modes)

    def pseudo_samples(self, basis: Array) -> Tensor:
        rows = self._combine(self._centred(basis))
        return MemoryTensor(np.ascontiguousarray(rows), 1)

    def power_step(
        self, directions: Array, dtype: np.dtype[Any]
    ) -> tuple[Array, Array]:
        directions = directions.astype(self.dtype, copy=False)
        offset: Any = 0 if self._mean is None else directions @ self._mean / self._scale
        scores, sums = self._power_step(directions, offset, dtype)
        return scores, sums.astype(dtype, copy=False).reshape(-1, *self.shape[1:])

    def gram(self) -> Array:
        def kernel(block: Array) -> Array:
            flat = block.reshape(len(block), -1).astype(np.float64, copy=False)
            return flat.T @ flat

        gram = self._uncentred.total(kernel)
        if self._mean is None:
            return gram
        mean = self._mean / self._scale
        return gram - self.shape[0] * np.outer(mean, mean)

    def unfoldings(self, mode: int, factors: Mapping[int, Array]) -> Unfoldings:
        shape = _, n, m = unfoldings_shape(self.shape, mode, factors)
        if 0 not in factors:
            blocks = self._blocks.sized(_block_entries(self.shape, mode, factors))
            part = partial(_part_of_matrices, mode, factors, mode == 0)
            return DenseUnfoldings(blocks.changed(part), shape, mode == 0)
        # With the samples summed out, what is left is small enough to hold.
        stack = self._blocks.total(
            lambda block, rows: contract(block, {**factors, 0: rows}), factors[0]
        )
        whole = Blocks.of(_unfold_contracted(stack, mode, factors)[None])
        return DenseUnfoldings(whole.changed(itemgetter(0)), shape, n > m)

    def _centred(self, array: Array, axis: int = 0) -> Array:
        """Centre along the axis of the samples, if the tensor has a mean."""
        if self._mean is None:
            return array
        mean = array.mean(axis=axis, keepdims=True, dtype=np.float64)
        return array - mean.astype(array.dtype)

    def _product(self, mode: int, factors: Mapping[int, Array]) -> Product:
        halves = range(self._split), range(self._split, len(self.shape))
        near, far = halves if mode < self._split else halves[::-1]
        multiply = self._dot if mode < self._split else self._times_rows
        stack = multiply(khatri_rao([factors[axis] for axis in far], self.dtype))
        return Product(stack.reshape(-1, *self.shape[near.start : near.stop]), (*near,))

    def _power_step(
        self, directions: Array, offset: Array, dtype: np.dtype[Any]
    ) -> tuple[Array, Array]:
        """The centred scores add up to zero, so Z'X needs no centring."""
        blocks, strips = self._in_strips(prod(self.shape[1:]))
        # A block's sums are as large as one sample for each direction, and take as long
        # to write. So it has several times as many samples, if that leaves two blocks.
        n_features = prod(self._source.layout)
        least = len(directions) * n_features
        half = ceil(self.shape[0] / 2) * n_features
        most = min(blocks.entries, blocks.task_entries, half)
        wanted = min(_SAMPLES_PER_DIRECTION * least, most)
        entries = max(wanted, least, CACHE_ENTRIES)
        kernel = partial(_power_step, strips, directions, offset, dtype)
        blocks = blocks.on_threads(entries)
        scores, sums = blocks.total(kernel, combine=_joined_and_added)
        return np.concatenate(scores), sums

    def _combine(self, columns: Array) -> Array:
        rows = self._times_rows(columns.T.astype(self.dtype))
        return rows.reshape(-1, *self.shape[1:])

    def _dot(self, vectors: Array) -> Array:
        """Return (R, rows) from (R, columns)."""
        vectors = vectors.reshape(len(vectors), -1)
        blocks, strips = self._in_strips(vectors.shape[1])

        def kernel(raw: Array) -> Array:
            parts = (mode_stack(strip, vectors[:, at], 1) for at, strip in strips(raw))
            return reduce(np.add, parts)

        return blocks.join(kernel, axis=1)

    def _times_rows(self, vectors: Array) -> Array:
        """Return (R, columns) from (R, rows), for any number of row modes."""
        rank = len(vectors)
        blocks, strips = self._in_strips(prod(self.shape) // vectors.shape[1])

        def kernel(raw: Array, own: Array) -> Array:
            own = own.reshape(-1, rank).T
            parts = [mode_stack(strip, own, 0) for _, strip in strips(raw)]
            return np.hstack(parts) if parts[1:] else parts[0]

        return blocks.total(kernel, vectors.T.reshape(self.shape[0], -1, rank))

    def _in_strips(self, width: int) -> tuple[Blocks, Kernel]:
        """Return blocks, and the function that yields each as (columns, matrix) strips.

        Entries that need converting are taken in tall strips of a large block. Those
        stay in the cache, and BLAS meets each part of the other operand once.
        """
        strips = partial(_strips, width, self.dtype)
        if self._source.dtype == self.dtype or self._scale != 1:
            return self._uncentred, strips
        most = min(4 * BLOCK_ENTRIES, 8 * BLOCK_ENTRIES // self._source.dtype.itemsize)
        blocks = self._source.sized(min(BLOCK_ENTRIES // _STRIP_WIDTH * width, most))
        return blocks, strips


class _Shrunk(BlockTensor):
    """A tensor in smaller bases, whose blocks are computed whenever they are read."""

    def __init__(
        self, whole: BlockTensor, bases: Mapping[int, Array], order: Sequence[int]
    ) -> None:
        shape = tuple(
            bases[mode].shape[1] if mode in bases else length
            for mode, length in enumerate(whole.shape)
        )
        mean: Any = 0
        if whole._mean is not None:
            mean = change_bases(whole._mean.reshape(1, *whole.shape[1:]), bases)
            mean = (mean / whole._scale).astype(whole.dtype)
        change = partial(_shrink, bases, mean, whole._scale, whole.dtype, shape[1:])
        blocks = whole._source.changed(change, shape=shape, dtype=whole.dtype)
        super().__init__(blocks, whole.dtype, squarest_split(shape, order))


def _shrink(
    bases: Mapping[int, Array],
    mean: Array,
    scale: float,
    dtype: np.dtype[Any],
    sample_shape: Shape,
    raw: Array,
) -> Array:
    """Change the bases of as much of a block at a time as stays in the cache."""
    shrunk = np.empty((len(raw), *sample_shape), dtype)
    step = max(1, CACHE_ENTRIES // raw[0].size)
    for first in range(0, len(raw), step):
        piece = as_floats(raw[first : first + step], dtype, None, scale)
        np.subtract(change_bases(piece, bases), mean, out=shrunk[first : first + step])
    return shrunk


def _power_step(
    strips: Kernel, directions: Array, offset: Array, dtype: np.dtype[Any], raw: Array
) -> _Stepped:
    if raw.size <= CACHE_ENTRIES:
        # One conversion serves both products.
        raw = as_floats(raw, directions.dtype)
    parts = (mode_stack(strip, directions[:, at], 1) for at, strip in strips(raw))
    scores = np.subtract(reduce(np.add, parts).T, offset, dtype=np.float64)
    weights = scores.T.astype(dtype)
    sums = np.empty(directions.shape, dtype)
    for at, strip in strips(raw, dtype):
        np.matmul(weights, strip, out=sums[:, at])
    return [scores], sums


def _joined_and_added(earlier: _Stepped, later: _Stepped) -> _Stepped:
    return earlier[0] + later[0], np.add(earlier[1], later[1], out=later[1])


class MemoryTensor(BlockTensor):
    """A float array that BLAS can take whole."""

    def __init__(self, array: Array, split: int, mean: Array | None = None) -> None:
        super().__init__(Blocks.of(array), array.dtype, split, mean)
        self._array = array
        self._matrix = Matricised.of(array, split)

    def unfoldings(self, mode: int, factors: Mapping[int, Array]) -> Unfoldings:
        # Any axis can be cut here, so the Gram matrix is always the short side's.
        shape = _, n, m = unfoldings_shape(self.shape, mode, factors)
        order = tuple(range(len(self.shape))) if n > m else memory_order(self._array)
        others = [axis for axis in order if axis != mode and axis not in factors]
        cut = mode if n > m else others[0]
        axes = (cut, *(axis for axis in order if axis != cut))
        blocks = Blocks.of(self._array.transpose(axes))
        blocks = blocks.sized(_block_entries(self.shape, mode, factors))
        if self._mean is not None:
            means = np.broadcast_to(self._mean.reshape(self.shape[1:]), self.shape)
            blocks = blocks.sized(CACHE_ENTRIES).changed(
                lambda block, mean: as_floats(block, block.dtype, mean),
                means.transpose(axes),
            )
        placed = {order.index(axis): factor for axis, factor in factors.items()}
        uncut = partial(np.moveaxis, source=0, destination=order.index(cut))
        part = partial(_part_of_matrices, order.index(mode), placed, n > m, uncut=uncut)
        column_axes = {axis: self.shape[axis] for axis in others}
        return DenseUnfoldings(blocks.changed(part), shape, n > m, column_axes)

    def _product(self, mode: int, factors: Mapping[int, Array]) -> Product:
        return self._matrix.product(mode, factors)

    def _power_step(
        self, directions: Array, offset: Array, dtype: np.dtype[Any]
    ) -> tuple[Array, Array]:
        if self._array.flags.c_contiguous or not Matricised.can_view(self._array, 1):
            return super()._power_step(directions, offset, dtype)
        view = Matricised.of(self._array, 1)
        laid_out = directions.reshape(-1, *self.shape[1:]).transpose(0, *view.columns)
        products = mode_stack(view.matrix, laid_out.reshape(len(directions), -1), 1)
        scores = np.subtract(products.T, offset, dtype=np.float64)
        return scores, view.combine_rows(scores.T)

    def _combine(self, columns: Array) -> Array:
        if not Matricised.can_view(self._array, 1):
            return super()._combine(columns)
        return Matricised.of(self._array, 1).combine_rows(columns.T)


def _strips(
    width: int, default: np.dtype[Any], raw: Array, dtype: np.dtype[Any] | None = None
) -> Iterator[tuple[slice, Array]]:
    matrix = raw.reshape(-1, width)
    dtype = default if dtype is None else dtype
    if type(matrix) is np.ndarray and matrix.dtype == dtype:
        yield slice(None), matrix
        return
    step = max(CACHE_ENTRIES // len(matrix), _STRIP_WIDTH)
    for first in range(0, width, step):
        columns = slice(first, first + step)
        yield columns, as_floats(matrix[:, columns], dtype)


def _unfold_contracted(stack: Array, mode: int, factors: Mapping[int, Array]) -> Array:
    """Unfold along `mode`, numbered as it was before `factors` were contracted."""
    return unfold_stack(stack, mode - sum(axis < mode for axis in factors))


def _part_of_matrices(
    mode: int,
    factors: Mapping[int, Array],
    transposed: bool,
    block: Array,
    uncut: Kernel = np.asarray,
) -> Array:
    """Return a block's part of every matrix. `uncut` gives its axes their order back.

    It works on as much of the block at a time as stays in the cache.
    """
    n_pieces = min(len(block), ceil(block.size / CACHE_ENTRIES))
    pieces = [
        _unfold_contracted(contract(uncut(piece), factors), mode, factors)
        for piece in np.array_split(block, n_pieces)
    ]
    return np.concatenate(pieces, 2 - transposed) if pieces[1:] else pieces[0]


def _block_entries(shape: Shape, mode: int, factors: Mapping[int, Array]) -> int:
    """Choose the size of the blocks for `_part_of_matrices`.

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
    """The matrices of Algorithm 1, which whole can be as large as X.

    So the tensor is cut along one axis. Each block gives some columns of every matrix,
    or rows if `transposed`, and is used and dropped.
    """

    blocks: Blocks
    shape: tuple[int, int, int]
    transposed: bool
    # The length of each mode that the columns run over, in the order that the pieces
    # have them. It only matters where that order is not ascending.
    column_axes: Mapping[int, int] | None = None

    def __post_init__(self) -> None:
        self.dtype = self.blocks.dtype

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
        # `self` must not go to workers.
        transposed = self.transposed

        def kernel(part: Array, *rows: Array) -> Array:
            piece = part.mT if transposed else part
            return function(piece, *rows).astype(np.float64, copy=False)

        return kernel
