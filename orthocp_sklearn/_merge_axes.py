"""A Pipeline step that joins feature axes. Saved pipelines name this module."""

from collections.abc import Sequence
from math import prod
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags

from ._checks.arguments import check_axes
from ._checks.limits import require_memory
from ._data.recognition import as_array


class MergeAxes(TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Move some feature axes to the end and merge them into one.

    An orthonormal axis must be at least as long as the rank, so this is how a short
    axis such as colour takes part in the constraint. The step learns nothing.

    Parameters
    ----------
    axes : sequence of int
        The axes of X to merge, the slowest-varying first. Axis 0 holds the samples
        and cannot be merged.

    Examples
    --------
    >>> import numpy as np
    >>> MergeAxes((1, 3)).fit_transform(np.zeros((10, 32, 48, 3))).shape
    (10, 48, 96)
    """

    def __init__(self, axes: Sequence[int]) -> None:
        self.axes = axes

    def fit(self, X: Any, y: Any = None) -> Self:
        """Check `axes` against X. `y` is ignored."""
        self._check_axes(len(as_array(X, "X").shape))
        return self

    def transform(self, X: Any) -> Any:
        """Return X with the axes merged, keeping its dtype and any mask.

        Sparse arrays stay sparse and Dask arrays lazy. Others end up in memory.
        """
        array = as_array(X, "X")
        shape = array.shape
        merged = self._check_axes(len(shape))
        kept = [axis for axis in range(len(shape)) if axis not in merged]
        if sparse.issparse(array):
            array = sparse.coo_array(array)
        elif isinstance(array, np.ndarray) or not hasattr(array, "transpose"):
            require_memory(
                prod(shape) * array.dtype.itemsize,
                f"Merging the axes of an array of shape {shape}",
                "Wrap it with dask.array.from_array to merge them lazily.",
            )
            array = np.asanyarray(array)
        length = prod(shape[axis] for axis in merged)
        return array.transpose((*kept, *merged)).reshape(
            (*(shape[axis] for axis in kept), length)
        )

    def set_output(self, *, transform: str | None = None) -> Self:
        """Do nothing: the output is a tensor, which no data frame can hold.

        A Pipeline's `set_output` needs this method on every step.
        """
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

    def _check_axes(self, ndim: int) -> tuple[int, ...]:
        axes = check_axes(self.axes, "axes", ndim)
        if 0 in axes:
            raise ValueError(
                f"axes={self.axes!r} includes axis 0, which holds the samples. "
                "Name feature axes only."
            )
        return axes
