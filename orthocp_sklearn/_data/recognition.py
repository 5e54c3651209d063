"""From whatever the user passed to a real array of order two or more, uncopied."""

import sys
from math import isnan
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from .._algebra.types import Array


def _is_instance(value: Any, module: str, class_name: str) -> bool:
    """Test for a class of an optional package without importing the package."""
    return isinstance(value, getattr(sys.modules.get(module), class_name, ()))


def is_dask(value: Any) -> bool:
    """Return whether `value` is a Dask array."""
    return _is_instance(value, "dask.array", "Array")


def as_array(data: Any, name: str) -> Any:
    """Return a NumPy, sparse, Dask or on-disk array, or say what is wrong."""
    array = _unwrap(data, name)
    shape, kind = array.shape, array.dtype.kind
    if kind == "c":
        raise ValueError(
            f"Complex data not supported: {name} has dtype {array.dtype}. Take its "
            "absolute value, or stack its real and imaginary parts along a new axis."
        )
    if kind not in "biuf":
        found = "strings" if kind in "SUT" else "values"
        raise ValueError(
            f"{name} must be numeric, but holds {found} of dtype {array.dtype}. "
            "Convert them to real numbers."
        )
    if any(isnan(length) for length in shape):
        raise ValueError(
            f"{name} has chunks of unknown size. Call its compute_chunk_sizes() first."
        )
    if len(shape) < 2:
        raise ValueError(
            f"{name} must have at least 2 dimensions, but is {len(shape)}-D with shape "
            f"{shape}. Reshape your data: one flat sample is reshape(1, -1), and one "
            "feature is reshape(-1, 1)."
        )
    if 0 in shape:
        axis = shape.index(0)
        raise ValueError(
            f"Found array with 0 {'feature' if axis else 'sample'}(s) (shape={shape}) "
            f"while a minimum of 1 is required: axis {axis} of {name} is empty."
        )
    return array


def _unwrap(data: Any, name: str) -> Any:
    if _is_instance(data, "xarray", "DataArray"):
        data = data.data
    if sparse.issparse(data) or is_dask(data):
        return data
    if hasattr(data, "columns"):  # scikit-learn knows the data frames' own dtypes
        return check_array(data, accept_sparse=True, ensure_all_finite=False)
    if not isinstance(data, np.ndarray):
        sliceable = hasattr(data, "shape") and hasattr(data, "__getitem__")
        if sliceable and hasattr(data, "chunks"):  # HDF5, Zarr and their like
            return data
        data = _stack(data, name)
    if data.dtype == object:
        return _from_objects(data, name)
    if np.ma.is_masked(data) or isinstance(data, np.memmap):
        return data
    return np.asarray(data)


def _stack(data: Any, name: str) -> Array:
    try:
        if _hides_masks(data):
            return np.ma.stack([_stack(item, name) for item in data])
        return np.asanyarray(data)
    except ValueError as error:
        raise ValueError(
            f"{name} is ragged: its samples differ in shape. Crop or resize them to "
            "one shape, or pad them with NaN."
        ) from error


def _hides_masks(data: Any) -> bool:
    """Return whether nested lists hold masked arrays, whose masks NumPy would drop."""
    if not isinstance(data, list | tuple) or not data or np.isscalar(data[0]):
        return False
    return any(np.ma.is_masked(item) or _hides_masks(item) for item in data)


def _from_objects(data: Array, name: str) -> Array:
    types = set(map(type, np.ma.compressed(data)))
    for found, bad in [
        ("strings", (str, bytes)),
        ("complex values", (complex, np.complexfloating)),
        ("arrays or lists, as ragged data does", (np.ndarray, list, tuple)),
    ]:
        if any(issubclass(kind, bad) for kind in types):
            raise ValueError(
                f"{name} must be numeric, but holds {found}. Convert it to one array "
                "of real numbers."
            )
    return np.ma.filled(data, np.nan).astype(np.float64)
