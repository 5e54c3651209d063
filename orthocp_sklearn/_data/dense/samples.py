"""Dense samples: choosing the tensor for a fit, and the route for each other job."""

from functools import partial
from math import prod
from typing import Any

import numpy as np

from ..._algebra import Array, Shape
from ..._algebra.components import Components
from ..._algebra.constraints import Constraints
from ..._algebra.contractions import squared_norm, squarest_split
from ..._algebra.product import Matricised
from ..._checks.limits import (
    BLOCK_ENTRIES,
    CACHE_ENTRIES,
    require_memory,
    require_room_to_fit,
)
from ..._checks.weights import Weights, or_ones
from ..precision import DOUBLE, cancels, working_dtype
from ..protocol import Basis, Statistic, Survey, Tensor
from .blocks import Blocks, LocalBlocks, Passes
from .changed import ChangedBlocks, fill_gaps, read_ahead, samples_in_cache
from .observed import measurer
from .projection import project_block, project_whole
from .reader import Reader
from .survey import survey
from .tensor import BlockTensor, MemoryTensor


class DenseSamples:
    """Samples in any kind of dense array."""

    def __init__(self, blocks: Blocks, weights: Weights | None = None) -> None:
        self.shape, self.weights = blocks.shape, weights
        self._blocks = blocks
        self.dtype = working_dtype(blocks.dtype)

    def reshaped(self, sample_shape: Shape) -> "DenseSamples":
        return DenseSamples(self._blocks.reshaped(sample_shape), self.weights)

    def weighted(self, weights: Weights | None) -> "DenseSamples":
        return DenseSamples(self._blocks, weights)

    def survey(self, constraints: Constraints, center: bool) -> Survey:
        shape, split = self.shape, squarest_split(self.shape, constraints.order)
        whole = self._viewable(split)
        tree = 3 * constraints.rank * (prod(shape[:split]) + prod(shape[split:]))
        converted = 0 if whole is not None else 4 * prod(shape[1:])
        require_room_to_fit(shape, constraints.rank, tree + converted)
        return survey(self._blocks, self.weights)

    def tensor(
        self,
        constraints: Constraints,
        survey: Survey,
        center: bool,
        fills: Array | None = None,
        double: bool = False,
    ) -> Tensor:
        assert survey.sums is not None
        n_samples = or_ones(self.weights, self.shape[0]).copies.sum()
        blocks: Passes = self._blocks
        sums, total, scale = survey.sums, survey.squared_norm, survey.scale
        if fills is not None:
            in_gaps = (n_samples - survey.counts) * (fills / scale)
            sums, total = sums + in_gaps, total + in_gaps @ (fills / scale)
            blocks = self._with_fills(fills, survey.n_gaps > 0)
        mean = sums / n_samples * scale if center else None
        removed = squared_norm(sums / n_samples) * n_samples if center else 0.0
        large_mean = cancels(removed, total - removed)
        dtype = DOUBLE if double or fills is not None else self.dtype
        read, split = (
            Reader(dtype, mean, scale),
            squarest_split(self.shape, constraints.order),
        )

        whole = self._viewable(split) if blocks is self._blocks else None
        if self.weights or large_mean:
            blocks = read_ahead(blocks.sized(BLOCK_ENTRIES), read, self.weights)
            tensor = BlockTensor(blocks, Reader(dtype), split)
            tensor.mean, tensor.scale = mean, scale
        elif whole is not None and whole.dtype == dtype and scale == 1:
            tensor = MemoryTensor(whole, split, mean)
        else:
            tensor = BlockTensor(blocks, read, split)
        if not large_mean:  # or the survey's digits are too few, and it takes a pass
            tensor.squared_norm = total - removed
        return tensor

    def _with_fills(self, fills: Array, incomplete: Array) -> Passes:
        blocks, array = self._blocks, self._blocks.floats
        if array is not None and array.dtype == DOUBLE and array.flags.c_contiguous:
            # BLAS takes complete samples in place, and the more at once the faster.
            blocks = LocalBlocks(array, self.shape).joined_except(incomplete)
        fill = partial(fill_gaps, fills.reshape(self.shape[1:]), None)

        def change(raw: Array, flags: Array) -> Array:
            return fill(raw, flags) if flags.any() else Reader(DOUBLE)(raw)

        return ChangedBlocks(blocks, DOUBLE, change, (incomplete,))

    def filled(self, basis: Basis, latent: Array | None) -> Tensor:
        blocks: Passes = self._blocks
        if latent is not None:
            shape = basis.sample_shape
            components = Components(basis.factors, samples_in_cache(shape), DOUBLE)
            mean = 0.0 if basis.mean is None else basis.mean.reshape(shape)
            fill = partial(fill_gaps, mean, components)
            blocks = ChangedBlocks(blocks, DOUBLE, fill, (latent * basis.scale,))
        read = Reader(DOUBLE, basis.origin, basis.scale)
        return BlockTensor(read_ahead(blocks, read, self.weights), Reader(DOUBLE), 1)

    def project(self, basis: Basis, with_gaps: Statistic) -> Any:
        split = squarest_split(self.shape)
        whole = self._viewable(split)
        coordinates = None if whole is None else project_whole(whole, split, basis)
        if coordinates is not None and np.isfinite(coordinates).all():
            return coordinates
        components = Components(basis.factors, self.shape[0], self.dtype)
        kernel = partial(project_block, basis, components, measurer(basis, with_gaps))
        if coordinates is None:
            return self._blocks.map(kernel, (basis.rank,), self.dtype)
        return self._blocks.join(kernel, coordinates)

    def present(self, coordinates: Array) -> Any:
        return self._blocks.alike(coordinates.astype(self.dtype, copy=False))

    def measure(self, basis: Basis, statistic: Statistic, *per_sample: Array) -> Array:
        kernel = measurer(basis, statistic)
        return self._blocks.sized(CACHE_ENTRIES).join(kernel, *per_sample)

    def flattened(self) -> Array:
        require_memory(16 * prod(self.shape), "Reading X whole", "Pass fewer samples.")
        flat = self._blocks.reshaped((prod(self.shape[1:]),))
        return np.array(flat.join(Reader(DOUBLE)))

    def _viewable(self, split: int) -> Array | None:
        """Return the whole array, if BLAS can take it as a matrix in place."""
        array = self._blocks.floats
        return (
            array if array is not None and Matricised.can_view(array, split) else None
        )
