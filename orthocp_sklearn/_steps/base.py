"""What the Pipeline steps before `OrthogonalCP` have in common."""

from abc import abstractmethod
from collections.abc import Mapping
from math import prod
from types import MappingProxyType
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags

from .._core.aliases import Array, Shape
from .._core.limits import THREAD_ENTRIES, require_memory
from .._core.validation import check_like_training
from .._data.arrays import with_numpy_mask
from .._data.blocks import Blocks
from .._data.inputs import Input, Storage, recognise
from .._data.labels import Labels, aligned_with, attributes_for
from .._data.outputs import OUTPUT_SETTING, as_indexed
from .._data.per_sample import check_target
from .._saved import FORMAT_VERSION, check_format

# NumPy has no fast copy for an item of three numbers.
_CHANNELS = 3


class Step(TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """A step that takes tensors, and holds later ones to the form that `fit` saw."""

    # A step that is not fitted has these values, and so has one from an older format.
    _sample_shape: Shape | None = None
    _labels: Labels | None = None
    _other_labels: Mapping[str, Any] = MappingProxyType({})

    def set_output(self, *, transform: str | None = None) -> Self:
        """Note the choice. A tensor stays one, since no data frame can hold it.

        Parameters
        ----------
        transform : {"default", "pandas", "polars"}, optional
            With "pandas", the tensor carries the samples' index on to the next step.

        Returns
        -------
        self
        """
        if transform not in (None, "default", "pandas", "polars"):
            raise ValueError(
                f'transform must be "default", "pandas" or "polars"; got {transform!r}.'
                ' For NumPy arrays, pass "default".'
            )
        if transform is not None:
            setattr(self, OUTPUT_SETTING, {"transform": transform})
        return self

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state, type(self).__name__)
        super().__setstate__(state)

    def _note_form(self, X: Input, y: Any) -> None:
        check_target(y, X)
        sample_shape = tuple(map(int, X.array.shape[1:]))
        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update(
            attributes_for(X),
            n_features_in_=prod(sample_shape),
            _sample_shape=sample_shape,
            _format_version=FORMAT_VERSION,
        )

    def _like_training(self, data: Any, check_names: bool = True) -> Input:
        """Recognise data, align it with what `fit` saw, and check its shape."""
        X = recognise(data)
        if check_names and hasattr(self, "n_features_in_"):
            X.validate_names(self)
        X = aligned_with(self, X)
        if (seen := self._sample_shape) is not None:
            name = type(self).__name__
            check_like_training(X.array.shape, seen, seen, name, X.one_sample)
        return X

    def _refitted(self, X: Any, **options: Any) -> Self:
        """Return a clone fitted to X, with any choices that a refit must keep."""
        return clone(self).fit(X, **options)

    def _names_of_axis_1(self, length: int) -> Array:
        prefix = type(self).__name__.lower()
        return np.array([f"{prefix}{number}" for number in range(length)], object)


def reshapable(X: Input) -> Any:
    """Return X as an array that can be transposed and reshaped."""
    array = X.array
    if X.storage == "sparse":
        return sparse.coo_array(array)
    if X.storage == "dask":
        return array
    require_memory(
        prod(array.shape) * array.dtype.itemsize,
        f"Rearranging an array of shape {array.shape}",
        "Wrap it with dask.array.from_array to do that lazily.",
    )
    return with_numpy_mask(array[:])


class Reshaping(Step, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """A step that needs no fit to transform, and remembers a shape to go back."""

    def fit(self, X: Any, y: Any = None) -> Self:
        """Check the parameters against X, and note its shape.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...)
        y : array-like of shape (n_samples,), optional
            Not used, but it gets a warning if its labels are not aligned with X's.

        Returns
        -------
        self
        """
        X = recognise(X)
        self._new_shape(X.array.shape[1:])
        self._note_form(X, y)
        return self

    def transform(self, X: Any) -> Any:
        """Return X rearranged, keeping its dtype and any mask.

        Sparse arrays stay sparse and Dask arrays lazy. Others end up in memory.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...)
            After a fit, the samples must have the shape that it saw.

        Returns
        -------
        array of shape (n_samples, ...)
        """
        X = self._like_training(X)
        return as_indexed(self, self._forward(reshapable(X), X.storage), X)

    def inverse_transform(self, X: Any) -> Any:
        """Give samples back the shape that they had in `fit`.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...)
            Samples as `transform` returns them.

        Returns
        -------
        array of shape (n_samples, ...)
        """
        if self._sample_shape is None:
            raise NotFittedError(
                f"This {type(self).__name__} has not seen a shape to go back to. Call "
                "its fit on one sample; the steps after it need no new fit."
            )
        X = recognise(X)
        array = reshapable(X)
        expected = self._new_shape(self._sample_shape)
        if array.shape[1:] != expected:
            raise ValueError(
                f"inverse_transform takes samples of shape {expected}, as transform "
                f"returns them; got {array.shape[1:]}."
            )
        return self._backward(array, X.storage, self._sample_shape)

    def get_feature_names_out(self, input_features: Any = None) -> Array | None:
        """Name the entries of axis 1 of the output.

        Parameters
        ----------
        input_features : ignored

        Returns
        -------
        ndarray of str, or None before a fit
        """
        if self._sample_shape is None:
            return None
        return self._names_of_axis_1(self._new_shape(self._sample_shape)[0])

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        return tags

    @abstractmethod
    def _new_shape(self, sample_shape: Shape) -> Shape:
        """Check the parameters, and return the shape of a transformed sample."""

    @abstractmethod
    def _forward(self, array: Any, storage: Storage) -> Any: ...

    @abstractmethod
    def _backward(self, array: Any, storage: Storage, sample_shape: Shape) -> Any: ...


def rearranged(array: Any, order: tuple[int, ...], shape: Shape) -> Any:
    """Return ``array.transpose(order).reshape(shape)``."""
    moved = array.transpose(order)
    plain = type(moved) is np.ndarray
    if not plain or moved.shape == shape or moved.flags.c_contiguous:
        return moved.reshape(shape)
    result = np.empty(moved.shape, moved.dtype)
    Blocks.of(moved).on_threads(THREAD_ENTRIES).write(_copy, result)
    return result.reshape(shape)


def _copy(source: Array, target: Array) -> None:
    """Copy a transposed array. NumPy is several times slower if its rows are short."""
    length = source.shape[-1]
    if length == _CHANNELS:
        for place in range(length):
            target[..., place] = source[..., place]
    elif source.strides[-1] == source.itemsize:
        # The type that holds a whole row as one item.
        row = f"V{length * source.itemsize}"
        target.view(row)[...] = source.view(row)
    else:
        target[...] = source


def transposed_back(array: Any, order: tuple[int, ...]) -> Any:
    """Undo ``transpose(order)``."""
    return array.transpose(tuple(map(order.index, range(len(order)))))
