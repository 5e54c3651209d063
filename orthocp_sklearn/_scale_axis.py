"""A Pipeline step that scales slices. Saved pipelines name this module."""

from math import prod
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import OneToOneFeatureMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from ._data.inputs import is_dask, is_labelled
from ._data.labels import as_frame, dims_of, sample_index, with_index
from ._limits import require_finite, working_dtype
from ._linalg import Array
from ._step import Step, reshapable
from ._validation import check_axes

# A slice is constant if its spread is at most so many roundings of its largest entry.
_ROUNDINGS = 16


class ScaleAxis(Step, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Give the slices along one feature axis the same spread.

    Each slice is divided by the root mean square of its observed entries about their
    feature means. Scaling whole slices keeps a component's rank-one form, which scaling
    each feature would break. Nothing is centred.

    Gaps and labels are kept, sparse arrays stay sparse, and Dask arrays lazy.

    Parameters
    ----------
    axis : int or str, default=1
        The axis, by number or as a dim of a DataArray. Axis 0 holds the samples.

    Attributes
    ----------
    scale_ : ndarray of shape (length of the axis,)
        The divisors. That of a slice that is constant, or never observed, is 1.
    axis_ : int
        The number of the axis.

    Examples
    --------
    >>> ScaleAxis().fit_transform([[1.0, 10.0], [3.0, 50.0]])
    array([[1. , 0.5],
           [3. , 2.5]])
    """

    def __init__(self, axis: int | str = 1) -> None:
        self.axis = axis

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the spread of each slice. `y` is ignored."""
        array = _floats(reshapable(X))
        (axis,) = check_axes((self.axis,), "axis", array.ndim, dims_of(X))
        if axis == 0:
            raise ValueError(
                f"axis={self.axis!r} holds the samples. Name a feature axis."
            )
        measure = _sparse_spreads if sparse.issparse(array) else _dense_spreads
        relative, peaks = measure(array, axis)
        constant = relative <= _ROUNDINGS * np.finfo(array.dtype).eps
        self.scale_, self.axis_ = np.where(constant, 1, relative * peaks), axis
        self._note_form(X, array.shape)
        return self

    def transform(self, X: Any) -> Any:
        """Divide each slice by its spread. Labels come back in the order of `fit`."""
        check_is_fitted(self)
        X, array = self._like_training(X)
        scaled = self._applied(np.divide, X, array)
        if is_labelled(scaled):
            return scaled
        index = sample_index(X, self._labels)
        return (
            as_frame(self, scaled, index)
            if scaled.ndim == 2
            else with_index(self, scaled, index)
        )

    def inverse_transform(self, X: Any) -> Any:
        """Multiply each slice by its spread."""
        check_is_fitted(self)
        return self._applied(np.multiply, *self._like_training(X, check_names=False))

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        """Return the names of a table's columns as they came in; for a tensor, None."""
        check_is_fitted(self)
        if len(self._sample_shape or ()) > 1:
            return None
        return OneToOneFeatureMixin.get_feature_names_out(self, input_features)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _applied(self, operation: Any, X: Any, array: Any) -> Any:
        array = _floats(array)
        scale = self.scale_.astype(array.dtype)
        if sparse.issparse(array):
            values = operation(array.data, scale[array.coords[self.axis_]])
            return sparse.coo_array((values, array.coords), array.shape)
        result = operation(
            array, scale.reshape(-1, *[1] * (array.ndim - 1 - self.axis_))
        )
        return X.copy(deep=False, data=result) if is_labelled(X) else result


def _floats(array: Any) -> Any:
    """Convert to floats, with NaN for masked entries."""
    dtype = working_dtype(array.dtype)
    if is_dask(array):
        return array.map_blocks(_floats, meta=np.empty((0,) * array.ndim, dtype))
    if sparse.issparse(array):
        array = array.astype(dtype)  # a copy, so the caller's stays as it is
        array.sum_duplicates()
        return array
    return np.ma.filled(array.astype(dtype, copy=False), np.nan)


def _dense_spreads(array: Any, axis: int) -> tuple[Array, Array]:
    """Return each slice's spread over its largest magnitude, and that magnitude."""
    others = tuple(other for other in range(array.ndim) if other != axis)
    seen = ~np.isnan(array)
    values = np.where(seen, array, 0).astype(np.float64)
    peaks = np.asarray(abs(values).max(axis=others, keepdims=True))
    require_finite(peaks.max())
    values, counts = values / np.where(peaks, peaks, 1), seen.sum(axis=0)
    deviations = (
        values - np.asarray(values.sum(axis=0) / np.maximum(counts, 1))
    ) * seen
    squares = (deviations**2).sum(axis=others) / np.maximum(seen.sum(axis=others), 1)
    return np.sqrt(np.asarray(squares)), peaks.ravel()


def _sparse_spreads(array: Any, axis: int) -> tuple[Array, Array]:
    """The same for a sparse array, whose absent entries are observed zeros."""
    n_samples, length, slices = array.shape[0], array.shape[axis], array.coords[axis]
    gaps, peaks = np.isnan(array.data), np.zeros(length)
    np.fmax.at(peaks, slices, np.abs(array.data))
    require_finite(peaks.max())
    values = np.nan_to_num(array.data / np.where(peaks, peaks, 1)[slices])
    flat = np.ravel_multi_index(array.coords[1:], array.shape[1:])
    _, first, features, stored = np.unique(
        flat, return_index=True, return_inverse=True, return_counts=True
    )
    means = np.bincount(features, values) / np.maximum(
        n_samples - np.bincount(features, gaps), 1
    )
    squares = np.bincount(slices, (values - means[features]) ** 2 * ~gaps, length)
    squares = squares + np.bincount(
        slices[first], (n_samples - stored) * means**2, length
    )
    counts = prod(array.shape) / length - np.bincount(slices, gaps, length)
    return np.sqrt(squares / np.maximum(counts, 1)), peaks
