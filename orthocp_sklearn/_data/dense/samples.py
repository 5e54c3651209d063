"""Dense samples: choosing the tensor for a fit, and fitting each sample to a basis."""

from functools import partial
from math import prod
from typing import Any

import numpy as np

from ..._algebra.constraints import Constraints
from ..._algebra.contractions import squarest_split
from ..._algebra.product import Matricised
from ..._algebra.types import Array, Shape
from ..gaps import coordinates_of, measure_with_gaps, solve_observed
from ..memory import require_room_to_fit
from ..precision import require_finite, working_dtype
from ..protocol import Basis, SampleFit, Statistic, Tensor
from .blocks import Blocks
from .components import Components
from .incomplete import IncompleteTensor
from .reader import Reader, without_gaps
from .survey import survey
from .tensor import BlockTensor, MemoryTensor

_DOUBLE = np.dtype(np.float64)


class DenseSamples:
    """Samples in any kind of dense array."""

    def __init__(self, blocks: Blocks) -> None:
        self.shape = blocks.shape
        self._blocks = blocks
        self._dtype = working_dtype(blocks.dtype)

    def reshaped(self, sample_shape: Shape) -> "DenseSamples":
        return DenseSamples(self._blocks.reshaped(sample_shape))

    def tensor(self, constraints: Constraints, center: bool) -> Tensor:
        shape, split = self.shape, squarest_split(self.shape, constraints.order)
        whole = self._viewable(split)
        tree = 3 * constraints.rank * (prod(shape[:split]) + prod(shape[split:]))
        converted = 0 if whole is not None else 4 * prod(shape[1:])
        require_room_to_fit(shape, constraints, tree + converted)

        found = survey(self._blocks, center, whole)
        if not found.complete:
            return IncompleteTensor(self._blocks, found, split)
        if whole is not None and found.small_mean and found.reader.scale == 1:
            return MemoryTensor(whole, found, split)
        return BlockTensor(self._blocks, found, split, found.reader)

    def project(self, basis: Basis) -> Any:
        split = squarest_split(self.shape)
        whole = self._viewable(split)
        if whole is not None and basis.small_mean:
            # NaN and infinity show in the product, so they need no pass of their own.
            with np.errstate(invalid="ignore", over="ignore"):
                coordinates = _project_whole(whole, split, basis)
            if np.isfinite(coordinates).all():
                return coordinates
        components = Components(basis.factors, self.shape[0], self._dtype)
        kernel = partial(_project_block, basis, components, self._dtype)
        return self._blocks.map(kernel, (basis.rank,), self._dtype)

    def present(self, coordinates: Array) -> Any:
        return self._blocks.alike(coordinates.astype(self._dtype, copy=False))

    def measure(self, basis: Basis, statistic: Statistic) -> Array:
        components = Components(basis.factors, self.shape[0], _DOUBLE)
        return self._blocks.join(partial(_measure_block, basis, components, statistic))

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
        Z -= Components(basis.factors, 1, _DOUBLE).project(basis.mean)
    return Z.astype(array.dtype, copy=False)


def _project_block(
    basis: Basis, components: Components, dtype: np.dtype[Any], raw: Array
) -> Array:
    with np.errstate(invalid="ignore", over="ignore"):
        coordinates = components.project(Reader(dtype, basis.mean)(raw))
    rows = ~np.isfinite(coordinates).all(axis=1)
    if rows.any():
        precise = Components(basis.factors, int(rows.sum()), _DOUBLE)
        fitted = _measure_block(basis, precise, coordinates_of, raw[rows])
        coordinates[rows] = fitted * basis.scale
    return coordinates


def _measure_block(
    basis: Basis, components: Components, statistic: Statistic, raw: Array
) -> Array:
    block = Reader(_DOUBLE, basis.mean, basis.scale)(raw).reshape(len(raw), -1)
    missing = np.isnan(block)
    n_observed = block.shape[1] - np.count_nonzero(missing, axis=1)
    incomplete = np.flatnonzero(n_observed < block.shape[1])
    if len(incomplete):
        block = without_gaps(block)
    require_finite(max(block.max(), -block.min()))
    products = components.project(block)

    def difference(samples: Array, coordinates: Array) -> Array:
        return samples - components.expand(coordinates).reshape(samples.shape)

    def refit(rows: Array) -> SampleFit:
        observed = ~missing[rows]
        coordinates, root = solve_observed(_overlaps(basis, observed), products[rows])
        error = difference(block[rows], coordinates) * observed
        return SampleFit(coordinates, np.vecdot(error, error), n_observed[rows], root)

    error = difference(block, products)
    fit = SampleFit(products, np.vecdot(error, error), n_observed)
    return measure_with_gaps(statistic, fit, incomplete, refit)


def _overlaps(basis: Basis, observed: Array) -> Array:
    """Return K'K over the observed entries of each sample.

    The product of two rank-one components is of rank one too, so each entry is a
    projection of the sample's mask.
    """
    masks = observed.astype(np.float64)
    overlaps = np.empty((len(masks), basis.rank, basis.rank))
    factors = [factor.astype(np.float64) for factor in basis.factors]
    for i in range(basis.rank):
        pairs = [factor[:, i:] * factor[:, [i]] for factor in factors]
        row = Components(pairs, len(masks), _DOUBLE).project(masks)
        overlaps[:, i, i:] = overlaps[:, i:, i] = row
    return overlaps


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
