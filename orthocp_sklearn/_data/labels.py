"""The names that data comes with, and lining later data up with those of a fit.

They are a frame's columns, and xarray's dims and coordinates. No values are read.
"""

import sys
from collections.abc import Mapping
from importlib import import_module
from typing import Any

import numpy as np
from scipy.sparse import issparse
from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from .._linalg import Array, Shape
from .._warnings import warn
from .inputs import holds_sparse, is_instance, is_labelled, with_column_names

# One (dim, coordinates or None) pair per axis. Saved models hold this.
Labels = tuple[tuple[str, Array | None], ...]

# scikit-learn has no public way to ask for an estimator's `set_output`. It keeps that
# in this attribute, which `clone` copies. A test fails if either changes.
_OUTPUT_SETTING = "_sklearn_output_config"

_MOST_NAMED = 5  # labels in a message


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
    chosen = getattr(estimator, _OUTPUT_SETTING, {}).get("transform")
    return chosen or get_config()["transform_output"]


def set_output_container(estimator: BaseEstimator, container: str) -> None:
    """Record a choice of `set_output`, for a step that scikit-learn does not wrap."""
    setattr(estimator, _OUTPUT_SETTING, {"transform": container})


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
    return next(iter(_candidate_labels(data, dim).values()), None)


def _candidate_labels(data: Any, dim: Any) -> dict[str, Array]:
    coords = getattr(data, "coords", {})
    if dim in coords and coords[dim].dims == (dim,):
        return {str(dim): plain_values(coords[dim])}
    along = {str(n): plain_values(c) for n, c in coords.items() if c.dims == (dim,)}
    return {name: values for name, values in along.items() if _is_unique(values)}


def _is_unique(values: Array) -> bool:
    return len(np.unique(values)) == len(values)


def _labels_to_match(
    own: dict[str, Array], dim: str, known: Array, others: Mapping[str, Any]
) -> tuple[Array, Array]:
    """Choose among a dim's coordinates, in whatever order they were given.

    Return the one that best matches its namesake in fit, and that namesake. Without a
    namesake, it is the one that best matches the `known` labels of fit.
    """
    seen = {n: v for n, (dims, v) in others.items() if dims == (dim,) and _is_unique(v)}
    pairs = [(own[name], seen[name]) for name in sorted(own) if name in seen]
    pairs = pairs or [(own[name], known) for name in sorted(own)]
    if len(pairs) == 1:
        return pairs[0]
    return max(pairs, key=lambda pair: np.sum(_matches(*pair) >= 0))


def plain_values(labels: Any) -> Array:
    """Copy labels into an array of numbers, times or strings."""
    values = np.array(labels.values)
    if values.dtype.kind not in "OT":
        return values
    return np.array([*map(str, values.flat)]).reshape(values.shape)


def aligned(data: Any, labels: Labels | None, others: Mapping[str, Any]) -> Any:
    """Put the features of a labelled array in the order of a fit. See `form_of`.

    A label that the array lacks becomes a slice of gaps.
    """
    if is_instance(data, "pandas", "DataFrame") and "columns" in others:
        _check_columns(plain_values(data.columns), others["columns"][1])
    if labels is None or not is_labelled(data) or data.ndim != len(labels):
        return data
    dims, wanted = {str(dim): dim for dim in data.dims}, [dim for dim, _ in labels[1:]]
    if not set(wanted) <= set(dims):
        message = f"X has dims {list(dims)}, but fit saw the feature dims {wanted}."
        if any(
            dim in dims and list(dims)[at] != dim for at, dim in enumerate(wanted, 1)
        ):
            raise ValueError(f"{message} Rename them to match.")
        warn(f"{message} They are matched by position.")
        dims = dict(zip([labels[0][0], *wanted], data.dims, strict=True))
    data = data.transpose(..., *(dims[dim] for dim in wanted))
    kept, all_by_name = {}, True
    for dim, known in labels[1:]:
        if known is None or not (own := _candidate_labels(data, dims[dim])):
            continue
        found, known = _labels_to_match(own, dim, known, others)
        places, by_name = _places(dim, found, known)
        all_by_name &= by_name
        if not np.array_equal(places, np.arange(len(found))):
            data = _selected(data, dims[dim], places, known)
            kept[dim] = places >= 0
    if all_by_name:  # or there has been a warning already
        for name, (own_dims, known) in others.items():
            _check_coordinate(data, name, own_dims, known, kept)
    return data


def _places(dim: str, found: Array, known: Array) -> tuple[Array, bool]:
    """Return where each known label is found, or -1; and whether all went by name."""
    places = _matches(found, known)
    odd = np.setdiff1d(np.arange(len(found)), places)
    if not len(odd):
        return places, True
    if len(found) != len(known):
        if np.all(places < 0):
            return np.arange(len(found)), False  # and the shape will be refused
        raise ValueError(
            f"X has labels of {dim!r} that fit did not see: {some(found[odd])}. Drop "
            "them, or rename them."
        )
    if known.dtype.kind != "U" or np.all(places < 0):  # such as a shifted grid
        warn(
            f"The coordinates of {dim!r} are not those that fit saw, so they are "
            "matched by position. Reindex or interpolate X if that is wrong."
        )
        return np.arange(len(found)), False
    warn(
        f"X has the labels {some(found[odd])} of {dim!r} where fit saw "
        f"{some(known[places < 0])}. Those are matched by position, and the "
        "others by name."
    )
    places[places < 0] = odd
    return places, False


def _matches(found: Array, known: Array) -> Array:
    """Return the place in `found` of each known label, or -1. Repeats pair in turn."""
    if {found.dtype.kind, known.dtype.kind} <= set(
        "iuf"
    ) and "f" in found.dtype.kind + known.dtype.kind:
        found, known = _on_grid(found, known), known.astype(float)
    elif found.dtype.kind == known.dtype.kind:
        found, known = (a.astype(np.result_type(found, known)) for a in (found, known))
    waiting: dict[str, list[int]] = {}
    for place in reversed(range(len(found))):
        waiting.setdefault(str(found[place]), []).append(place)
    return np.array([(waiting.get(str(label)) or [-1]).pop() for label in known])


def _on_grid(found: Array, known: Array) -> Array:
    """Round to the known values. A grid is itself in float32, but not after a shift."""
    grid = np.unique(known[np.isfinite(known)]).astype(float)
    if not len(grid):
        return found.astype(float)
    within = 1e-2 * np.diff(grid).min() if len(grid) > 1 else 1e-6 * abs(grid[0])
    nearest = grid[np.searchsorted((grid[1:] + grid[:-1]) / 2, found)]
    return np.where(np.abs(found - nearest) <= within, nearest, found)


def _selected(data: Any, dim: Any, places: Array, known: Array) -> Any:
    data = data.isel({dim: np.maximum(places, 0)})
    if np.all(places >= 0):
        return data
    if holds_sparse(data):
        raise ValueError(
            f"X lacks the labels {some(known[places < 0])} of {dim!r}, and a sparse "
            "array cannot say whether they are zeros or gaps. For zeros, reindex it "
            "with fill_value=0. For gaps, pass X.as_numpy()."
        )
    data = data.assign_coords({dim: known})
    return data.where(data[dim].copy(data=places >= 0))


def _check_coordinate(
    data: Any, name: str, dims: tuple[str, ...], known: Array, kept: dict[str, Array]
) -> None:
    coordinate = getattr(data, "coords", {}).get(name)
    if coordinate is None or set(coordinate.dims) != set(dims):
        return
    found = plain_values(coordinate.transpose(*dims))
    if found.shape != known.shape:
        return  # the shape will be refused
    at = np.ix_(
        *(
            kept.get(dim, np.ones(n, bool))
            for dim, n in zip(dims, known.shape, strict=True)
        )
    )
    if {found.dtype.kind, known.dtype.kind} <= set("iuf"):
        same = np.allclose(found[at], known[at], rtol=1e-6, atol=0, equal_nan=True)
    else:
        same = np.array_equal(found[at].astype(str), known[at].astype(str))
    if not same:
        warn(
            f"The coordinate {name!r} is not as fit saw it, so the features of X may "
            "be in another order. They are matched by position. Sort X along "
            f"{list(dims)} as before."
        )


def _check_columns(found: Array, known: Array) -> None:
    found, known = found.astype(str), known.astype(str)
    if len(found) != len(known) or np.array_equal(found, known):
        return
    if set(found) == set(known):
        raise ValueError(
            "The columns of X are in another order than in fit. Select them in the "
            "same order."
        )
    warn(
        f"X has the columns {some(np.setdiff1d(found, known))} that fit did not see. "
        "All are matched by position."
    )


def check_column_levels(data: Any, sample_shape: Shape) -> None:
    """Raise if a pivoted frame's column levels do not each run along one axis."""
    if not is_instance(data, "pandas", "DataFrame") or data.columns.nlevels == 1:
        return
    shape = [length for length in sample_shape if length > 1]
    levels = [codes for codes in data.columns.codes if len(set(codes)) > 1]
    if len(levels) != len(shape) or len(shape) < 2:
        return
    for codes in levels:
        grid = np.reshape(codes, shape)
        if sum(np.diff(grid, axis=axis).any() for axis in range(len(shape))) > 1:
            raise ValueError(
                f"sample_shape={sample_shape} does not fit the columns of X, whose "
                f"levels have {tuple(len(set(codes)) for codes in levels)} labels. "
                "Give it in that order and sort the columns, or use from_table."
            )


def some(labels: Array) -> str:
    """List the first few labels, for a message."""
    return str(labels[:_MOST_NAMED].astype(str).tolist()) + " and more" * (
        len(labels) > _MOST_NAMED
    )
