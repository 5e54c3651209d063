"""The places along an ordered axis: numbers, dates or durations."""

from datetime import timedelta
from typing import Any

import numpy as np

from .._core.aliases import Array
from .._core.limits import require_memory
from .._core.text import some
from .._core.validation import check_integer, check_number
from .._data.inputs import Input

_DAY = np.timedelta64(1, "D")
_EPOCH = np.datetime64(0, "D")
_KINDS = {
    "i": "numbers",
    "u": "numbers",
    "f": "numbers",
    "M": "dates",
    "m": "durations",
}


def places_of(X: Input, axis: int) -> Array | None:
    """Return the coordinates of an axis, if it has any."""
    if not X.dims or (coordinate := X.coordinates.get(X.dims[axis])) is None:
        return None
    return _checked(coordinate.values, f"The coordinates of {X.dims[axis]!r}")


def ordered_places(X: Input, axis: int) -> Array | None:
    """Return the coordinates of an axis, if they are distinct numbers or times."""
    try:
        return places_of(X, axis)
    except ValueError:
        return None


def nearest_places(found: Array, known: Array) -> Array:
    """Return the index of the known place that is nearest to each one found."""
    order = np.argsort(known)
    numbers = as_numbers(known)[order]
    midpoints = numbers[:-1] + np.diff(numbers) / 2
    return order[np.searchsorted(midpoints, as_numbers(found))]


def is_same_kind(found: Array, known: Array) -> bool:
    """Return whether both are numbers, both dates or both durations."""
    return _KINDS[found.dtype.kind] == _KINDS[known.dtype.kind]


def check_points(points: Any, places: Array) -> Array:
    """Return the user's points, or so many from the first place to the last."""
    if np.ndim(points) == 0:
        count = check_integer(points, "points", 2)
        require_memory(64 * count, f"Making {count:,} points", "Give fewer points.")
        fractions = np.linspace(0, 1, count)
        first, span = places.min(), np.ptp(places)
        if places.dtype.kind not in "mM":
            return _checked(float(first) + fractions * float(span), "The points")
        # Whole days or seconds would make the steps uneven.
        return _checked(first + fractions * span.astype("m8[us]"), "The points")
    values = np.asarray(points)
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
        bandwidth = float(np.timedelta64(bandwidth) / _DAY)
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


def as_numbers(places: Array) -> Array:
    """Return floats, which count days for dates and durations."""
    if places.dtype.kind == "M":
        places = places - _EPOCH
    return places / _DAY if places.dtype.kind == "m" else places.astype(np.float64)


def _checked(values: Array, name: str) -> Array:
    if values.ndim != 1 or not len(values):
        raise ValueError(f"{name} must be a list of places; got shape {values.shape}.")
    if values.dtype.kind not in _KINDS:
        raise ValueError(
            f"{name} are labels such as {some(values)}, which say nothing of distance. "
            "Give numbers or dates, as with X.assign_coords, or smooth another axis."
        )
    if not np.isfinite(numbers := as_numbers(values)).all():
        raise ValueError(f"{name} include a missing or infinite one. Drop it.")
    _, firsts, counts = np.unique(numbers, return_index=True, return_counts=True)
    if len(counts) < len(values):
        raise ValueError(
            f"{name} repeat {some(values[firsts[counts > 1]])}. Give each place once, "
            "and average any repeats, as X.groupby(dim).mean() does."
        )
    return values
