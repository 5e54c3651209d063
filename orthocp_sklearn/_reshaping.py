"""What the Pipeline steps that only rearrange each sample have in common."""

from abc import abstractmethod
from math import prod
from typing import Any, Self

from scipy import sparse
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags

from ._algebra import Shape
from ._checks.limits import require_memory
from ._checks.shapes import check_like_training
from ._data.labels import (
    Labels,
    aligned,
    check_feature_names,
    feature_names,
    labels_of,
    sample_index,
    with_index,
)
from ._data.libraries import is_dask, with_numpy_mask
from ._data.recognition import as_array
from ._saved import FORMAT_VERSION, check_format


class Reshaping(TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """A step that needs no fit to transform, and remembers a shape to go back."""

    # These also stand for a step from format 1, which stored nothing.
    _sample_shape: Shape | None = None
    _labels: Labels | None = None

    def fit(self, X: Any, y: Any = None) -> Self:
        """Check the parameters against X, and note its shape. `y` is ignored."""
        shape = tuple(map(int, as_array(X, "X").shape))
        self._new_shape(shape[1:])
        self._sample_shape, self._labels = shape[1:], labels_of(X)
        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update(feature_names(X), n_features_in_=prod(shape[1:]))
        self._format_version = FORMAT_VERSION
        return self

    def transform(self, X: Any) -> Any:
        """Return X rearranged, keeping its dtype and any mask.

        Sparse arrays stay sparse and Dask arrays lazy. Others end up in memory. After a
        fit, the samples must have the shape that it saw.
        """
        if hasattr(self, "n_features_in_"):
            check_feature_names(self, X)
        array, seen = _movable(aligned(X, self._labels)), self._sample_shape
        if seen is not None:
            check_like_training(array.shape, seen, seen, type(self).__name__)
        return with_index(self, self._forward(array), sample_index(X, self._labels))

    def inverse_transform(self, X: Any) -> Any:
        """Give samples back the shape that they had in `fit`."""
        if self._sample_shape is None:
            raise NotFittedError(
                f"This {type(self).__name__} has not seen a shape to go back to. Call "
                "its fit on one sample; the steps after it need no new fit."
            )
        array, expected = _movable(X), self._new_shape(self._sample_shape)
        if array.shape[1:] != expected:
            raise ValueError(
                f"inverse_transform takes samples of shape {expected}, as transform "
                f"returns them; got {array.shape[1:]}."
            )
        return self._backward(array, self._sample_shape)

    def set_output(self, *, transform: str | None = None) -> Self:
        """Note the choice. The output stays a tensor, which no data frame can hold.

        With "pandas", that tensor carries the index of the samples to the next step.
        """
        if transform is not None:
            self._sklearn_output_config = {"transform": transform}  # `clone` keeps it
        return self

    def get_feature_names_out(self, input_features: Any = None) -> None:
        """Return None: a tensor has no columns to name for the next step."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        tags.input_tags.three_d_array = True
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state, type(self).__name__)
        super().__setstate__(state)

    @abstractmethod
    def _new_shape(self, sample_shape: Shape) -> Shape:
        """Check the parameters, and return the shape of a transformed sample."""

    @abstractmethod
    def _forward(self, array: Any) -> Any: ...

    @abstractmethod
    def _backward(self, array: Any, sample_shape: Shape) -> Any: ...


def transposed_back(array: Any, order: tuple[int, ...]) -> Any:
    """Undo ``transpose(order)``."""
    return array.transpose(tuple(map(order.index, range(len(order)))))


def _movable(X: Any) -> Any:
    """Return X as an array that can be transposed and reshaped."""
    array = as_array(X, "X")
    if sparse.issparse(array):
        return sparse.coo_array(array)
    if is_dask(array):
        return array
    require_memory(
        prod(array.shape) * array.dtype.itemsize,
        f"Rearranging an array of shape {array.shape}",
        "Wrap it with dask.array.from_array to do that lazily.",
    )
    return with_numpy_mask(array[:])
