"""What the Pipeline steps that only rearrange each sample have in common."""

from abc import abstractmethod
from typing import Any, Self

import numpy as np
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags

from ._algebra import Shape
from ._data.labels import sample_index, with_index
from ._data.recognition import as_array
from ._step import Step, movable


class Reshaping(Step, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """A step that needs no fit to transform, and remembers a shape to go back."""

    def fit(self, X: Any, y: Any = None) -> Self:
        """Check the parameters against X, and note its shape. `y` is ignored."""
        shape = tuple(map(int, as_array(X, "X").shape))
        self._new_shape(shape[1:])
        self._note_form(X, shape)
        return self

    def transform(self, X: Any) -> Any:
        """Return X rearranged, keeping its dtype and any mask.

        Sparse arrays stay sparse and Dask arrays lazy. Others end up in memory. After a
        fit, the samples must have the shape that it saw.
        """
        X, array = self._like_training(X)
        return with_index(self, self._forward(array), sample_index(X, self._labels))

    def inverse_transform(self, X: Any) -> Any:
        """Give samples back the shape that they had in `fit`."""
        if self._sample_shape is None:
            raise NotFittedError(
                f"This {type(self).__name__} has not seen a shape to go back to. Call "
                "its fit on one sample; the steps after it need no new fit."
            )
        array, expected = movable(X), self._new_shape(self._sample_shape)
        if array.shape[1:] != expected:
            raise ValueError(
                f"inverse_transform takes samples of shape {expected}, as transform "
                f"returns them; got {array.shape[1:]}."
            )
        return self._backward(array, self._sample_shape)

    def get_feature_names_out(self, input_features: Any = None) -> None:
        """Return None: a tensor has no columns to name for the next step."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        return tags

    @abstractmethod
    def _new_shape(self, sample_shape: Shape) -> Shape:
        """Check the parameters, and return the shape of a transformed sample."""

    @abstractmethod
    def _forward(self, array: Any) -> Any: ...

    @abstractmethod
    def _backward(self, array: Any, sample_shape: Shape) -> Any: ...


def rearranged(array: Any, order: tuple[int, ...], shape: Shape) -> Any:
    """Return ``array.transpose(order).reshape(shape)``."""
    moved = array.transpose(order)
    if type(moved) is np.ndarray and moved.strides[-1] == moved.itemsize:
        # NumPy copies short runs several times faster if it takes each for one item.
        runs = moved.view(f"V{moved.shape[-1] * moved.itemsize}")
        moved = np.ascontiguousarray(runs).view(moved.dtype)
    return moved.reshape(shape)


def transposed_back(array: Any, order: tuple[int, ...]) -> Any:
    """Undo ``transpose(order)``."""
    return array.transpose(tuple(map(order.index, range(len(order)))))
