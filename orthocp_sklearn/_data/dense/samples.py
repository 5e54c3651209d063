"""Dense samples: choosing the tensor for a fit, and fitting each sample to a basis."""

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
from ..gaps import coordinates_of, measure_with_gaps, require_observed
from ..levels import Anchors, feature_levels
from ..memory import CACHE_ENTRIES, require_room_to_fit
from ..precision import (
    DOUBLE,
    require_finite,
    require_finite_sums,
    safe_scale,
    working_dtype,
)
from ..protocol import Basis, Fills, SampleFit, Statistic, Tensor
from .blocks import Blocks, Kernel, LocalBlocks, Passes
from .components import Components
from .incomplete import Conditioner, FilledBlocks, Filler, samples_in_cache
from .reader import Reader, without_gaps
from .survey import Scan, scan, survey, survey_about
from .tensor import BlockTensor, MemoryTensor


class DenseSamples:
    """Samples in any kind of dense array."""

    def __init__(self, blocks: Blocks) -> None:
        self.shape = blocks.shape
        self._blocks = blocks
        self.dtype = working_dtype(blocks.dtype)

    def reshaped(self, sample_shape: Shape) -> "DenseSamples":
        return DenseSamples(self._blocks.reshaped(sample_shape))

    def tensor(
        self, constraints: Constraints, center: bool, double: bool = False
    ) -> Tensor:
        shape, split = self.shape, squarest_split(self.shape, constraints.order)
        reader = Reader(DOUBLE if double else self.dtype)
        whole = self._viewable(split) if reader.dtype == self.dtype else None
        tree = 3 * constraints.rank * (prod(shape[:split]) + prod(shape[split:]))
        converted = 0 if whole is not None else 4 * prod(shape[1:])
        require_room_to_fit(shape, constraints, tree + converted)

        entries = CACHE_ENTRIES if whole is None else whole.size
        found = survey(self._blocks.sized(entries), reader, center)
        if found is None:
            scanned = scan(self._blocks)
            if scanned.incomplete.any():
                return self._filled_with_levels(scanned, split, center)
            scale = safe_scale(scanned.peak, reader.dtype)
            mean = (
                require_finite_sums(scanned.sums).ravel() / shape[0] if center else None
            )
            found = survey_about(self._blocks, Reader(reader.dtype, mean, scale))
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
            squares = self._blocks.total(
                lambda raw: (without_gaps(reader(raw)) ** 2).sum(axis=0)
            )
            return np.sqrt(squares) * scale

        no_latent = np.empty((self.shape[0], 0))
        blocks = self._filled_blocks(Filler(reader.mean), scanned.incomplete, no_latent)
        found = survey_about(blocks, reader if center else replace(reader, mean=None))
        return BlockTensor(
            blocks, found, split, Anchors.find(levels, counts, deviations)
        )

    def _filled_blocks(self, fill: Filler, incomplete: Array, latent: Array) -> Passes:
        blocks, array = self._blocks, self._blocks.floats
        if array is not None and array.dtype == DOUBLE and array.flags.c_contiguous:
            # BLAS takes complete samples in place, and the more at once the faster.
            blocks = LocalBlocks(array, self.shape).joined_except(incomplete)
        return FilledBlocks(blocks, fill, incomplete, latent)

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
        found = survey(blocks.sized(CACHE_ENTRIES), reader, center)
        found = found or survey_about(
            blocks, replace(reader, mean=basis.mean)
        )  # all zero
        split = squarest_split(self.shape, constraints.order)
        return BlockTensor(blocks, found, split, fills.anchors)

    def project(self, basis: Basis) -> Any:
        split = squarest_split(self.shape)
        whole = self._viewable(split)
        if whole is not None and basis.small_mean:
            # NaN and infinity show in the product, so they need no pass of their own.
            with np.errstate(invalid="ignore", over="ignore"):
                coordinates = _project_whole(whole, split, basis)
            if np.isfinite(coordinates).all():
                return coordinates
        components = Components(basis.factors, self.shape[0], self.dtype)
        kernel = partial(
            _project_block, basis, components, _measurer(basis), self.dtype
        )
        return self._blocks.map(kernel, (basis.rank,), self.dtype)

    def present(self, coordinates: Array) -> Any:
        return self._blocks.alike(coordinates.astype(self.dtype, copy=False))

    def measure(self, basis: Basis, statistic: Statistic, *per_sample: Array) -> Array:
        kernel = partial(_measurer(basis), statistic)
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


def _project_whole(array: Array, split: int, basis: Basis) -> Array:
    factors = dict(enumerate(basis.factors, 1))
    Z = Matricised.of(array, split).product(0, factors).contract_others(0, factors)
    if basis.mean is not None:
        Z -= Components(basis.factors, 1, DOUBLE).project(basis.mean)
    return Z.astype(array.dtype, copy=False)


def _project_block(
    basis: Basis,
    components: Components,
    measure: Kernel,
    dtype: np.dtype[Any],
    raw: Array,
) -> Array:
    with np.errstate(invalid="ignore", over="ignore"):
        coordinates = components.project(Reader(dtype, basis.mean)(raw))
    rows = ~np.isfinite(coordinates).all(axis=1)
    if rows.any():
        coordinates[rows] = measure(coordinates_of, raw[rows]) * basis.scale
    return coordinates


def _measurer(basis: Basis) -> Kernel:
    """Return the function from a statistic and a raw block to its values there."""
    n_samples = max(1, CACHE_ENTRIES // basis.n_features)
    components = Components(basis.factors, n_samples, DOUBLE)
    return partial(_measure_block, basis, components, Conditioner(basis))


def _measure_block(
    basis: Basis,
    components: Components,
    conditioner: Conditioner,
    statistic: Statistic,
    raw: Array,
    *per_sample: Array,
) -> Array:
    block = Reader(DOUBLE, basis.mean, basis.scale)(raw).reshape(len(raw), -1)
    missing, n_features = np.isnan(block), block.shape[1]
    incomplete: Any = missing.any(axis=1)
    if incomplete.any():
        block = without_gaps(block)
    with np.errstate(invalid="ignore", over="ignore"):
        products = components.project(block)
    require_finite(np.abs(products).max())  # infinity shows in every product

    def error(rows: Any, coordinates: Array) -> Array:
        difference = components.expand(coordinates).reshape(-1, n_features)
        difference -= block[rows]
        if incomplete[rows].any():
            difference *= ~missing[rows]
        return np.vecdot(difference, difference)

    def fit_complete(rows: Any) -> SampleFit:
        Z = products[rows]
        return SampleFit(Z, np.full(len(Z), n_features), None, partial(error, rows, Z))

    def fit_incomplete(rows: Array) -> SampleFit:
        gaps = missing[rows]
        found = conditioner(products[rows], gaps)
        n_observed = n_features - np.count_nonzero(gaps, axis=1)
        return SampleFit(
            found.coordinates, n_observed, found, partial(error, rows, found.latent)
        )

    return measure_with_gaps(
        statistic, per_sample, fit_complete, fit_incomplete, incomplete, basis.rank
    )


def expand_block(
    basis: Basis, components: Components, layout: Shape, raw: Array
) -> Array:
    """Turn a block of coordinates into samples of shape `layout`."""
    coordinates = Reader(working_dtype(raw.dtype))(raw)
    if not np.isfinite(coordinates).all():
        raise ValueError(
            "The coordinates contain NaN or infinity. Pass the output of transform."
        )
    block = components.expand(coordinates).reshape(-1, *layout)
    if basis.mean is not None:
        block += basis.mean.reshape(layout)
    return block
