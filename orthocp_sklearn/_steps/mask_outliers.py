"""A Pipeline step that marks outliers as missing."""

from functools import partial
from math import prod
from typing import Any, Self

import numpy as np
from sklearn.base import OneToOneFeatureMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._core.aliases import Array
from .._core.limits import (
    SMALL_BLOCK_ENTRIES,
    exact_dtype,
    require_finite,
    require_memory,
)
from .._core.text import counted, some
from .._core.validation import check_integer, check_like_training, check_number
from .._core.warnings import warn
from .._data import blocks_of
from .._data.blocks import Blocks
from .._data.inputs import Input, recognise
from .._data.labels import aligned_with, without_coordinates
from .._data.outputs import as_frame, as_indexed, output_container
from .._saved import model_of, saved_fields
from .base import Step
from .outliers import Detector, Limits
from .places import is_same_kind, nearest_places, ordered_places

# At its peak, `fit` holds so many copies of the samples.
_WORKING_COPIES = 7


class MaskOutliers(Step, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Replace outlying entries, slices and whole samples with NaN.

    `OrthogonalCP` treats NaN as a missing value, so after this step it resists
    outliers. A slice is, say, one person's bad visit, a dead channel, or after
    `TileAxes` a covered tile. Put the step before `ScaleAxis` and `SmoothAxes`, because
    one wild value also decides their scale and bandwidth.

    It judges residuals: first from each feature's median, and then from a low-rank
    model of the cleaned data. Each is measured against the usual size of a residual at
    its feature. A feature that fewer than three training samples have is not judged,
    unless most are that rare, as with irregular visits.

    Parameters
    ----------
    n_components : int, default=10
        The rank of that model. It is lowered to a fifth of the samples, a fifth of a
        sample's observed entries, or the length of the longest axis, if one is less.
    threshold : float, default=4.0
        A slice or a sample is masked if its residuals are on average so many times
        their usual size. A slice must also stand out by that factor from its sample's
        other slices. One entry is masked at three times the threshold. For images that
        are partly covered, use 2.5.

    Attributes
    ----------
    n_components_ : int
        The rank, after any lowering. If it is 0, only the medians judge.
    n_features_in_ : int
        The number of entries in one sample.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(30, 4, 5))
    >>> X[7, 2, 3] = -999
    >>> np.argwhere(np.isnan(MaskOutliers().fit_transform(X))).tolist()
    [[7, 2, 3]]
    """

    def __init__(self, n_components: int = 10, *, threshold: float = 4.0) -> None:
        self.n_components = n_components
        self.threshold = threshold

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn what is usual, from samples that may have outliers themselves.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...)
            Dense, and read into memory. NaN marks a missing value.
        y : array-like of shape (n_samples,), optional
            Not used, but it gets a warning if its labels are not aligned with X's.

        Returns
        -------
        self
        """
        n_components = check_integer(self.n_components, "n_components", 1)
        threshold = check_number(self.threshold, "threshold", 1)
        X = _dense(recognise(X))
        shape = X.array.shape
        dtype = exact_dtype(X.array.dtype)
        require_memory(
            _WORKING_COPIES * prod(shape) * dtype.itemsize,
            f"Fitting MaskOutliers to data of shape {shape}",
            "Fit it on fewer samples, such as a few thousand. It can then transform "
            "all of them as a Dask array.",
        )
        values = np.ascontiguousarray(blocks_of(X).as_floats(dtype).join(np.asarray))
        peak = float(np.fmax.reduce(np.abs(values), axis=None, initial=-1))
        if peak < 0:
            raise ValueError("Every entry of X is missing: there is nothing to fit.")
        require_finite(peak)
        detector = Detector.of(values, n_components, threshold)

        self._note_form(X, y)
        self._places = {
            axis: places
            for axis in range(1, len(shape))
            if (places := ordered_places(X, axis)) is not None
        }
        # Later samples may have other places, so those are not to be aligned.
        self._labels, self._other_labels = without_coordinates(self, (*self._places,))
        model = detector.model
        self.n_components_ = model.rank if model else 0
        self._model = (model.factors, saved_fields(model)) if model else None
        self._medians = detector.medians
        self._limits = vars(detector.about_medians), vars(detector.about_model)
        return self

    def transform(self, X: Any) -> Any:
        """Return a copy of X with NaN in the place of its outliers.

        A sample's result depends only on that sample and the fit. There is a warning if
        a whole sample is masked, unless X is a Dask array.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...)
            Samples of the shape that `fit` saw. But where a DataArray's coordinates are
            numbers or dates, it may have others, such as other days. Each is judged as
            the nearest that `fit` saw.

        Returns
        -------
        array of the same shape
            In float32 for float32 and 8-bit data, and otherwise in float64. A DataArray
            or a pandas data frame keeps its labels, and a Dask array is lazy.
        """
        check_is_fitted(self)
        (X := recognise(X)).validate_names(self)
        X = _dense(aligned_with(self, X))
        shape = X.array.shape
        dtype = exact_dtype(X.array.dtype)
        kernel = partial(self._detector_for(X).masked, dtype)
        blocks = blocks_of(X).on_threads(SMALL_BLOCK_ENTRIES)
        if X.storage != "dask":
            require_memory(
                prod(shape) * dtype.itemsize,
                f"Masking an array of shape {shape}",
                "Wrap it with dask.array.from_array to do that lazily.",
            )
        result = blocks.map(kernel, shape[1:], dtype)
        if X.storage != "dask":
            _warn_of_whole_samples(X, blocks.as_floats(dtype), result)
        if X.dims or (X.columns is not None and output_container(self) != "polars"):
            return X.with_values(result)
        return (as_frame if result.ndim == 2 else as_indexed)(self, result, X)

    def inverse_transform(self, X: Any) -> Any:
        """Return X as it is, since what was masked cannot be put back.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...)

        Returns
        -------
        X
        """
        return X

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
        if self._medians.ndim > 2:
            return self._names_of_axis_1(self._medians.shape[1])
        return OneToOneFeatureMixin.get_feature_names_out(self, input_features)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = False
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _detector_for(self, X: Input) -> Detector:
        """Check the shape of later data, and match its places with those of the fit."""
        lengths = list(self._medians.shape)
        nearest = {}
        for axis, known in self._places.items():
            own = ordered_places(X, axis) if X.array.ndim == len(lengths) else None
            if own is None or not is_same_kind(own, known):
                continue
            if not np.array_equal(own, known):
                nearest[axis] = nearest_places(own, known)
                lengths[axis] = len(own)
        shape = tuple(lengths[1:])
        check_like_training(X.array.shape, shape, shape, "MaskOutliers", X.one_sample)
        about_medians, about_model = (Limits(**saved) for saved in self._limits)
        model = model_of(*self._model) if self._model else None
        return Detector(self._medians, about_medians, model, about_model, nearest)


def _dense(X: Input) -> Input:
    if X.storage == "sparse":
        raise ValueError(
            "MaskOutliers does not take sparse data, since it compares every entry "
            "with a dense model. Pass X.toarray(), or leave the step out."
        )
    return X


def _warn_of_whole_samples(X: Input, blocks: Blocks, result: Array) -> None:
    if not (empty := _is_empty(result)).any():
        return
    rows = np.flatnonzero(empty & ~blocks.join(_is_empty))
    if len(rows):
        warn(
            f"MaskOutliers masked the whole of {counted(len(rows), 'sample')}: "
            f"{some(X.names_of(rows))}. OrthogonalCP gives such a sample the scores of "
            "the mean sample, which say nothing of it. Drop it, or raise the threshold."
        )


def _is_empty(samples: Array) -> Array:
    return np.asarray(np.isnan(samples).reshape(len(samples), -1).all(axis=1))
