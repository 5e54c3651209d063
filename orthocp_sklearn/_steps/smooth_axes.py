"""A Pipeline step that smooths along ordered axes, such as time or an image's rows."""

from collections.abc import Callable, Sequence
from math import prod, sqrt
from typing import Any, Self

import numpy as np
from sklearn.base import OneToOneFeatureMixin, clone
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._core.aliases import Array, Shape
from .._core.limits import DOUBLE, exact_dtype, require_memory
from .._core.validation import check_axes, check_like_training
from .._data import blocks_of
from .._data.dense_summary import summarize
from .._data.inputs import Input, recognise
from .._data.labels import aligned_with, without_coordinates
from .._data.outputs import as_frame, as_indexed
from .._data.per_sample import weights_for
from .bandwidth import best_bandwidth, block_entries, candidates, is_regular
from .base import Step
from .kernel import Places, Pooled, Smoother
from .places import (
    as_numbers,
    check_bandwidth,
    check_points,
    count_points,
    places_of,
    require_same_kind,
)
from .visits import NearestVisits, visits_by_point

# The memory for the weights that lead to one point.
_BYTES_PER_POINT = 1024
# The means, and all that is made from them at once, take the memory of so many samples.
_WORKING_SAMPLES = 32


class SmoothAxes(Step, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Average each entry with its neighbours along ordered axes, such as time.

    The model does not know that neighbouring pixels or days are alike, and this step
    tells it. It removes noise from images, and brings people who came on different days
    to the same points in time. Each sample becomes a Gaussian kernel average of its
    observed entries, about the mean of the training samples, smoothed in the same way.

    The *places* along an axis are its coordinates, if X is a DataArray that has
    numbers, dates or durations there. So are a data frame's columns, if they are such
    and no earlier step has turned the frame into an array. Otherwise the places are 0,
    1, 2 and so on.

    Parameters
    ----------
    axes : sequence of int or str
        The axes to smooth, by number or as dims of a DataArray. Name only axes that
        have an order. The step cannot tell, and will smooth a list of species too.
    bandwidth : "auto", float or timedelta, default="auto"
        The standard deviation of the kernel along all those axes, in the units of the
        places, and in days for dates and durations. "auto" takes the one with the least
        leave-one-out error. If that is the narrowest, on evenly spaced places, a
        point that was observed keeps its value, and only the others are averaged.
    points : int or array-like, optional
        Where to give the result, if there is a single axis: so many evenly spaced
        points from the first place to the last, or the points themselves. By default
        they are the places that `fit` saw.

    Attributes
    ----------
    bandwidth_ : float
        The bandwidth that was given or chosen.
    axes_ : tuple of int
        The numbers of the axes.
    points_ : list of ndarray
        The points of the result, for each of those axes.

    Examples
    --------
    >>> X = [[0.0, np.nan, 2.0, 3.0], [2.0, 3.0, np.nan, 5.0]]
    >>> SmoothAxes((1,), bandwidth=1, points=2).fit_transform(X).round(1)
    array([[0.1, 2.8],
           [2.2, 4.9]])
    """

    def __init__(
        self, axes: Sequence[int | str], *, bandwidth: Any = "auto", points: Any = None
    ) -> None:
        self.axes = axes
        self.bandwidth = bandwidth
        self.points = points

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Find the mean of the samples, and choose the bandwidth.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...)
            Dense, on disk or a Dask array. NaN marks a missing value.
        y : array-like of shape (n_samples,), optional
            Not used, but it gets a warning if its labels are not aligned with X's.
        sample_weight : array-like of shape (n_samples,), optional
            A whole number counts as that many copies of its sample.

        Returns
        -------
        self
        """
        X = _dense(recognise(X))
        axes = self._check_axes(X)
        shape = (1, *X.array.shape[1:])
        given = [places_of(X, axis) for axis in axes]
        if X.frame is not None and _has_positional_points(self.points, given[0]):
            given = [None]
        points = places = [
            np.arange(shape[axis]) if at is None else at
            for axis, at in zip(axes, given, strict=True)
        ]
        bandwidth = check_bandwidth(self.bandwidth, places)
        if self.points is not None:
            _require_room_for_points(count_points(self.points), shape, axes[0])
            points = [check_points(self.points, places[0])]
        _require_room(shape[1:], _WORKING_SAMPLES, DOUBLE)

        weights = weights_for(X, sample_weight)
        blocks = blocks_of(X)
        copies = weights.copies if weights else np.ones(X.array.shape[0])
        summary = summarize(blocks, copies, True, None, exact_dtype(blocks.dtype))
        counts = np.broadcast_to(summary.counts, prod(shape)).reshape(shape).copy()
        if summary.means is None or not counts.any():
            raise ValueError("Every entry of X is missing: there is nothing to smooth.")
        pooled = Pooled(
            _by_axis(axes, places, places), summary.means.reshape(shape), counts
        )
        keeps_observed = False
        if bandwidth is None:
            unit = sqrt(summary.squared_norm / counts.sum()) * summary.scale
            unit = unit or float(np.ptp(pooled.means)) or 1.0
            bandwidth = best_bandwidth(blocks, copies, pooled, unit)
            narrowest = bandwidth == candidates(pooled.places)[0]
            keeps_observed = bool(narrowest and is_regular(pooled.places))

        self._note_form(X, y)
        # Later samples may have other places, so those are not to be aligned.
        if X.dims or given[0] is not None:
            self._labels, self._other_labels = without_coordinates(self, axes)
        self.bandwidth_ = bandwidth
        self.axes_ = axes
        self.points_ = points
        self._places = places
        self._had_places = [at is not None for at in given]
        self._means = pooled.means
        self._counts = counts
        self._keeps_observed = keeps_observed
        return self

    def transform(self, X: Any) -> Any:
        """Smooth each sample. A point with no observation within 3 bandwidths is NaN.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...)
            A DataArray may have any places, if the one in `fit` had coordinates.

        Returns
        -------
        array of shape (n_samples, ...)
            In float32 for float32 and 8-bit data, and otherwise in float64. A DataArray
            keeps its labels, and has the points as coordinates. A Dask array is lazy.
        """
        return self._at_points(X, smoothed=True)

    def _at_points(self, data: Any, smoothed: bool) -> Any:
        """Bring samples to the points: `smoothed`, or each value to its nearest."""
        check_is_fitted(self)
        (X := recognise(data)).validate_names(self)
        X = _dense(aligned_with(self, X))
        places = self._places_of(X)
        shape = self._shape_at(self.points_)
        dtype = exact_dtype(X.array.dtype)
        held = 0 if X.storage == "dask" else X.array.shape[0]
        _require_room(shape, held + _WORKING_SAMPLES, dtype)
        pooled = Pooled(self._numbers(self._places), self._means, self._counts)
        arguments = pooled, self._numbers(places), self._numbers(self.points_)
        kernel: Callable[[Array], Array]
        if smoothed:
            kernel = Smoother(*arguments, self.bandwidth_, dtype, self._keeps_observed)
        else:
            kernel = NearestVisits(*arguments, self.bandwidth_, dtype)
        # There may be many more points than places.
        growth = max(prod(shape) // prod(X.array.shape[1:]), 1)
        entries = block_entries(self._numbers(places)) // growth
        result = blocks_of(X).on_threads(entries).map(kernel, shape, dtype)
        if not X.dims:
            return (as_frame if result.ndim == 2 else as_indexed)(self, result, X)
        labelled = zip(self.axes_, self.points_, self._had_places, strict=True)
        given = self.points is not None
        return X.resampled(result, {j: at for j, at, had in labelled if had or given})

    def inverse_transform(self, X: Any) -> Any:
        """Return X as it is, since smoothing cannot be undone.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...)

        Returns
        -------
        X
        """
        return X

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        """Return a table's column names if they still hold, or else name axis 1.

        Parameters
        ----------
        input_features : array-like of str, optional
            The names of the columns of a table.

        Returns
        -------
        ndarray of str
        """
        check_is_fitted(self)
        shape = self._shape_at(self.points_)
        if shape[1:] or self.points is not None:
            return self._names_of_axis_1(shape[0])
        return OneToOneFeatureMixin.get_feature_names_out(self, input_features)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = False
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _refitted(self, X: Any, **options: Any) -> Self:
        step = clone(self)
        # Copies of a sample would make a resample choose too narrow a bandwidth. If it
        # is the narrowest already, only "auto" leaves the observed entries alone.
        if not self._keeps_observed:
            step.set_params(bandwidth=self.bandwidth_)
        step.fit(X, **options)
        step.points_ = self.points_
        return step

    def _visits_by_point(self, axis: int) -> Array:
        """Return how many training values were nearest to each point along an axis."""
        places = self._numbers(self._places)[axis]
        points = self._numbers(self.points_)[axis]
        others = tuple(j for j in range(self._counts.ndim) if j != axis)
        return visits_by_point(
            self._counts.sum(others), places, points, self.bandwidth_
        )

    def _numbers(self, places: list[Array]) -> Places:
        return _by_axis(self.axes_, places, self._places)

    def _check_axes(self, X: Input) -> tuple[int, ...]:
        if isinstance(self.axes, str):
            raise ValueError(f"axes must be a sequence, such as ({self.axes!r},).")
        axes = check_axes(self.axes, "axes", len(X.array.shape), X.dims)
        if 0 in axes:
            raise ValueError(
                f"axes={self.axes!r} includes axis 0, which holds the samples. Name "
                "feature axes only."
            )
        if self.points is not None and axes[1:]:
            raise ValueError(
                f"points is for a single axis, but axes={self.axes!r}. Use a "
                "SmoothAxes for each."
            )
        return axes

    def _places_of(self, X: Input) -> list[Array]:
        """Return the places of later data, and check its shape."""
        places = list(self._places)
        same_order = len(X.array.shape) == self._means.ndim
        for number, axis in enumerate(self.axes_):
            known = same_order and self._had_places[number]
            if known and (own := places_of(X, axis)) is not None:
                require_same_kind(
                    own, places[number], f"The coordinates of axis {axis}"
                )
                places[number] = own
        shape = self._shape_at(places)
        check_like_training(X.array.shape, shape, shape, "SmoothAxes", X.one_sample)
        return places

    def _shape_at(self, places: list[Array]) -> Shape:
        lengths = dict(zip(self.axes_, map(len, places), strict=True))
        return tuple(lengths.get(j, n) for j, n in enumerate(self._means.shape))[1:]


def _by_axis(axes: tuple[int, ...], places: list[Array], known: list[Array]) -> Places:
    """Measure the places along each axis from the first of those that `fit` saw."""
    each = zip(axes, places, known, strict=True)
    return {axis: as_numbers(own, seen.min()) for axis, own, seen in each}


def _has_positional_points(points: Any, columns: Array | None) -> bool:
    """Return whether a list of numbers can only count a frame's columns from 0.

    That is so if the columns are times, or if all the points lie below them.
    """
    if columns is None or not np.ndim(points):
        return False
    if np.array(points).dtype.kind not in "iuf":
        return False
    return columns.dtype.kind in "mM" or bool(np.max(points) < columns.min())


def _require_room_for_points(count: int, shape: Shape, axis: int) -> None:
    slice_bytes = prod(shape) // shape[axis] * DOUBLE.itemsize
    require_memory(
        count * (_BYTES_PER_POINT + _WORKING_SAMPLES * slice_bytes),
        f"Smoothing to {count:,} points",
        "Give fewer points.",
    )


def _dense(X: Input) -> Input:
    if X.storage == "sparse":
        raise ValueError(
            "SmoothAxes does not take sparse data, since its result is dense. Pass "
            "X.toarray(), with NaN for the entries that were not observed."
        )
    return X


def _require_room(sample_shape: Shape, n_samples: int, dtype: np.dtype[Any]) -> None:
    require_memory(
        n_samples * prod(sample_shape) * dtype.itemsize,
        f"Smoothing samples of shape {sample_shape}",
        "Give fewer points, round the places, or pass a Dask array.",
    )
