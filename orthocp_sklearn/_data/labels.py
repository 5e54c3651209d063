"""The names that data comes with: a frame's columns, and xarray's dims and labels."""

import sys
import warnings
from typing import Any

import numpy as np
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
    return tuple((str(dim), _coordinates(data, dim)) for dim in data.dims)


def without_sample_coordinates(labels: Labels | None) -> Labels | None:
    """Return the labels that still hold for other samples."""
    return labels and ((labels[0][0], None), *labels[1:])


def aligned(data: Any, labels: Labels | None) -> Any:
    """Line the feature axes of a labelled array up with `labels`. Nothing is read."""
    if labels is None or not is_labelled(data) or data.ndim != len(labels):
        return data
    dims, wanted = {str(dim): dim for dim in data.dims}, [dim for dim, _ in labels[1:]]
    if not set(wanted) <= set(dims):
        message = f"X has dims {list(dims)}, but fit saw the feature dims {wanted}."
        if any(
            dim in dims and list(dims)[at] != dim for at, dim in enumerate(wanted, 1)
        ):
            raise ValueError(f"{message} Rename them to match.")
        warnings.warn(f"{message} They are matched by position.", stacklevel=5)
        dims = dict(zip([labels[0][0], *wanted], data.dims, strict=True))
    data = data.transpose(..., *(dims[dim] for dim in wanted))
    for dim, known in labels[1:]:
        found = _coordinates(data, dims[dim])
        if known is None or found is None or len(found) != len(known):
            continue  # a wrong length is refused with the shape
        if (order := _order(found, known)) is None:
            warnings.warn(
                f"The coordinates of {dim!r} are not those that fit saw, so they are "
                "matched by position. Reindex or interpolate X if that is wrong.",
                stacklevel=5,
            )
        elif np.any(order != np.arange(len(order))):
            data = data.isel({dims[dim]: order})
    return data


def _coordinates(data: Any, dim: Any) -> Array | None:
    if dim not in getattr(data, "coords", ()):
        return None
    values = np.array(data.coords[dim].values)
    return np.array([*map(str, values)]) if values.dtype.kind in "OT" else values


def _order(found: Array, known: Array) -> Array | None:
    """Return the places in `found` of the values of `known`, if they are the same."""
    here, there = np.argsort(found, kind="stable"), np.argsort(known, kind="stable")
    a, b = found[here], known[there]
    if {a.dtype.kind, b.dtype.kind} <= set("iuf"):
        # A grid is still itself after rounding to float32, but not after a shift.
        steps = np.diff(np.unique(b[np.isfinite(b)]).astype(float))
        slack = 1e-2 * steps.min() if len(steps) else 1e-6 * np.abs(b)
        same = np.allclose(a, b, rtol=0, atol=slack, equal_nan=True)
    else:
        same = a.dtype.kind == b.dtype.kind and np.array_equal(a, b)
    return here[np.argsort(there)] if same else None
