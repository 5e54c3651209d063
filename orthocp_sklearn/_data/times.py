"""Dates and times of any library, as NumPy's own."""

import sys
from typing import Any

import numpy as np

from .._core.aliases import Array

_NUMBERS = "integer", "floating", "mixed-integer-float", "decimal"


def in_utc(index: Any) -> Any:
    """Give a pandas Index of dates or times NumPy's type: in UTC, without a zone.

    Any other Index is returned as it is.
    """
    pandas = sys.modules["pandas"]
    if index.nlevels > 1:
        levels = map(index.get_level_values, range(index.nlevels))
        return pandas.MultiIndex.from_arrays(list(map(in_utc, levels)))
    if isinstance(index, pandas.DatetimeIndex):
        return index.tz_convert(None) if index.tz else index
    if index.dtype.kind != "M" and index.inferred_type not in ("date", "datetime"):
        return index
    # Nanoseconds, which older pandas would choose, cannot hold the year 9999.
    times = [pandas.NaT if x is pandas.NA else pandas.Timestamp(x) for x in index]
    return pandas.Index(np.array([t.asm8 for t in times], "M8[us]"), name=index.name)


def as_times_or_numbers(labels: Array) -> Array | None:
    """Convert an array of objects that are all dates, durations or numbers.

    Dates with a zone come in UTC, and a period as its start. Return None for others.
    """
    pandas = sys.modules.get("pandas")
    if pandas is None or not labels.size:
        return None
    known = ~pandas.isna(labels).ravel()
    objects = labels.ravel()[known]
    kind = pandas.api.types.infer_dtype(objects)
    if kind == "period":
        values = np.array([period.start_time.asm8 for period in objects], "M8[us]")
    elif kind in ("date", "datetime", "datetime64"):
        values = in_utc(pandas.Index(objects, dtype=object)).to_numpy()
    elif kind in ("timedelta", "timedelta64"):
        values = pandas.to_timedelta(objects).to_numpy()
    elif kind in _NUMBERS:
        values = np.array(objects.tolist(), None if kind == "integer" else float)
    elif len(objects) and all(map(_is_cftime, objects)):
        values = np.array([*map(_from_cftime, objects)], "M8[us]")
    else:
        return None
    if values.dtype.kind == "O":
        # Integers can be too large for NumPy.
        return None
    if known.all():
        return values.reshape(labels.shape)
    blank = "NaT" if values.dtype.kind in "mM" else np.nan
    result = np.full(labels.size, blank, values.dtype if blank == "NaT" else float)
    result[known] = values
    return result.reshape(labels.shape)


def _is_cftime(label: Any) -> bool:
    cftime = sys.modules.get("cftime")
    return cftime is not None and isinstance(label, cftime.datetime)


def _from_cftime(date: Any) -> np.datetime64:
    """Take the same day of the same month, in the ordinary calendar.

    A model's calendar can have a 30th of February. Such a month is squeezed to fit.
    """
    month = np.datetime64(12 * (date.year - 1970) + date.month - 1, "M")
    n_days = ((month + 1).astype("M8[D]") - month.astype("M8[D]")).astype(int)
    start = date.replace(day=1, hour=0, minute=0, second=0, microsecond=0)
    elapsed = np.timedelta64(date - start, "us")
    return month + elapsed * min(n_days / date.daysinmonth, 1)
