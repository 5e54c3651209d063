"""A Pipeline step that joins feature axes."""

from collections.abc import Sequence
from math import prod
from typing import Any

from .._core.aliases import Shape
from .._core.validation import check_axes
from .._data.inputs import Storage
from .base import Reshaping, rearranged, transposed_back


class MergeAxes(Reshaping, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Move some feature axes to the end and merge them into one.

    An orthonormal axis must be at least as long as the rank, so this is how a short
    axis such as colour takes part in the constraint. Only `inverse_transform` needs a
    fit.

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

    def _new_shape(self, sample_shape: Shape) -> Shape:
        shape = (0, *sample_shape)
        kept, merged = self._split(len(shape))
        return (
            *(shape[axis] for axis in kept[1:]),
            prod(shape[axis] for axis in merged),
        )

    def _forward(self, array: Any, storage: Storage) -> Any:
        kept, merged = self._split(array.ndim)
        shape = array.shape[0], *self._new_shape(array.shape[1:])
        return rearranged(array, kept + merged, shape)

    def _backward(self, array: Any, storage: Storage, sample_shape: Shape) -> Any:
        shape = array.shape[0], *sample_shape
        order = sum(self._split(len(shape)), ())
        unmerged = array.reshape(tuple(shape[axis] for axis in order))
        return transposed_back(unmerged, order)

    def _split(self, ndim: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Return the axes that are kept, and those that are merged."""
        merged = check_axes(self.axes, "axes", ndim)
        if 0 in merged:
            raise ValueError(
                f"axes={self.axes!r} includes axis 0, which holds the samples. "
                "Name feature axes only."
            )
        return tuple(axis for axis in range(ndim) if axis not in merged), merged
