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
    if all(hasattr(data, name) for name in ("shape", "__getitem__", "chunks")):
        return data  # HDF5, Zarr and their like
    data = _stack(data, name)
    if data.dtype == object:
        return _from_objects(data, name)
    if np.ma.is_masked(data) or isinstance(data, np.memmap):
        return data
    return np.asarray(data)


def _stack(data: Any, name: str) -> Array:
    try:
        return _stack_with_masks(data)
    except ValueError as error:
        raise ValueError(
            f"{name} is ragged: its samples differ in shape. Crop or resize them to "
            "one shape, or pad them with NaN."
        ) from error


def _stack_with_masks(data: Any) -> Array:
    """Turn nested lists into an array. NumPy would drop the masks of their items."""
    if _is_instance(data, "xarray", "DataArray"):
        data = data.data
    if is_dask(data):
        data = data.compute()
    if not isinstance(data, list | tuple) or not data or np.isscalar(data[0]):
        return with_numpy_mask(data)
    items = [_stack_with_masks(item) for item in data]
    return np.ma.stack(items) if any(map(np.ma.is_masked, items)) else np.array(items)


def with_numpy_mask(data: Any) -> Array:
    """Return a NumPy array, and a masked one if `data` has a mask of any make."""
    mask = getattr(data, "mask", None)
    if isinstance(mask, np.ndarray) and not isinstance(data, np.ma.MaskedArray):
        return np.ma.array(np.asarray(getattr(data, "unmasked", data)), mask=mask)
    return np.asanyarray(data)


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
