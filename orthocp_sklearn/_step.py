"""What the Pipeline steps before `OrthogonalCP` have in common."""

from collections.abc import Mapping
from math import prod
from types import MappingProxyType
from typing import Any, Self

from scipy import sparse
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags

from ._algebra import Shape
from ._checks.limits import require_memory
from ._checks.shapes import check_like_training
from ._data.alignment import aligned
from ._data.labels import Labels, check_feature_names, form_of
from ._data.libraries import is_dask, with_numpy_mask
from ._data.recognition import as_array
from ._saved import FORMAT_VERSION, check_format


class Step(TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """A step that takes tensors, and holds later ones to the form that `fit` saw."""

    # These also stand for steps from the older formats, which stored less.
    _sample_shape: Shape | None = None
    _labels: Labels | None = None
    _other_labels: Mapping[str, Any] = MappingProxyType({})

    def set_output(self, *, transform: str | None = None) -> Self:
        """Note the choice. A tensor stays one, since no data frame can hold it.

        With "pandas", it carries the index of the samples on to the next step.
        """
        if transform is not None:
            self._sklearn_output_config = {"transform": transform}  # `clone` keeps it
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

    def _note_form(self, X: Any, shape: Shape) -> None:
        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update(
            form_of(X),
            n_features_in_=prod(shape[1:]),
            _sample_shape=tuple(map(int, shape[1:])),
            _format_version=FORMAT_VERSION,
        )

    def _like_training(self, X: Any, check_names: bool = True) -> tuple[Any, Any]:
        """Return X lined up with what `fit` saw, and the array in it."""
        if check_names and hasattr(self, "n_features_in_"):
            check_feature_names(self, X)
        X = aligned(X, self._labels, self._other_labels)
        array, seen = movable(X), self._sample_shape
        if seen is not None:
            check_like_training(array.shape, seen, seen, type(self).__name__)
        return X, array


def movable(X: Any) -> Any:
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
