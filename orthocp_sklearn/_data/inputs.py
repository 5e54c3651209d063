"""All that is known about the user's X, y or weights, in one record.

`recognise` makes the record where an object enters the package. Only this module, and
`arrays` on its behalf, asks which library an object came from.
"""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from .._core.aliases import Array
from .._core.threads import cached_property
from .arrays import as_array, is_dask, is_instance, is_labelled
from .times import as_times_or_numbers

# A "dense" array is in memory or on disk.
Storage = Literal["dense", "sparse", "dask"]


class _Strides(tuple[int, ...]):
    names: Any


class IndexedArray(np.ndarray):
    """What a step returns for pandas output: a tensor, and the index of its samples."""

    index: Any = None

    @property  # type: ignore[misc]
    def strides(self) -> tuple[int, ...]:
        """Carry the index into joblib's hash, which reads little else of an array.

        A Pipeline's cache would otherwise give the same values their earlier names.
        """
        strides = _Strides(super().strides)
        strides.names = self.index
        return strides

    def __reduce__(self) -> tuple[Any, ...]:
        """Keep the index in a pickle, as in the cache of a Pipeline."""
        return with_index, (np.asarray(self), self.index)


def with_index(array: Array, index: Any) -> IndexedArray:
    """Return a view of the array that carries the index."""
    indexed = array.view(IndexedArray)
    indexed.index = index
    return indexed


def plain_values(labels: Any) -> Array:
    """Copy a coordinate or a pandas Index into numbers, times or strings.

    Dates and numbers stay such, whichever library's objects held them.
    """
    values = np.array(labels.values)
    if values.dtype.kind == "O" and (typed := as_times_or_numbers(values)) is not None:
        return typed
    return objects_as_text(labels)


def objects_as_text(labels: Any) -> Array:
    """Copy labels, with text for any objects. Saved models may hold them so."""
    values = np.array(labels.values)
    if values.dtype.kind not in "OT":
        return values
    return np.array([*map(str, values.flat)]).reshape(values.shape)


@dataclass(frozen=True, eq=False)
class Coordinate:
    """Labels along some dims. They may be in a file, so they are read on first use."""

    dims: tuple[str, ...]
    source: Any

    @cached_property
    def values(self) -> Array:
        return plain_values(self.source)

    def like(self, known: Array) -> Array:
        """Return the values to compare with a fit's, which may have them as text."""
        return objects_as_text(self.source) if known.dtype.kind == "U" else self.values


@dataclass(frozen=True, eq=False)
class Input:
    """An object of the user's, and its labels. Axis 0 holds the samples."""

    # The user's object, as it was passed.
    data: Any
    # The name of the argument, for messages.
    name: str
    # A pandas Index of the samples, if they have names.
    index: Any = None
    # The dims of a DataArray or a Variable.
    dims: tuple[str, ...] | None = None
    # The coordinates of a DataArray.
    coordinates: Mapping[str, Coordinate] = field(default_factory=dict)
    # The columns of a pandas frame, as an Index.
    columns: Any = None
    # A data frame of any library, in which scikit-learn finds the column names.
    frame: Any = None
    # The name that a Series or a DataArray has itself.
    title: Any = None
    # The categories of a categorical Series, in their order.
    categories: Sequence[Any] = ()
    # How to add a sample axis, as advice for errors.
    one_sample: str = "X[None]"

    @cached_property
    def array(self) -> Any:
        """The numbers, as a NumPy, SciPy sparse, Dask or on-disk array.

        They are checked on first use. So labels can be aligned before any are copied,
        and an object that is only asked for its labels need not be numeric.
        """
        has_labels = self.dims or self.index is not None
        return as_array(self.data, self.name, self.one_sample if has_labels else None)

    @property
    def storage(self) -> Storage:
        if sparse.issparse(self.array):
            return "sparse"
        return "dask" if is_dask(self.array) else "dense"

    def feature_names(self) -> Array | None:
        """Return what scikit-learn would store as `feature_names_in_`."""
        if self.frame is None:
            return None
        self.validate_names(scratch := BaseEstimator(), reset=True)
        return vars(scratch).get("feature_names_in_")

    def validate_names(self, estimator: BaseEstimator, reset: bool = False) -> None:
        """Check the column names only. scikit-learn would miscount the features."""
        if self.frame is None and not hasattr(estimator, "feature_names_in_"):
            # There is nothing to compare, and asking would slow a single image down.
            return
        named = () if self.frame is None else self.frame
        options = {"skip_check_array": True, "ensure_2d": False}
        validate_data(estimator, named, reset=reset, **options)

    def samples(self, rows: Array | None = None) -> Any:
        """Return some samples, or all, as an object that still has any labels."""
        has_labels = self.dims or self.index is not None or self.frame is not None
        data = self.data if has_labels else self.array
        if rows is None:
            return data
        if sparse.issparse(data):
            flat = sparse.csr_array(data.reshape((data.shape[0], -1)))
            return flat[rows].tocoo().reshape((len(rows), *data.shape[1:]))
        return getattr(data, "iloc", data)[rows]

    def names_of(self, rows: Array) -> Any:
        """Return the labels of some samples, or else their numbers."""
        return rows if self.index is None else self.index[rows]

    def with_values(self, array: Any) -> Any:
        """Return an xarray object or a pandas frame like this, with other values."""
        if self.dims:
            return self.data.copy(deep=False, data=array)
        return sys.modules["pandas"].DataFrame(
            array, self.index, self.columns, copy=False
        )

    # The next three are for xarray objects, which are those that have `dims`.

    def transposed(self, order: Array) -> "Input":
        dims = [self.data.dims[axis] for axis in order]
        return recognise(self.data.transpose(*dims), self.name)

    def reindexed(self, axis: int, places: Array, labels: Array) -> "Input":
        """Take the slices at `places`. For -1 make one of NaN, named from `labels`."""
        dim = self.data.dims[axis]
        data = self.data.isel({dim: np.maximum(places, 0)})
        if np.any(places < 0):
            data = data.assign_coords({dim: labels})
            data = data.where(data[dim].copy(data=places >= 0))
        return recognise(data, self.name)

    def resampled(self, array: Any, places: Mapping[int, Array]) -> Any:
        """Return a DataArray of values at other places, with the labels that hold."""
        dims = self.data.dims
        labels = getattr(self.data, "coords", {})
        moved = {
            dims[axis]: new
            for axis, new in places.items()
            if dims[axis] not in self.coordinates
            or not np.array_equal(self.coordinates[dims[axis]].values, new)
        }
        if not moved:
            return self.with_values(array)
        stale = [name for name, c in labels.items() if moved.keys() & set(c.dims)]
        kept = self.data.drop_vars(stale).coords if labels else None
        make = sys.modules["xarray"].DataArray
        return make(array, kept, dims, self.title, self.data.attrs).assign_coords(moved)


def recognise(data: Any, name: str = "X") -> Input:
    """Describe any object. No values are read, and nothing is refused yet."""
    if isinstance(data, np.ndarray):
        return Input(data, name, data.index if isinstance(data, IndexedArray) else None)
    known: dict[str, Any] = {"one_sample": "[X]"}
    if is_labelled(data):
        known["dims"] = tuple(map(str, data.dims))
    if is_instance(data, "xarray", "DataArray"):
        known["index"] = data.indexes.get(data.dims[0]) if data.ndim else None
        known["coordinates"] = {
            str(key): Coordinate(tuple(map(str, values.dims)), values)
            for key, values in data.coords.items()
        }
        known |= {"title": data.name, "one_sample": 'X.expand_dims("sample")'}
    elif is_instance(data, "pandas", "DataFrame"):
        known |= {"index": data.index, "columns": data.columns, "frame": data}
    elif is_instance(data, "dask.dataframe", "DataFrame"):
        known["frame"] = sys.modules["pandas"].DataFrame(columns=data.columns)
    elif hasattr(data, "columns"):
        known["frame"] = data
    else:
        known["title"] = getattr(data, "name", None)
        known["categories"] = getattr(getattr(data, "dtype", None), "categories", ())
        if is_instance(data, "pandas", "Series"):
            known |= {"index": data.index, "one_sample": "X.to_frame().T"}
    return Input(data, name, **known)


def named_samples(dim: str | None, labels: Array | None) -> Input:
    """Stand in for the X of a fit, which is gone but for the labels of its samples."""
    # If pandas is not loaded, nothing else has an index.
    pandas = sys.modules.get("pandas")
    if labels is None or pandas is None:
        return Input(None, "X")
    return Input(None, "X", pandas.Index(labels, name=dim))
