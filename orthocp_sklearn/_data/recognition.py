"""From whatever the user passed to a real array of order two or more, uncopied."""

import sys
from datetime import date, timedelta
from math import isnan
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from .._algebra import Array
from .labels import is_labelled
from .libraries import (
    Decoded,
    behind_labels,
    in_numpy,
    is_dask,
    is_instance,
    with_numpy_mask,
)
from .sparse.gathering import as_scipy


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
    if type(data) is not np.ndarray:  # looking for the others shows in a small fit
        data = behind_labels(data) if is_labelled(data) else in_numpy(data, name)
        if (entries := as_scipy(data, name)) is not None:
            return entries
        if is_instance(data, "netCDF4", "Variable"):
            return Decoded.of_netcdf(data)
        if hasattr(data, "columns"):
            data = _from_frame(data)
        # Dask, HDF5, Zarr and their like are read a part at a time.
        if sparse.issparse(data) or all(
            hasattr(data, a) for a in ("shape", "__getitem__", "chunks")
        ):
            return data
        data = _stack(data, name)
    if data.dtype == object:
        return _from_objects(data, name)
    if np.ma.is_masked(data) or isinstance(data, np.memmap):
        return data
    return np.asarray(data)


def _from_frame(frame: Any) -> Any:
    if is_instance(frame, "dask.dataframe", "DataFrame"):
        frame = frame.compute()
    try:  # scikit-learn knows the data frames' own dtypes
        return check_array(frame, accept_sparse=True, ensure_all_finite=False)
    except (TypeError, ValueError):  # entry by entry, it is gaps or a clearer error
        return np.asarray(frame).astype(object)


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
    if is_labelled(data):
        data = data.data
    if is_dask(data):
        data = data.compute()
    if not isinstance(data, list | tuple) or not data or np.isscalar(data[0]):
        return with_numpy_mask(data)
    items = [_stack_with_masks(item) for item in data]
    return np.ma.stack(items) if any(map(np.ma.is_masked, items)) else np.array(items)


def _from_objects(data: Array, name: str) -> Array:
    values = np.ma.filled(data, np.nan)
    types = set(map(type, values.flat))
    nested = [kind for kind in types - {*np.ScalarType} if hasattr(kind, "__array__")]
    for found, bad in [
        ("strings", (str, bytes)),
        ("complex values", (complex, np.complexfloating)),
        ("dates or durations", (date, timedelta)),
        (
            "arrays, series or lists, as nested or ragged data does",
            (list, tuple, *nested),
        ),
    ]:
        if any(issubclass(kind, bad) for kind in types):
            raise ValueError(
                f"{name} must be numeric, but holds {found}. Convert it to one array "
                "of real numbers, of shape (n_samples, ...)."
            )
    if pandas := sys.modules.get("pandas"):
        values = np.where(pandas.isna(values), np.nan, values)
    return values.astype(np.float64)
