"""From whatever the user passed to a real array of order two or more, uncopied.

This serves `inputs`. The arrays of optional libraries are recognised without importing
those.
"""

import sys
from collections.abc import Callable, Sequence
from datetime import date, timedelta
from math import isnan
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from .._core.aliases import Array, Shape


def as_array(data: Any, name: str, one_sample: str | None) -> Any:
    """Return a NumPy, sparse, Dask or on-disk array, or say what is wrong.

    `one_sample` is the code that adds a sample axis, if `reshape` cannot.
    """
    array = _unwrap(data, name)
    shape = array.shape
    kind = array.dtype.kind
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
        way_out = "one flat sample is reshape(1, -1), and one feature is reshape(-1, 1)"
        if one_sample:
            way_out = f"one sample is {one_sample}"
        raise ValueError(
            f"{name} must have at least 2 dimensions, but is {len(shape)}-D with shape "
            f"{shape}. Reshape your data: {way_out}."
        )
    if 0 in shape:
        axis = shape.index(0)
        raise ValueError(
            f"Found array with 0 {'feature' if axis else 'sample'}(s) (shape={shape}) "
            f"while a minimum of 1 is required: axis {axis} of {name} is empty."
        )
    return array


def _unwrap(data: Any, name: str) -> Any:
    # For a plain array these checks would only slow a small fit down.
    if type(data) is not np.ndarray:
        data = _behind_labels(data) if is_labelled(data) else _in_numpy(data, name)
        if (entries := _as_scipy(data, name)) is not None:
            return entries
        if is_instance(data, "netCDF4", "Variable"):
            return Decoded.of_netcdf(data)
        if is_instance(data, "zarr", "Array"):
            # Uneven chunks have no `chunks`.
            sizes = getattr(data, "read_chunk_sizes", None) or data.chunks
            if len(data.shape) > 1 and data.shape[0]:
                return Decoded(data.__getitem__, data.shape, sizes[0], data.dtype)
        if hasattr(data, "columns"):
            data = _from_frame(data)
        # Dask, HDF5, Zarr and their like are read a part at a time.
        chunked = all(hasattr(data, a) for a in ("shape", "__getitem__", "chunks"))
        if chunked or sparse.issparse(data):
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
    try:
        # scikit-learn knows the data frames' own dtypes.
        return check_array(frame, accept_sparse=True, ensure_all_finite=False)
    except (TypeError, ValueError):
        # `_from_objects` finds the nulls, or says more.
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


def is_instance(value: Any, module: str, class_name: str) -> bool:
    """Test for a class of a package, which has no instances unless it is loaded."""
    return isinstance(value, getattr(sys.modules.get(module), class_name, ()))


def is_dask(value: Any) -> bool:
    """Return whether `value` is a Dask array."""
    return is_instance(value, "dask.array", "Array")


def is_labelled(data: Any) -> bool:
    """Return whether `data` is an xarray DataArray or Variable."""
    return any(is_instance(data, "xarray", kind) for kind in ("DataArray", "Variable"))


def with_numpy_mask(data: Any) -> Array:
    """Return a NumPy array, and a masked one if `data` has a mask of any make."""
    mask = getattr(data, "mask", None)
    if isinstance(mask, np.ndarray) and not isinstance(data, np.ma.MaskedArray):
        return np.ma.array(np.asarray(getattr(data, "unmasked", data)), mask=mask)
    return np.asanyarray(data)


def _in_numpy(data: Any, name: str) -> Any:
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
    """An array in a file, whose library may mask and scale values as they are read."""

    def __init__(
        self, read: Callable[[Any], Any], shape: Shape, chunk: Any, dtype: Any = None
    ) -> None:
        """`chunk` is the number of samples in a chunk, or in each if they differ."""
        self._read = read
        self.shape = tuple(shape)
        self.chunks = (int(np.max(chunk)),)
        # The type that is read can differ from the type that is stored.
        self.dtype = self[:1].dtype if dtype is None else dtype

    def __getitem__(self, rows: slice) -> Array:
        return with_numpy_mask(self._read(rows))

    @classmethod
    def of_netcdf(cls, variable: Any) -> "Decoded":
        chunks = variable.chunking()
        chunk = chunks[0] if isinstance(chunks, list) else 1
        return cls(variable.__getitem__, variable.shape, chunk)


def _behind_labels(data: Any) -> Any:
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


def _as_scipy(data: Any, name: str) -> Any:
    """Return a SciPy sparse array if `data` is sparse, and otherwise None."""
    if sparse.issparse(data):
        return data
    if is_instance(data, "sparse", "SparseArray"):
        if data.fill_value != 0:
            raise ValueError(
                f"{name} is a sparse array whose absent entries are {data.fill_value}, "
                "but only zeros can be left out. Convert it with .todense()."
            )
        entries = data.asformat("coo")
        return sparse.coo_array((entries.data, tuple(entries.coords)), data.shape)
    if is_instance(data, "pyttb", "sptensor"):
        places = data.subs.reshape(-1, len(data.shape)).astype(np.int64)
        return sparse.coo_array((data.vals.ravel(), tuple(places.T)), data.shape)
    if is_dask(data):
        return _from_chunks(data, name)
    if isinstance(data, list | tuple) and any(map(_is_sparse, data)):
        return _from_samples(data, name)
    return None


def _is_sparse(data: Any) -> bool:
    others = ("sparse", "SparseArray"), ("pyttb", "sptensor")
    return sparse.issparse(data) or any(is_instance(data, *kind) for kind in others)


def _from_chunks(data: Any, name: str) -> Any:
    import dask
    from dask.array.utils import meta_from_array

    if not _is_sparse(meta_from_array(data)):
        return None
    chunks = [_coo(chunk, name) for chunk in dask.compute(*data.to_delayed().ravel())]
    shapes = np.reshape([chunk.shape for chunk in chunks], (*data.numblocks, -1))
    ends = [shapes[..., axis].cumsum(axis).ravel() for axis in range(data.ndim)]
    places = [
        [
            at.astype(np.int64) + end[i] - n
            for at, end, n in zip(chunk.coords, ends, chunk.shape, strict=True)
        ]
        for i, chunk in enumerate(chunks)
    ]
    return _joined(chunks, places, tuple(int(end[-1]) for end in ends))


def _from_samples(data: Sequence[Any], name: str) -> Any:
    samples = [_coo(item, name) for item in data]
    if len({sample.shape for sample in samples}) > 1:
        raise ValueError(
            f"{name} is ragged: its samples differ in shape. Resize them to one."
        )
    places = [[np.full(len(s.data), i), *s.coords] for i, s in enumerate(samples)]
    return _joined(samples, places, (len(samples), *samples[0].shape))


def _coo(part: Any, name: str) -> Any:
    if _is_sparse(part):
        return sparse.coo_array(_as_scipy(part, name))
    dense = with_numpy_mask(part)
    return sparse.coo_array(
        np.ma.filled(dense * 1.0, np.nan) if np.ma.is_masked(dense) else dense
    )


def _joined(parts: list[Any], places: list[list[Array]], shape: Shape) -> Any:
    values = np.concatenate([part.data for part in parts])
    return sparse.coo_array((values, tuple(np.hstack(places))), shape)
