"""The intervals of `inspection.bootstrap`, matched with a model's loadings."""

from typing import Any

import numpy as np

from .._core.aliases import Array

_COLUMNS = {"axis", "label", "component", "loading", "low", "high"}


def limits_of(
    intervals: Any, mode: int, dim: Any, labels: Any, factor: Array
) -> Array | None:
    """Return the low and the high limit of each loading, as (2, length, rank).

    A loading that has no row gets NaN. Return None if none of the axis has one.
    """
    if intervals is None:
        return None
    if not set(getattr(intervals, "columns", ())) >= _COLUMNS:
        raise ValueError("intervals must be the data frame of inspection.bootstrap.")
    # The frame has loaded pandas already.
    import pandas

    rows = intervals[intervals["axis"] == (mode if dim is None else dim)]
    if not len(rows):
        return None
    known = pandas.Series(range(len(factor)) if labels is None else labels).astype(
        object
    )
    # Labels that are repeated pair off in turn.
    turns = rows.groupby(["component", "label"], sort=False, dropna=False).cumcount()
    each = zip(
        known, known.groupby(known, sort=False, dropna=False).cumcount(), strict=True
    )
    place_of = {(str(label), turn): place for place, (label, turn) in enumerate(each)}
    places = np.array(
        [
            place_of.get(key, -1)
            for key in zip(map(str, rows["label"]), turns, strict=True)
        ]
    )
    components = rows["component"].to_numpy()
    inside = places.min() >= 0 and components.max() < factor.shape[1]
    loadings = rows["loading"]
    if not (inside and np.allclose(factor[places, components], loadings, atol=1e-6)):
        raise ValueError(
            "intervals has other loadings than this model. Pass the result of "
            "inspection.bootstrap for the model that you plot."
        )
    limits = np.full((2, *factor.shape), np.nan)
    limits[:, places, components] = rows[["low", "high"]].to_numpy().T
    return limits
