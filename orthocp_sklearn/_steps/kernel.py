"""Gaussian kernel averages along some axes of a block of samples."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import ceil, exp, pi, prod, sqrt
from typing import Any

import numpy as np

from .._core.aliases import Array, Shape
from .._core.limits import require_finite, require_memory
from .._data.blocks import as_floats, without_missing

# The places along each axis, by its number. They are floats, in any order.
Places = Mapping[int, Array]

# The weight of a guess, beside 1 for an observation at the same place. The guess takes
# over where no observation is near.
GUESS = 1e-3
# The weight of one observation at three bandwidths.
_NEAR = exp(-(3**2) / 2)
# Beyond so many bandwidths, a weight is lost in rounding.
_REACH = 8
# So many points share one matrix. With more, it would be mostly zeros.
_BAND_ROWS = 32
# With a step of so many bandwidths, a sum over a grid is an integral to 1e-13.
_GRID_STEP = 0.4
# The way through the grid costs about so many weights for each place or point.
_GRID_COST = 64
# NumPy multiplies stacks of narrower matrices slowly.
_SHORT_ROWS = 16


class Kernel:
    """Weighted sums from places to points. A weight is 1 at a distance of 0."""

    def __init__(
        self, places: Places, points: Places, bandwidth: float, dtype: np.dtype[Any]
    ) -> None:
        self._axes = {j: _bands(places[j], points[j], bandwidth, dtype) for j in places}

    def __call__(self, block: Array) -> Array:
        for axis, bands in self._axes.items():
            for band in bands:
                block = band.along(block, axis)
        return block

    def of_ones(self, shape: Shape, dtype: np.dtype[Any]) -> Array:
        """Return the sums of the weights for a complete sample, to be broadcast."""
        lengths = (n if j in self._axes else 1 for j, n in enumerate((1, *shape)))
        return self(np.ones(tuple(lengths), dtype))


def _bands(
    places: Array, points: Array, bandwidth: float, dtype: np.dtype[Any]
) -> list["_Band"]:
    """Return the matrices whose product is one axis's weights.

    A wide Gaussian joins every place to every point. But it is the convolution of two
    narrower ones, which can meet on a coarse grid. That is exact to rounding, and keeps
    the cost linear in the length.
    """
    reach = _REACH * bandwidth
    ordered = np.sort(places)
    ends = np.searchsorted(ordered, [points - reach, points + reach])
    direct_cost = int(np.sum(ends[1] - ends[0]))
    step = _GRID_STEP * bandwidth
    n_grid = (ordered[-1] - ordered[0] + 2 * reach) / step
    if direct_cost <= _GRID_COST * (len(places) + len(points) + n_grid):
        return [_Band(places, points, bandwidth, dtype)]
    grid = ordered[0] - reach + step * np.arange(ceil(n_grid) + 1)
    narrower = bandwidth / sqrt(2)
    height = _GRID_STEP * sqrt(2 / pi)
    return [
        _Band(places, grid, narrower, dtype),
        _Band(grid, points, narrower, dtype, height),
    ]


class _Band:
    """One axis's weights, as a small matrix for each run of neighbouring points."""

    def __init__(
        self,
        places: Array,
        points: Array,
        bandwidth: float,
        dtype: np.dtype[Any],
        height: float = 1.0,
    ) -> None:
        self._order = _sorting(places)
        order = _sorting(points)
        self._back = None if order is None else np.argsort(order)
        places = np.sort(places)
        points = np.sort(points)
        runs = np.split(points, range(_BAND_ROWS, len(points), _BAND_ROWS))
        reach = _REACH * bandwidth
        ends = [np.searchsorted(places, [r[0] - reach, r[-1] + reach]) for r in runs]
        require_memory(
            8 * _BAND_ROWS * int(np.diff(ends).sum()),
            f"Smoothing from {len(places):,} places to {len(points):,} points",
            "Round the places, or give fewer points or a smaller bandwidth.",
        )
        self._length = len(points)
        self._parts = []
        for number, (run, (low, high)) in enumerate(zip(runs, ends, strict=True)):
            distances = np.abs(run[:, None] - places[low:high])
            weights = np.exp(-0.5 * (np.minimum(distances, reach) / bandwidth) ** 2)
            rows = slice(number * _BAND_ROWS, number * _BAND_ROWS + len(run))
            weights[distances > reach] = 0
            self._parts.append(
                (rows, slice(low, high), (height * weights).astype(dtype))
            )

    def along(self, block: Array, axis: int) -> Array:
        if 1 < prod(block.shape[axis + 1 :]) < _SHORT_ROWS:
            last = self.along(np.moveaxis(block, axis, -1), block.ndim - 1)
            return np.moveaxis(last, -1, axis)
        shape = *block.shape[:axis], self._length, *block.shape[axis + 1 :]
        stack = block.reshape(prod(shape[:axis]), block.shape[axis], -1)
        stack = stack if self._order is None else stack[:, self._order]
        result = np.empty((len(stack), self._length, stack.shape[2]), block.dtype)
        for rows, columns, weights in self._parts:
            if stack.shape[2] == 1:
                np.matmul(stack[:, columns, 0], weights.T, out=result[:, rows, 0])
            else:
                np.matmul(weights, stack[:, columns], out=result[:, rows])
        return (result if self._back is None else result[:, self._back]).reshape(shape)


def _sorting(values: Array) -> Array | None:
    return None if np.all(np.diff(values) >= 0) else np.argsort(values)


@dataclass(frozen=True)
class Pooled:
    """Each feature's mean over the training samples, and the weight behind it."""

    places: Places
    # Both have the shape (1, *sample_shape).
    means: Array
    counts: Array

    def smoothed(self, points: Places, bandwidth: float) -> tuple[Array, Array]:
        """Return the smoothed mean at the points, and the weight behind it.

        Far from all observations it is the mean over all the places.
        """
        axes = tuple(points)
        kernel = Kernel(self.places, points, bandwidth, self.means.dtype)
        total = self.counts.sum(axes, keepdims=True)
        fractions = self.counts / np.where(total > 0, total, 1)
        overall = np.sum(self.means * fractions, axes, keepdims=True)
        weights = kernel(self.counts) + GUESS
        return overall + kernel((self.means - overall) * self.counts) / weights, weights


class Smoother:
    """The function from a block of samples at some places to that at the points."""

    def __init__(
        self,
        pooled: Pooled,
        places: Places,
        points: Places,
        bandwidth: float,
        dtype: np.dtype[Any],
        keep_observed: bool,
    ) -> None:
        self._kernel = Kernel(places, points, bandwidth, dtype)
        self._dtype = dtype
        self._mean_at_places = pooled.smoothed(places, bandwidth)[0].astype(dtype)
        self._mean_at_points = pooled.smoothed(points, bandwidth)[0].astype(dtype)
        sample_shape = self._mean_at_places.shape[1:]
        self._complete = _reciprocal(self._kernel.of_ones(sample_shape, dtype))
        self._keep_observed = keep_observed
        same = all(np.array_equal(places[j], points[j]) for j in places)
        # Then only missing values change. The general way gives the same, but takes 15
        # times as long on complete images, and twice as long on others.
        self._only_imputes = keep_observed and same
        shared = {
            j: np.intersect1d(places[j], points[j], return_indices=True) for j in places
        }
        self._sources = {j: found[1] for j, found in shared.items()}
        self._targets = {j: found[2] for j, found in shared.items()}

    def __call__(self, raw: Array) -> Array:
        block = as_floats(raw, self._dtype)
        complete = bool(np.isfinite(block).all())
        if complete and self._only_imputes:
            return block
        deviations = block - self._mean_at_places
        scale = self._complete
        if not complete:
            require_finite(float(np.fmax.reduce(np.abs(block), axis=None, initial=0)))
            deviations = without_missing(deviations)
            scale = _reciprocal(self._kernel((~np.isnan(block)).astype(self._dtype)))
        result = self._kernel(deviations)
        result *= scale
        result += self._mean_at_points
        if self._only_imputes:
            return np.where(np.isnan(block), result, block)
        if self._keep_observed:
            kept = block[_at(block, self._sources)]
            at = _at(result, self._targets)
            result[at] = np.where(np.isnan(kept), result[at], kept)
        return result


def _at(block: Array, indices: Places) -> tuple[Any, ...]:
    """Return the index of every combination of those along some axes."""
    return np.ix_(*(indices.get(j, np.arange(n)) for j, n in enumerate(block.shape)))


def _reciprocal(weights: Array) -> Array:
    """Return NaN for a point that has no observation near it."""
    # A little is taken off, or rounding would decide at exactly three bandwidths.
    return 1 / np.where(weights > 0.999 * _NEAR, weights, np.nan)
