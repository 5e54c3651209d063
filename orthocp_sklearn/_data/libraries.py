"""Knowing the arrays of optional libraries, without importing those."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from .._algebra import Array, Shape


def is_instance(value: Any, module: str, class_name: str) -> bool:
    """Test for a class of a package, which has no instances unless it is loaded."""
    return isinstance(value, getattr(sys.modules.get(module), class_name, ()))


def is_dask(value: Any) -> bool:
    """Return whether `value` is a Dask array."""
    return is_instance(value, "dask.array", "Array")


def with_numpy_mask(data: Any) -> Array:
    """Return a NumPy array, and a masked one if `data` has a mask of any make."""
    mask = getattr(data, "mask", None)
    if isinstance(mask, np.ndarray) and not isinstance(data, np.ma.MaskedArray):
        return np.ma.array(np.asarray(getattr(data, "unmasked", data)), mask=mask)
    return np.asanyarray(data)


def with_column_names(data: Any) -> Any:
    """Return `data`, or if scikit-learn cannot see its names, a frame that has them."""
    if is_instance(data, "dask.dataframe", "DataFrame"):
        return sys.modules["pandas"].DataFrame(columns=data.columns)
    return data


def in_numpy(data: Any, name: str) -> Any:
    """Return the NumPy array inside a dense pyttb or torch tensor, or else `data`."""
    if is_instance(data, "pyttb", "tensor"):
        return data.data
    if not is_instance(data, "torch", "Tensor"):
        return data
    try:
        return data.detach().numpy()
    except (RuntimeError, TypeError) as error:
        raise ValueError(
            f"{name} is a torch tensor that NumPy cannot view. Convert it with "
            ".cpu().to_dense().float()."
        ) from error


class Decoded:
    """An array in a file, whose values are masked and scaled as they are read."""

    def __init__(self, read: Callable[[Any], Any], shape: Shape, chunk: int) -> None:
        self._read, self.shape, self.chunks = read, tuple(shape), (chunk,)
        self.dtype = self[:1].dtype  # not always that of the stored values

    def __getitem__(self, rows: slice) -> Array:
        return with_numpy_mask(self._read(rows))

    @classmethod
    def of_netcdf(cls, variable: Any) -> "Decoded":
        chunks = variable.chunking()
        chunk = chunks[0] if isinstance(chunks, list) else 1
        return cls(variable.__getitem__, variable.shape, chunk)


def behind_labels(data: Any) -> Any:
    """Return the array in a DataArray or Variable. One in a file stays there."""
    variable = getattr(data, "variable", data)
    if variable.chunks or not variable.encoding or variable.ndim < 2:
        return variable.data
    # A file gives NumPy arrays, and never the same memory twice.
    first = variable[:1].data
    if not isinstance(first, np.ndarray) or np.shares_memory(first, variable[:1].data):
        return variable.data
    chunk = variable.encoding.get("preferred_chunks", {}).get(variable.dims[0], 1)
    return Decoded(lambda rows: variable[rows].values, variable.shape, chunk)
