"""The floating-point type and the scale in which the data is worked on."""

from math import frexp, isfinite
from typing import Any

import numpy as np

DOUBLE = np.dtype(np.float64)
MOST_CANCELLED = 100  # a difference of squares may lose two digits


def working_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return float32 for float32 of either byte order, and float64 for the rest."""
    single = dtype.kind == "f" and dtype.itemsize == 4
    return np.dtype(np.float32 if single else np.float64)


def require_finite(peak: float) -> None:
    """Raise if the largest magnitude in the data is infinite."""
    if not isfinite(peak):
        raise ValueError(
            "The input contains infinity, or a value too large for float64. Replace "
            "such entries with finite values, or with NaN to treat them as missing."
        )


def safe_scale(peak: float, dtype: np.dtype[Any]) -> float:
    """Return 1, or a power of two near `peak` if its fourth power is out of range."""
    require_finite(peak)
    limit = float(np.finfo(dtype).max) ** 0.2
    if peak == 0 or 1 / limit < peak < limit:
        return 1.0
    return 2.0 ** (frexp(peak)[1] - 1)


def cancels(removed: Any, left: Any) -> bool:
    """Return whether taking `removed` off a sum of squares leaves too few digits."""
    return not np.all(removed / MOST_CANCELLED <= left)
