"""The labels that a fit keeps, and aligning later data with them.

They are a frame's columns, and xarray's dims and coordinates. No values are read.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._core.aliases import Array, Shape
from .._core.text import some
from .._core.warnings import warn
from .inputs import Coordinate, Input, objects_as_text

# Older pickles name it here.
from .inputs import IndexedArray as IndexedArray

# One (dim, coordinates or None) pair per axis. Saved models hold this.
Labels = tuple[tuple[str, Array | None], ...]


def attributes_for(X: Input) -> dict[str, Any]:
    """Return the attributes in which an estimator keeps the labels of X.

    `_other_labels` holds what can only be checked, and not aligned: columns that
    scikit-learn passes over, or a DataArray's further coordinates of the features.
    """
    dims = X.dims or ()
    names = X.feature_names()
    firsts = (next(iter(_labels_along(X, dim).values()), None) for dim in dims)
    labels = [(dim, c and c.values) for dim, c in zip(dims, firsts, strict=True)]
    others = {
        name: (coordinate.dims, coordinate.values)
        for name, coordinate in X.coordinates.items()
        if name not in dims and coordinate.dims and dims[0] not in coordinate.dims
    }
    if names is None and X.columns is not None:
        others["columns"] = (), objects_as_text(X.columns)
    kept = {"_labels": tuple(labels) or None, "_other_labels": others}
    return kept if names is None else kept | {"feature_names_in_": names}


def labels_of(estimator: Any) -> Labels | None:
    """Return the labels that an estimator has kept, if it is one that keeps any."""
    return getattr(estimator, "_labels", None)


def aligned_with(estimator: Any, X: Input) -> Input:
    """Put the features of X in the order that an estimator was fitted in."""
    return _aligned(X, labels_of(estimator), getattr(estimator, "_other_labels", {}))


def without_coordinates(
    estimator: Any, axes: tuple[int, ...]
) -> tuple[Labels | None, dict[str, Any]]:
    """Return `_labels` and `_other_labels`, less those along some axes."""
    labels = labels_of(estimator) or ()
    others = estimator._other_labels
    if not labels and 1 in axes:
        return None, {name: own for name, own in others.items() if name != "columns"}
    dims = {dim for axis, (dim, _) in enumerate(labels) if axis in axes}
    kept = tuple((dim, None if dim in dims else values) for dim, values in labels)
    return kept or None, {n: o for n, o in others.items() if not dims & set(o[0])}


def without_sample_coordinates(labels: Labels | None) -> Labels | None:
    """Return the labels that still hold for other samples."""
    return labels and ((labels[0][0], None), *labels[1:])


def in_order_of(X: Input, labels: Labels | None) -> Input:
    """Move the feature dims of a fit to the end, which leaves the samples first."""
    if not (X.dims and labels):
        return X
    places = {dim: axis for axis, (dim, _) in enumerate(labels[1:], 1)}
    return X.transposed(np.argsort([places.get(d, 0) for d in X.dims], stable=True))


def _labels_along(X: Input, dim: str) -> dict[str, Coordinate]:
    """Return what can label a dim: its index, or else coordinates without repeats."""
    along = {name: c for name, c in X.coordinates.items() if c.dims == (dim,)}
    if dim in along:
        return {dim: along[dim]}
    return {name: c for name, c in along.items() if _is_unique(c.values)}


def _is_unique(values: Array) -> bool:
    return len(np.unique(values)) == len(values)


def _labels_to_match(
    own: dict[str, Coordinate], dim: str, known: Array, others: Mapping[str, Any]
) -> tuple[Array, Array]:
    """Choose among a dim's coordinates, in whatever order they were given.

    Return the one that best matches fit's coordinate of the same name, and that one of
    fit's. If no name is shared, they are all compared with the `known` labels of fit.
    """
    seen = {n: v for n, (dims, v) in others.items() if dims == (dim,) and _is_unique(v)}
    pairs = [
        (own[name].like(seen[name]), seen[name]) for name in sorted(own) if name in seen
    ]
    pairs = pairs or [(own[name].like(known), known) for name in sorted(own)]
    if len(pairs) == 1:
        # The caller matches it, and need not wait for that twice.
        return pairs[0]
    return max(pairs, key=lambda pair: np.sum(_matches(*pair) >= 0))


def _aligned(X: Input, labels: Labels | None, others: Mapping[str, Any]) -> Input:
    """Put the features of X in the order of a fit. See `attributes_for`.

    A label that X lacks becomes a slice of missing values.
    """
    if X.columns is not None and "columns" in others:
        _check_columns(objects_as_text(X.columns), others["columns"][1])
    if labels is None or X.dims is None or len(X.dims) != len(labels):
        return X
    dims = list(X.dims)
    wanted = [dim for dim, _ in labels[1:]]
    if set(wanted) <= set(dims):
        X = in_order_of(X, labels)
        dims = list(X.dims or ())
    else:
        message = f"X has dims {dims}, but fit saw the feature dims {wanted}."
        if any(dim in dims and dims[at] != dim for at, dim in enumerate(wanted, 1)):
            raise ValueError(f"{message} Rename them to match.")
        warn(f"{message} They are matched by position.")
    kept = {}
    all_by_name = True
    for axis, (dim, known) in enumerate(labels[1:], 1):
        if known is None or not (own := _labels_along(X, dims[axis])):
            continue
        found, known = _labels_to_match(own, dim, known, others)
        places, by_name = _places(dim, found, known)
        all_by_name &= by_name
        if np.any(places < 0) and X.storage == "sparse":
            raise ValueError(
                f"X lacks the labels {some(known[places < 0])} of {dim!r}, and a "
                "sparse array cannot say whether they are zeros or missing. For zeros, "
                "reindex it with fill_value=0. For missing values, pass X.as_numpy()."
            )
        if not np.array_equal(places, np.arange(len(found))):
            X = X.reindexed(axis, places, known)
            kept[dim] = places >= 0
    # Labels that were matched by position have had their warning.
    if all_by_name:
        for name in sorted(others.keys() & X.coordinates.keys()):
            _check_coordinate(X.coordinates[name], name, others[name], kept)
    return X


def _places(dim: str, found: Array, known: Array) -> tuple[Array, bool]:
    """Return where each known label is found, or -1; and whether all went by name."""
    places = _matches(found, known)
    odd = np.setdiff1d(np.arange(len(found)), places)
    if not len(odd):
        return places, True
    if len(found) != len(known):
        if np.all(places < 0):
            # The shape is refused later.
            return np.arange(len(found)), False
        raise ValueError(
            f"X has labels of {dim!r} that fit did not see: {some(found[odd])}. Drop "
            "them, or rename them."
        )
    if known.dtype.kind != "U" or np.all(places < 0):
        # The labels may be a shifted grid, for example.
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
    kinds = {found.dtype.kind, known.dtype.kind}
    if "f" in kinds and kinds <= set("iuf"):
        found = _on_grid(found, known)
        known = known.astype(float)
    elif len(kinds) == 1:
        found, known = (a.astype(np.result_type(found, known)) for a in (found, known))
    waiting: dict[str, list[int]] = {}
    for place in reversed(range(len(found))):
        waiting.setdefault(str(found[place]), []).append(place)
    return np.array([(waiting.get(str(label)) or [-1]).pop() for label in known])


def _on_grid(found: Array, known: Array) -> Array:
    """Round to the known values, so that a grid matches its copy in float32."""
    grid = np.unique(known[np.isfinite(known)]).astype(float)
    if not len(grid):
        return found.astype(float)
    within = 1e-2 * np.diff(grid).min() if len(grid) > 1 else 1e-6 * abs(grid[0])
    nearest = grid[np.searchsorted((grid[1:] + grid[:-1]) / 2, found)]
    return np.where(np.abs(found - nearest) <= within, nearest, found)


def _check_coordinate(
    own: Coordinate, name: str, seen: Any, kept: dict[str, Array]
) -> None:
    """Warn if a coordinate differs from fit's, in the slices that X has `kept`."""
    dims, known = seen
    if set(own.dims) != set(dims):
        return
    found = own.like(known).transpose([own.dims.index(dim) for dim in dims])
    if found.shape != known.shape:
        # The shape is refused later.
        return
    lengths = zip(dims, known.shape, strict=True)
    at = np.ix_(*(kept.get(dim, np.ones(n, bool)) for dim, n in lengths))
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
    found = found.astype(str)
    known = known.astype(str)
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


def check_column_levels(X: Input, sample_shape: Shape) -> None:
    """Raise if a pivoted frame's column levels do not each run along one axis."""
    if X.columns is None or X.columns.nlevels == 1:
        return
    shape = [length for length in sample_shape if length > 1]
    levels = [codes for codes in X.columns.codes if len(set(codes)) > 1]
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
