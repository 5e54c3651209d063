"""The names that data comes with: a frame's columns, and xarray's dims and labels."""

import sys
from importlib import import_module
from typing import Any

import numpy as np
from scipy.sparse import issparse
from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from .._algebra import Array
from .libraries import is_instance, with_column_names

# One (dim, coordinates or None) pair per axis. Saved models hold this.
Labels = tuple[tuple[str, Array | None], ...]


def feature_names(X: Any) -> dict[str, Array]:
    """Return the `feature_names_in_` attribute for X, if any, without setting it."""
    scratch = BaseEstimator()
    if not isinstance(X, np.ndarray):  # looking for a data frame shows in a small fit
        validate_data(
            scratch, with_column_names(X), skip_check_array=True, ensure_2d=False
        )
    return vars(scratch)


def check_feature_names(estimator: BaseEstimator, X: Any) -> None:
    """Compare names only: scikit-learn would compare the length of axis 1 alone."""
    named = with_column_names(X)
    validate_data(estimator, named, reset=False, skip_check_array=True, ensure_2d=False)


class IndexedArray(np.ndarray):
    """A tensor between two steps of a Pipeline, with the index of its samples."""

    index: Any = None


def output_container(estimator: BaseEstimator) -> str:
    """Return what `set_output` or the global setting asks of `transform`."""
    chosen = getattr(estimator, "_sklearn_output_config", {}).get("transform")
    return chosen or get_config()["transform_output"]


def sample_index(data: Any, labels: Labels | None) -> Any:
    """Return the names of the samples, if they have any. `labels` are a fit's."""
    if isinstance(data, IndexedArray) or is_instance(data, "pandas", "DataFrame"):
        return data.index
    if not is_instance(data, "xarray", "DataArray"):
        return None
    features = [dim for dim, _ in (labels or ())[1:]]
    first = next((dim for dim in data.dims if str(dim) not in features), data.dims[0])
    return data.indexes.get(first)


def for_output(estimator: BaseEstimator, coordinates: Any, index: Any) -> Any:
    """Prepare coordinates for the data frame that `set_output` may put them in."""
    if (container := output_container(estimator)) == "default":
        return coordinates
    if container != "pandas" or index is None:
        return np.asarray(coordinates)
    return sys.modules["pandas"].DataFrame(np.asarray(coordinates), index, copy=False)


def as_frame(step: Any, matrix: Any, index: Any) -> Any:
    """Put a step's 2-D output in the data frame that `set_output` asks for, if any."""
    if (container := output_container(step)) == "default" or issparse(matrix):
        return matrix
    frame = import_module(container).DataFrame
    names = list(step.get_feature_names_out())
    if container == "pandas":
        return frame(np.asarray(matrix), index, names)
    return frame(np.asarray(matrix), names, orient="row")


def with_index(step: BaseEstimator, array: Any, index: Any) -> Any:
    """Let a step's output carry the index on, if the Pipeline is to end in pandas."""
    if (
        index is None
        or output_container(step) != "pandas"
        or not isinstance(array, np.ndarray)
    ):
        return array
    if np.ma.is_masked(array):
        array = np.ma.filled(array * 1.0, np.nan)
    indexed = np.asarray(array).view(IndexedArray)
    indexed.index = index
    return indexed


def is_labelled(data: Any) -> bool:
    """Return whether `data` is an xarray DataArray or Variable."""
    return any(is_instance(data, "xarray", kind) for kind in ("DataArray", "Variable"))


def dims_of(data: Any) -> tuple[str, ...] | None:
    """Return the names of the axes, if they have any."""
    return tuple(map(str, data.dims)) if is_labelled(data) else None


def labels_of(data: Any) -> Labels | None:
    """Return a copy of the labels, which needs no library but NumPy."""
    if not is_labelled(data):
        return None
    return tuple((str(dim), coordinates_of(data, dim)) for dim in data.dims)


def form_of(X: Any) -> dict[str, Any]:
    """Return the attributes that record the names of X, without setting them.

    `_other_labels` holds what can only be checked, and not lined up: columns that
    scikit-learn passes over, or a DataArray's further coordinates of the features.
    """
    names = feature_names(X)
    others: dict[str, Any] = {}
    if is_instance(X, "pandas", "DataFrame") and not names:
        others = {"columns": ((), plain_values(X.columns))}
    elif is_instance(X, "xarray", "DataArray"):
        others = {
            str(name): (tuple(map(str, values.dims)), plain_values(values))
            for name, values in X.coords.items()
            if name not in X.dims and values.dims and X.dims[0] not in values.dims
        }
    return {**names, "_labels": labels_of(X), "_other_labels": others}


def without_sample_coordinates(labels: Labels | None) -> Labels | None:
    """Return the labels that still hold for other samples."""
    return labels and ((labels[0][0], None), *labels[1:])


def coordinates_of(data: Any, dim: Any) -> Array | None:
    """Return a dim's labels: its index, or else a coordinate without repeats."""
    coords = getattr(data, "coords", {})
    for name in [dim] if dim in coords else coords:
        if coords[name].dims == (dim,):
            values = plain_values(coords[name])
            if name == dim or len(np.unique(values)) == len(values):
                return values
    return None


def plain_values(labels: Any) -> Array:
    """Copy labels into an array of numbers, times or strings."""
    values = np.array(labels.values)
    if values.dtype.kind not in "OT":
        return values
    return np.array([*map(str, values.flat)]).reshape(values.shape)
