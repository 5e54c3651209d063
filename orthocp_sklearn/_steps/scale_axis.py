"""A Pipeline step that scales slices."""

from math import prod
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import OneToOneFeatureMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._core.aliases import Array
from .._core.limits import require_finite, working_dtype
from .._core.linalg import safe_divide
from .._core.text import some
from .._core.validation import check_axes, check_number
from .._core.warnings import warn
from .._data.inputs import Input, Storage, recognise
from .._data.outputs import as_frame, as_indexed
from .._data.per_sample import weights_for
from .base import Step, reshapable

# A slice is constant if its standard deviation is at most so many roundings of its
# largest entry.
_ROUNDINGS = 16
# A new entry so many standard deviations beyond all of its slice's in fit would swamp
# the scores. In five studies, ordinary new samples stayed within 41.
_MOST_DEVIATIONS = 1000


class ScaleAxis(Step, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Give the slices along one feature axis the same standard deviation.

    Each slice is divided by the root mean square of its observed entries about their
    feature means. Scaling whole slices keeps a component's rank-one form, which scaling
    each feature would break. Nothing is centred.

    Missing values and labels are kept, sparse arrays stay sparse, and Dask arrays lazy.

    A slice that hardly varies in `fit`, such as a species that nobody had, gets a tiny
    divisor. If later data has it, `transform` warns, unless that data is a Dask array.

    Parameters
    ----------
    axis : int or str, default=1
        The axis, by number or as a dim of a DataArray. Axis 0 holds the samples.
    floor : float, default=0.0
        No divisor is less than this fraction of the median divisor. Use 0.01 to 1 where
        slices share one unit and some are nearly empty.

    Attributes
    ----------
    scale_ : ndarray of shape (length of the axis,)
        The divisors. That of a slice that is constant, or never observed, is 1
        or the floor. Such slices do not count towards the median.
    axis_ : int
        The number of the axis.

    Examples
    --------
    >>> ScaleAxis().fit_transform([[1.0, 10.0], [3.0, 50.0]])
    array([[1. , 0.5],
           [3. , 2.5]])
    """

    # The largest magnitude of each slice. Format 3 had none.
    _peaks: Array | None = None

    def __init__(self, axis: int | str = 1, *, floor: float = 0.0) -> None:
        self.axis = axis
        self.floor = floor

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Find the standard deviation of each slice.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...)
        y : array-like of shape (n_samples,), optional
            Not used, but it gets a warning if its labels are not aligned with X's.
        sample_weight : array-like of shape (n_samples,), optional
            A whole number counts as that many copies of its sample.

        Returns
        -------
        self
        """
        X = recognise(X)
        floor = check_number(self.floor, "floor")
        array = _floats(reshapable(X), X.storage)
        weights = weights_for(X, sample_weight)
        (axis,) = check_axes((self.axis,), "axis", array.ndim, X.dims)
        if axis == 0:
            raise ValueError(
                f"axis={self.axis!r} holds the samples. Name a feature axis."
            )
        measure = _sparse_deviations if X.storage == "sparse" else _dense_deviations
        relative, peaks = measure(
            array, axis, weights.copies if weights else np.ones(array.shape[0])
        )
        constant = relative <= _ROUNDINGS * np.finfo(array.dtype).eps
        deviations = np.where(constant, 1, relative * peaks)
        least = 0 if constant.all() else floor * np.median(deviations[~constant])
        self.scale_ = np.maximum(deviations, least)
        self.axis_ = axis
        self._peaks = peaks
        self._note_form(X, y)
        return self

    def transform(self, X: Any) -> Any:
        """Divide each slice by `scale_`.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...)
            Samples of the shape that `fit` saw.

        Returns
        -------
        array of the same shape
            Labels come back in the order of `fit`.
        """
        check_is_fitted(self)
        X = self._like_training(X)
        self._check_range(array := _floats(reshapable(X), X.storage), X.storage)
        scaled = self._applied(np.divide, X, array)
        if X.dims or X.storage == "sparse":
            return scaled
        return (as_frame if scaled.ndim == 2 else as_indexed)(self, scaled, X)

    def inverse_transform(self, X: Any) -> Any:
        """Multiply each slice by `scale_`.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...)
            Samples of the shape that `fit` saw.

        Returns
        -------
        array of the same shape
        """
        check_is_fitted(self)
        X = self._like_training(X, check_names=False)
        return self._applied(np.multiply, X, _floats(reshapable(X), X.storage))

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        """Return a table's column names as they came in, or name a tensor's axis 1.

        Parameters
        ----------
        input_features : array-like of str, optional
            The names of the columns of a table.

        Returns
        -------
        ndarray of str
        """
        check_is_fitted(self)
        if self._sample_shape and len(self._sample_shape) > 1:
            return self._names_of_axis_1(self._sample_shape[0])
        return OneToOneFeatureMixin.get_feature_names_out(self, input_features)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Format 3 lacked `floor`.
        super().__setstate__({"floor": 0.0} | state)

    def _check_range(self, array: Any, storage: Storage) -> None:
        if self._peaks is None or storage == "dask":
            return
        peaks_of = _sparse_peaks if storage == "sparse" else _dense_peaks
        beyond = (peaks_of(array, self.axis_) - self._peaks) / _MOST_DEVIATIONS
        if not (far := np.flatnonzero(beyond > self.scale_)).size:
            return
        far = far[np.argsort(self.scale_[far] / beyond[far])]
        dim, labels = self._labels[self.axis_] if self._labels else (self.axis_, None)
        labels = getattr(self, "feature_names_in_", labels)
        names = far if labels is None else labels[far]
        floor = "0.01" if self.floor < 0.01 else "1"
        way_out = f"pass floor={floor} to ScaleAxis, " if self.floor < 1 else ""
        warn(
            f"X has entries over {_MOST_DEVIATIONS:,} standard deviations beyond any "
            f"that fit saw, in {len(far)} slice(s) of axis {dim!r}: {some(names)}. "
            "They can swamp the other slices. If they were nearly empty in fit, "
            f"{way_out}take logarithms of X or drop them."
        )

    def _applied(self, operation: Any, X: Input, array: Any) -> Any:
        scale = self.scale_.astype(array.dtype)
        if X.storage == "sparse":
            values = operation(array.data, scale[array.coords[self.axis_]])
            return sparse.coo_array((values, array.coords), array.shape)
        result = operation(
            array, scale.reshape(-1, *[1] * (array.ndim - 1 - self.axis_))
        )
        return X.with_values(result) if X.dims else result


def _floats(array: Any, storage: Storage) -> Any:
    """Convert to floats, with NaN for masked entries."""
    dtype = working_dtype(array.dtype)
    if storage == "dask":
        meta = np.empty((0,) * array.ndim, dtype)
        return array.map_blocks(_floats, "dense", meta=meta)
    if storage == "sparse":
        # This makes a copy, so the caller's array stays as it is.
        array = array.astype(dtype)
        array.sum_duplicates()
        return array
    return np.ma.filled(array.astype(dtype, copy=False), np.nan)


def _sparse_peaks(array: Any, axis: int) -> Array:
    peaks = np.zeros(array.shape[axis])
    np.fmax.at(peaks, array.coords[axis], np.abs(array.data))
    return peaks


def _dense_peaks(array: Any, axis: int) -> Array:
    """Return the largest magnitude in each slice, or 0 if all of it is missing."""
    others = tuple(other for other in range(array.ndim) if other != axis)
    magnitudes = np.where(np.isnan(array), 0, abs(array))
    return np.asarray(magnitudes.max(axis=others), np.float64)


def _dense_deviations(array: Any, axis: int, weights: Array) -> tuple[Array, Array]:
    """Return each slice's standard deviation over its peak, and that peak."""
    others = tuple(other for other in range(array.ndim) if other != axis)
    weights = np.expand_dims(weights, tuple(range(1, array.ndim)))
    seen = ~np.isnan(array) & (weights > 0)
    values = np.where(seen, array, 0).astype(np.float64)
    counts = seen * weights
    require_finite((peaks := _dense_peaks(values, axis)).max())
    values = values / np.expand_dims(np.where(peaks, peaks, 1), others)
    means = safe_divide((values * weights).sum(axis=0), counts.sum(axis=0))
    totals = ((values - means) ** 2 * counts).sum(axis=others)
    return np.sqrt(safe_divide(totals, counts.sum(axis=others))), peaks


def _sparse_deviations(array: Any, axis: int, weights: Array) -> tuple[Array, Array]:
    """The same for a sparse array, whose absent entries are observed zeros."""
    length = array.shape[axis]
    slices = array.coords[axis]
    n_samples = np.count_nonzero(weights)
    total = weights.sum()
    weights = weights[array.coords[0]]
    seen = ~np.isnan(array.data) & (weights > 0)
    values = np.where(seen, array.data, 0)
    peaks = _sparse_peaks(sparse.coo_array((values, array.coords), array.shape), axis)
    require_finite(peaks.max())
    values = values / np.where(peaks, peaks, 1)[slices]
    flat = np.ravel_multi_index(array.coords[1:], array.shape[1:])
    _, first, features = np.unique(flat, return_index=True, return_inverse=True)
    counts = np.bincount(features, weights * seen)
    # A difference of sums leaves rounding where a feature has no zeros at all.
    has_zeros = np.bincount(features, weights > 0) < n_samples
    zeros = np.maximum(total - np.bincount(features, weights), 0) * has_zeros
    means = safe_divide(np.bincount(features, weights * values), counts + zeros)
    squares = (values - means[features]) ** 2 * weights * seen
    totals = np.bincount(slices, squares, length)
    totals = totals + np.bincount(slices[first], zeros * means**2, length)
    missing = np.bincount(slices, weights * ~seen, length)
    n_observed = total * prod(array.shape[1:]) / length - missing
    return np.sqrt(safe_divide(totals, n_observed)), peaks
