"""Dense tensors without gaps, in blocks or in memory, and their dimension tree."""

from collections.abc import Callable, Mapping
from math import prod

import numpy as np

from ..._algebra.contractions import contract, khatri_rao, mode_stack
from ..._algebra.product import Product
from ..._algebra.types import Array
from ..memory import BLOCK_ENTRIES
from ..protocol import Tensor, Unfoldings, unfoldings_shape
from .blocks import Blocks, Kernel, LocalBlocks
from .survey import Survey
from .unfoldings import DenseUnfoldings, matrices_of, unfold_contracted


class BlockTensor(Tensor):
    """A tensor that is read and converted a block of samples at a time.

    It is seen as one matrix whose rows are its first `split` axes. One product from
    the right serves all row modes, and one from the left all column modes.

    `read` makes a block from its raw form and its rows of the arrays in `per_sample`.
    """

    def __init__(
        self,
        blocks: Blocks,
        survey: Survey,
        split: int,
        read: Kernel,
        *per_sample: Array,
    ) -> None:
        self.shape, self.dtype = blocks.shape, survey.reader.dtype
        self.mean, self.scale = survey.reader.mean, survey.reader.scale
        self.small_mean, self.complete = survey.small_mean, survey.complete
        self.squared_norm = survey.squared_norm
        self.unobserved_slices = {}
        self._blocks, self._survey, self._split = blocks, survey, split
        self._read, self._per_sample = read, per_sample
        self._halves = range(split), range(split, len(self.shape))

    def product(self, mode: int, factors: Mapping[int, Array]) -> Product:
        near, far = self._halves if mode < self._split else self._halves[::-1]
        multiply = self._times_columns if mode < self._split else self._times_rows
        stack = multiply(khatri_rao([factors[axis] for axis in far], self.dtype))
        return Product(stack.reshape(-1, *self.shape[near.start : near.stop]), (*near,))

    def unfoldings(self, mode: int, factors: Mapping[int, Array]) -> Unfoldings:
        shape = _, n, m = unfoldings_shape(self.shape, mode, factors)
        read, factors = self._read, dict(factors)
        if 0 not in factors:
            part = matrices_of(read, mode, factors)
            return DenseUnfoldings(self._blocks, part, shape, self.dtype, mode == 0)
        # With the samples summed out, what is left is small enough to hold.
        sample_factor = factors.pop(0)
        stack = self._blocks.total(
            lambda raw, rows: contract(read(raw), {0: rows, **factors}), sample_factor
        )
        whole = unfold_contracted(stack, mode, {0: sample_factor, **factors})[None]
        single = LocalBlocks(whole, whole.shape)
        return DenseUnfoldings(single, lambda raw: raw[0], shape, self.dtype, n > m)

    def _times_columns(self, vectors: Array) -> Array:
        """Return (R, rows) from (R, columns)."""
        read, width = self._read, vectors.shape[1]

        def kernel(raw: Array, *extra: Array) -> Array:
            return mode_stack(read(raw, *extra).reshape(-1, width), vectors, 1)

        return self._blocks.join(kernel, *self._per_sample, axis=1)

    def _times_rows(self, vectors: Array) -> Array:
        """Return (R, columns) from (R, rows)."""
        read, width, rank = self._read, prod(self.shape[self._split :]), len(vectors)

        def kernel(raw: Array, own: Array, *extra: Array) -> Array:
            matrix = read(raw, *extra).reshape(-1, width)
            return mode_stack(matrix, own.reshape(-1, rank).T, 0)

        by_sample = vectors.T.reshape(self.shape[0], -1, rank)
        return self._blocks.total(kernel, by_sample, *self._per_sample)


class MemoryTensor(BlockTensor):
    """A C-ordered float array that BLAS can take whole, with at most a small mean.

    Centring is linear and acts on axis 0 alone, so it is applied to the small arrays
    that go into a product or come out of it.
    """

    def __init__(self, array: Array, survey: Survey, split: int) -> None:
        super().__init__(LocalBlocks(array, array.shape), survey, split, survey.reader)
        self._array = array
        self._matrix = array.reshape(prod(array.shape[:split]), -1)

    def unfoldings(self, mode: int, factors: Mapping[int, Array]) -> Unfoldings:
        # Any axis can be cut here, so the Gram matrix is always the short side's.
        shape = _, n, m = unfoldings_shape(self.shape, mode, factors)
        others = set(range(len(self.shape))) - {mode, *factors}
        axis = mode if n > m else min(others)
        cut = np.moveaxis(self._array, axis, 0)
        read: Callable[[Array], Array] = self._read if axis == 0 else self._uncut(axis)
        # Work on the last axis copies nothing, so its blocks can be larger and fewer.
        on_last = max(factors, default=mode) == len(self.shape) - 1
        uncopied = on_last and axis == 0 and self.mean is None
        entries = BLOCK_ENTRIES * 2 if uncopied else BLOCK_ENTRIES // 2
        blocks = LocalBlocks(cut, cut.shape, entries)
        part = matrices_of(read, mode, dict(factors))
        return DenseUnfoldings(blocks, part, shape, self.dtype, axis == mode)

    def _uncut(self, axis: int) -> Callable[[Array], Array]:
        def read(raw: Array) -> Array:
            block = np.moveaxis(raw, 0, axis)  # it holds part of every sample
            return block if self.mean is None else _centred(block, 0)

        return read

    def _times_columns(self, vectors: Array) -> Array:
        return self._centre_rows(mode_stack(self._matrix, vectors, 1))

    def _times_rows(self, vectors: Array) -> Array:
        return mode_stack(self._matrix, self._centre_rows(vectors), 0)

    def _centre_rows(self, vectors: Array) -> Array:
        if self.mean is None:
            return vectors
        by_sample = vectors.reshape(len(vectors), self.shape[0], -1)
        return _centred(by_sample, 1).reshape(vectors.shape)


def _centred(array: Array, axis: int) -> Array:
    mean = array.mean(axis=axis, keepdims=True, dtype=np.float64)
    return array - mean.astype(array.dtype)
