"""Real visits at the points of `SmoothAxes`, for results that must not be smoothed."""

from typing import Any

import numpy as np

from .._core.aliases import Array
from .._data.blocks import as_floats
from .kernel import Places, Pooled
from .places import means_by_place, nearest_places


class NearestVisits:
    """The function that gives each observed value to its nearest point alone.

    A value moves with the smoothed mean, so a trend does not set apart the people who
    came a little early or late. A point that gets none is missing.
    """

    def __init__(
        self,
        pooled: Pooled,
        places: Places,
        points: Places,
        bandwidth: float,
        dtype: np.dtype[Any],
    ) -> None:
        self._dtype = dtype
        self._before = pooled.smoothed(places, bandwidth)[0].astype(dtype)
        self._after = pooled.smoothed(points, bandwidth)[0].astype(dtype)
        self._nearest = {j: _nearest(places[j], points[j], bandwidth) for j in places}

    def __call__(self, raw: Array) -> Array:
        deviations = as_floats(raw, self._dtype) - self._before
        for axis, (kept, nearest) in self._nearest.items():
            deviations = deviations.compress(kept, axis)
            length = self._after.shape[axis]
            deviations = means_by_place(deviations, axis, nearest, length)
        return deviations + self._after


def visits_by_point(
    counts: Array, places: Array, points: Array, bandwidth: float
) -> Array:
    """Give the count at each place to its nearest point."""
    kept, nearest = _nearest(places, points, bandwidth)
    return np.bincount(nearest, counts[kept], len(points))


def _nearest(places: Array, points: Array, bandwidth: float) -> tuple[Array, Array]:
    """Flag the places that have a point, and return the index of that point for those.

    A place that is over half a step beyond the first point or the last has none.
    """
    ordered = np.sort(points)
    margins = np.diff(ordered) / 2 if len(points) > 1 else [bandwidth]
    kept = (ordered[0] - margins[0] <= places) & (places <= ordered[-1] + margins[-1])
    return kept, nearest_places(places[kept], points)
