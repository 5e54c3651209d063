"""The places along an ordered axis: numbers, dates or durations."""

from datetime import timedelta
from typing import Any

import numpy as np

from .._core.aliases import Array
from .._core.text import some
from .._core.validation import check_integer, check_number
from .._data.blocks import without_missing
from .._data.inputs import Input, plain_values
from .._data.times import as_times_or_numbers

_DAY = np.timedelta64(1, "D")
_KINDS = {
    "i": "numbers",
    "u": "numbers",
    "f": "numbers",
    "M": "dates",
    "m": "durations",
}


def places_of(X: Input, axis: int) -> Array | None:
    """Return the coordinates of an axis, or the columns of a frame, if it has any."""
    if X.frame is not None:
        return _column_places(X)
    if not X.dims or (coordinate := X.coordinates.get(X.dims[axis])) is None:
        return None
    return _checked(coordinate.values, f"The coordinates of {X.dims[axis]!r}")


def _column_places(X: Input) -> Array | None:
    """Take columns that are distinct dates or numbers. Numbers may come as text."""
    labels = X.feature_names() if X.columns is None else plain_values(X.columns)
    if labels is None:
        return None
    try:
        places = labels.astype(float) if labels.dtype.kind in "OU" else labels
        _checked(places, "The columns")
    except ValueError:
        return None
    integers = labels.dtype.kind == "i"
    made_up_by_pandas = integers and np.all(places == range(len(places)))
    return None if made_up_by_pandas else places


def ordered_places(X: Input, axis: int) -> Array | None:
    """Return `places_of`, or None where that would refuse the coordinates."""
    try:
        return places_of(X, axis)
    except ValueError:
        return None


def nearest_places(found: Array, known: Array) -> Array:
    """Return the index of the known place that is nearest to each one found."""
    order = np.argsort(known)
    numbers = as_numbers(known, known.min())[order]
    midpoints = numbers[:-1] + np.diff(numbers) / 2
    return order[np.searchsorted(midpoints, as_numbers(found, known.min()))]


def sums_by_place(values: Array, axis: int, nearest: Array, length: int) -> Array:
    """Add each slice along an axis to its `nearest` of `length` other places."""
    moved = np.moveaxis(values, axis, 0)
    sums = np.zeros((length, *moved.shape[1:]), values.dtype)
    np.add.at(sums, nearest, moved)
    return np.moveaxis(sums, 0, axis)


def means_by_place(block: Array, axis: int, nearest: Array, length: int) -> Array:
    """Return the means that go with `sums_by_place`, over the observed values."""
    sums = sums_by_place(without_missing(block), axis, nearest, length)
    observed = (~np.isnan(block)).astype(block.dtype)
    counts = sums_by_place(observed, axis, nearest, length)
    return sums / np.where(counts, counts, np.nan)


def is_same_kind(found: Array, known: Array) -> bool:
    """Return whether both are numbers, both dates or both durations."""
    return _KINDS[found.dtype.kind] == _KINDS[known.dtype.kind]


def count_points(points: Any) -> int:
    """Return how many points the user asks for, without making them."""
    return len(points) if np.ndim(points) else check_integer(points, "points", 2)


def check_points(points: Any, places: Array) -> Array:
    """Copy the user's points, or make so many from the first place to the last."""
    if np.ndim(points) == 0:
        fractions = np.linspace(0, 1, count_points(points))
        first, last = places.min(), places.max()
        if places.dtype.kind not in "mM":
            span = float(last) - float(first)
            return _checked(float(first) + fractions * span, "The points")
        # Whole days or seconds would make the steps uneven.
        duration = last - first + np.timedelta64(0, "us")
        return _checked(first + fractions * duration, "The points")
    values = np.array(points)
    if values.dtype.kind == "O" and (typed := as_times_or_numbers(values)) is not None:
        values = typed
    if values.dtype.kind in "OU" and places.dtype.kind in "mM":
        values = values.astype(f"{places.dtype.kind}8[us]")
    require_same_kind(values := _checked(values, "The points"), places, "The points")
    return values


def check_bandwidth(bandwidth: Any, places: list[Array]) -> float | None:
    """Return a positive number, in days for a duration; or None for "auto"."""
    if isinstance(bandwidth, str) and bandwidth == "auto":
        return None
    if isinstance(bandwidth, timedelta | np.timedelta64):
        if any(at.dtype.kind not in "mM" for at in places):
            raise ValueError(
                f"bandwidth={bandwidth!r} is a duration, but the places are numbers. "
                "Give it as a number in their units."
            )
        duration = np.timedelta64(bandwidth)
        if np.datetime_data(duration.dtype)[0] in ("M", "Y"):
            raise ValueError(
                f"bandwidth={bandwidth!r} has no fixed length, since months and years "
                "vary. Give it in days, such as 30."
            )
        bandwidth = float(duration / _DAY)
    if isinstance(bandwidth, str) or not check_number(bandwidth, "bandwidth"):
        raise ValueError(f'bandwidth must be "auto" or above 0; got {bandwidth!r}.')
    return float(bandwidth)


def require_same_kind(found: Array, known: Array, name: str) -> None:
    """Refuse dates where there were numbers, and the like."""
    if (kind := _KINDS[found.dtype.kind]) != (wanted := _KINDS[known.dtype.kind]):
        raise ValueError(
            f"{name} are {kind}, but the places that fit saw are {wanted}. "
            "Convert them."
        )


def as_numbers(places: Array, origin: Any) -> Array:
    """Return the distances from an origin, which count days for dates and durations.

    A nearby origin keeps the digits of places that are close, such as microseconds.
    """
    if places.dtype.kind in "mM":
        return (places - origin) / _DAY
    return (places.astype(np.longdouble) - origin).astype(np.float64)


def _checked(values: Array, name: str) -> Array:
    if values.ndim != 1 or not len(values):
        raise ValueError(f"{name} must be a list of places; got shape {values.shape}.")
    if values.dtype.kind not in _KINDS:
        raise ValueError(
            f"{name} are labels such as {some(values)}, which say nothing of distance. "
            "Give numbers or dates, as with X.assign_coords, or smooth another axis."
        )
    if not np.isfinite(values).all():
        raise ValueError(f"{name} include a missing or infinite one. Drop it.")
    _, firsts, counts = np.unique(values, return_index=True, return_counts=True)
    if len(counts) < len(values):
        raise ValueError(
            f"{name} repeat {some(values[firsts[counts > 1]])}. Give each place once, "
            "and average any repeats, as X.groupby(dim).mean() does."
        )
    return values
