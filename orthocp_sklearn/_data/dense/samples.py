"""Dense samples: choosing the tensor for a fit, and the route for each other job."""

from dataclasses import replace
from functools import partial
from math import prod
from typing import Any

import numpy as np

from ..._algebra.constraints import Constraints
from ..._algebra.contractions import squarest_split
from ..._algebra.product import Matricised
from ..._algebra.types import Array, Shape
from ..._checks.limits import require_memory
from ..._checks.weights import Weights, or_ones
from ..gaps import require_observed
from ..levels import Anchors, feature_levels
from ..memory import BLOCK_ENTRIES, CACHE_ENTRIES, require_room_to_fit
from ..precision import DOUBLE, require_finite_sums, safe_scale, working_dtype
from ..protocol import Basis, Fills, Statistic, Tensor
from .blocks import Blocks, LocalBlocks, Passes
from .changed import ChangedBlocks, weighed
from .components import Components
from .incomplete import Filler, samples_in_cache
from .projection import measurer, project_block, project_whole
from .reader import Reader, without_gaps
from .survey import Scan, scan, survey, survey_about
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

    def tensor(
        self, constraints: Constraints, center: bool, double: bool = False
    ) -> Tensor:
        shape, split = self.shape, squarest_split(self.shape, constraints.order)
        reader = Reader(DOUBLE if double else self.dtype)
        whole = (
            self._viewable(split)
            if reader.dtype == self.dtype and not self.weights
            else None
        )
        tree = 3 * constraints.rank * (prod(shape[:split]) + prod(shape[split:]))
        converted = 0 if whole is not None else 4 * prod(shape[1:])
        require_room_to_fit(shape, constraints, tree + converted)

        entries = CACHE_ENTRIES
        if whole is not None:  # in any other order, a block of samples would be copied
            entries = BLOCK_ENTRIES if whole.flags.c_contiguous else whole.size
        found = survey(self._blocks.sized(entries), reader, center, self.weights)
        if found is None:
            scanned = scan(self._blocks, self.weights)
            if scanned.incomplete.any():
                return self._filled_with_levels(scanned, split, center)
            scale = safe_scale(scanned.peak, reader.dtype)
            reader = Reader(reader.dtype, scanned.mean() if center else None, scale)
            found = survey_about(self._blocks, reader, self.weights)
        if whole is not None and found.small_mean and found.reader.scale == 1:
            return MemoryTensor(whole, found, split)
        return BlockTensor(self._blocks, found, split)

    def _filled_with_levels(self, scanned: Scan, split: int, center: bool) -> Tensor:
        require_observed(bool(np.any(scanned.counts)))
        scale = safe_scale(scanned.peak, DOUBLE)
        counts = np.asarray(scanned.counts)
        levels = feature_levels(require_finite_sums(scanned.sums), counts)
        reader = Reader(DOUBLE, levels.ravel(), scale)

        def deviations() -> Array:
            blocks = weighed(self._blocks, reader, or_ones(self.weights, self.shape[0]))
            squares = blocks.total(lambda block: (without_gaps(block) ** 2).sum(axis=0))
            return np.sqrt(squares) * scale

        no_latent = np.empty((self.shape[0], 0))
        blocks = self._filled_blocks(Filler(reader.mean), scanned.incomplete, no_latent)
        found = survey_about(
            blocks, reader if center else replace(reader, mean=None), self.weights
        )
        return BlockTensor(
            blocks, found, split, Anchors.find(levels, counts, deviations)
        )

    def _filled_blocks(self, fill: Filler, incomplete: Array, latent: Array) -> Passes:
        blocks, array = self._blocks, self._blocks.floats
        if array is not None and array.dtype == DOUBLE and array.flags.c_contiguous:
            # BLAS takes complete samples in place, and the more at once the faster.
            blocks = LocalBlocks(array, self.shape).joined_except(incomplete)
        return ChangedBlocks(blocks, DOUBLE, fill, (incomplete, latent))

    def filled(self, constraints: Constraints, basis: Basis, fills: Fills) -> Tensor:
        components = Components(basis.factors, samples_in_cache(self.shape[1:]), DOUBLE)
        levels, gains = basis.mean, None
        if fills.bounded:
            levels = np.zeros(basis.n_features) if levels is None else levels.copy()
            gains = np.ones(basis.n_features)
            levels[fills.anchors.features] += fills.shifts
            gains[fills.anchors.features] = fills.gains
        fill = Filler(levels, components, gains)
        blocks = self._filled_blocks(fill, fills.incomplete, fills.latent)
        reader, center = Reader(DOUBLE, None, basis.scale), basis.mean is not None
        found = survey(blocks.sized(CACHE_ENTRIES), reader, center, self.weights)
        if found is None:
            mean = scan(blocks, self.weights).mean() if center else None
            found = survey_about(blocks, replace(reader, mean=mean), self.weights)
        split = squarest_split(self.shape, constraints.order)
        return BlockTensor(blocks, found, split, fills.anchors)

    def project(self, basis: Basis) -> Any:
        split = squarest_split(self.shape)
        whole = self._viewable(split)
        if whole is not None and basis.small_mean:
            # NaN and infinity show in the product, so they need no pass of their own.
            with np.errstate(invalid="ignore", over="ignore"):
                coordinates = project_whole(whole, split, basis)
            if np.isfinite(coordinates).all():
                return coordinates
        components = Components(basis.factors, self.shape[0], self.dtype)
        kernel = partial(project_block, basis, components, measurer(basis), self.dtype)
        return self._blocks.map(kernel, (basis.rank,), self.dtype)

    def present(self, coordinates: Array) -> Any:
        return self._blocks.alike(coordinates.astype(self.dtype, copy=False))

    def measure(self, basis: Basis, statistic: Statistic, *per_sample: Array) -> Array:
        kernel = partial(measurer(basis), statistic)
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
