"""Levels and sizes that outliers do not move, for samples with missing values."""

import numpy as np

from .._core.aliases import Array
from .._data.blocks import without_missing

# A median needs so many samples to outvote one wild value.
_FEWEST_SAMPLES = 3
# A place that fewer samples have, although there are many, borrows from the others. Its
# own median would fit those few too closely.
_ENOUGH_SAMPLES = 8
# The usual size at a place is this quantile over the samples. So up to a quarter of
# them may be wild there, and a place with skewed values is not held too tight.
_USUAL = 0.75
# This quantile leaves room for spikes in every sample.
_EXTREME = 0.99


def quantile(values: Array, level: float, axis: int) -> Array:
    """Return `np.nanquantile` with the axis kept, many times faster and in silence.

    It takes the lower of two values, so that an outlier above has no part in it.
    """
    ordered = np.array(np.moveaxis(values, axis, -1), order="C")
    ordered.sort()
    last = np.count_nonzero(~np.isnan(ordered), axis=-1, keepdims=True) - 1
    place = (level * np.maximum(last, 0)).astype(int)
    return np.moveaxis(np.take_along_axis(ordered, place, -1), -1, axis)


def feature_medians(X: Array) -> Array:
    """Return each feature's median, or NaN if too few samples have it.

    If people come on different days, most values are in slices that few samples have.
    The features of those slices take the median over all the days.
    """
    observed = ~np.isnan(X)
    counts = np.count_nonzero(observed, axis=0, keepdims=True)
    medians = np.where(counts < _FEWEST_SAMPLES, np.nan, quantile(X, 0.5, 0))
    for axis in range(X.ndim - 1, 0, -1):
        others = tuple(j for j in range(1, X.ndim) if j != axis)
        has_slice = np.any(observed, others, keepdims=True)
        rare = _too_few(has_slice.sum(axis=0, keepdims=True), len(X))
        if 2 * np.sum(counts * rare) > np.sum(counts):
            return np.where(rare, _median_over(axis, X, observed), medians)
    return medians


def _median_over(axis: int, X: Array, observed: Array) -> Array:
    """Return the median over the samples and one more axis."""
    stacked = np.moveaxis(X, axis, 1).reshape(-1, *np.delete(X.shape, [0, axis]))
    medians = np.expand_dims(quantile(stacked, 0.5, 0), axis)
    n_samples = observed.any(axis, keepdims=True).sum(axis=0, keepdims=True)
    return np.where(n_samples < _FEWEST_SAMPLES, np.nan, medians)


def usual_sizes(residuals: Array) -> Array:
    """Return the usual size of absolute residuals at each place.

    It is a product of one vector for each axis. No slice counts as quieter than the
    median slice, or anything on a plain backdrop would be an outlier. A slice that too
    few samples have counts as that one too.
    """
    residuals, observed = split_missing(residuals)
    sizes = np.nan_to_num(quantile(mean_within(residuals, observed, 0), _USUAL, 0))
    if not sizes.any():
        return sizes
    for axis in range(1, residuals.ndim):
        slices = relative_means(residuals, observed, sizes, axis)[1]
        n_samples = np.count_nonzero(~np.isnan(slices), axis=0, keepdims=True)
        along = quantile(slices, _USUAL, 0)
        along[_too_few(n_samples, len(residuals))] = np.nan
        along = np.fmax(along, quantile(np.where(along > 0, along, np.nan), 0.5, axis))
        # An axis whose slices are all rare, or all constant, says nothing.
        sizes = sizes * np.where(along > 0, along, 1)
    return sizes


def relative_means(
    residuals: Array, observed: Array | None, sizes: Array, axis: int
) -> tuple[Array, Array]:
    """Return `mean_within`, and that over the mean of the sizes at the same places."""
    means = mean_within(residuals, observed, axis)
    if observed is None:
        sizes = np.broadcast_to(sizes, (1, *residuals.shape[1:]))
    else:
        sizes = without_missing(sizes) * observed
    return means, means / mean_within(sizes, observed, axis)


def split_missing(values: Array) -> tuple[Array, Array | None]:
    """Return the values with zeros for NaN, and which are observed unless all are."""
    missing = np.isnan(values)
    return (without_missing(values), ~missing) if missing.any() else (values, None)


def mean_within(values: Array, observed: Array | None, axis: int) -> Array:
    """Return the mean of each sample's slices along an axis, or for 0 of each sample.

    The values are zero where they are not `observed`. A slice that has none gets NaN.
    """
    kept = sorted({0, axis})
    shape = [n if j in kept else 1 for j, n in enumerate(values.shape)]
    sums = np.einsum(values, range(values.ndim), kept).reshape(shape)
    if observed is None:
        return sums / (values.size // sums.size)
    counts = np.einsum(observed, range(values.ndim), kept, dtype=values.dtype)
    return sums / np.where(counts, counts, np.nan).reshape(shape)


def _too_few(counts: Array, n_samples: int) -> Array:
    return counts < max(_FEWEST_SAMPLES, min(_ENOUGH_SAMPLES, n_samples // 2))


def ordinary_extreme(residuals: Array, sizes: Array) -> float:
    """Return how large the residuals at the quieter half of the places ordinarily get.

    That is a high quantile within the median sample. It is far above their usual size
    if, say, most people have a few rare species.
    """
    sizes = sizes.reshape(1, -1)
    quiet = (sizes <= quantile(sizes, 0.5, 1))[0]
    if not quiet.any():
        return 0.0
    at_quiet_places = residuals.reshape(len(residuals), -1).compress(quiet, axis=1)
    of_samples = quantile(at_quiet_places, _EXTREME, 1)
    return float(np.nan_to_num(quantile(of_samples, 0.5, 0)).item())
