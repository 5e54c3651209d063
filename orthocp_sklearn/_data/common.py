"""Rules that dense and sparse data share: precision, scale, memory, and gaps."""

from collections.abc import Callable
from math import frexp, isfinite
from typing import Any

import numpy as np

from .._algebra import Array, Shape
from .._constraints import Constraints
from .._limits import require_memory
from .protocol import SampleFit, Statistic

BLOCK_ENTRIES = 2**21  # how much of X is converted at a time: 16 MiB in float64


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


def require_observed(any_observed: bool) -> None:
    """Raise if the data is all gaps."""
    if not any_observed:
        raise ValueError(
            "Every entry of the input is missing: there is nothing to fit."
        )


def safe_scale(peak: float, dtype: np.dtype[Any]) -> float:
    """Return 1, or a power of two near `peak` if its fourth power is out of range."""
    require_finite(peak)
    limit = float(np.finfo(dtype).max) ** 0.2
    if peak == 0 or 1 / limit < peak < limit:
        return 1.0
    return 2.0 ** (frexp(peak)[1] - 1)


def require_room_to_fit(shape: Shape, constraints: Constraints, entries: int) -> None:
    """Raise unless the solver's copies of the factors and `entries` more will fit."""
    require_memory(
        8 * (8 * sum(shape) * constraints.rank + entries),
        f"A fit of rank {constraints.rank} to data of shape {shape}",
        "Lower the rank, or fit fewer or smaller samples.",
    )


def solve_observed(overlaps: Array, products: Array) -> tuple[Array, Array]:
    """Solve each sample's normal equations, for the solution of least norm.

    Returns the coordinates and the `overlap_root` of a `SampleFit`. The overlaps are
    parts of the identity, so the cut-off for an unobserved direction is absolute.
    """
    values, vectors = np.linalg.eigh(overlaps)
    seen = values > 1e-10
    inverse = np.divide(1, values, out=np.zeros_like(values), where=seen)
    coordinates = vectors @ (inverse[:, :, None] * (vectors.mT @ products[:, :, None]))
    return coordinates[:, :, 0], np.sqrt(values * seen)[:, :, None] * vectors.mT


def measure_with_gaps(
    statistic: Statistic,
    as_if_complete: SampleFit,
    incomplete: Array,
    refit: Callable[[Array], SampleFit],
) -> Array:
    """Apply a statistic, refitting the `incomplete` samples a batch at a time."""
    result = np.array(statistic(as_if_complete))
    step = max(1, BLOCK_ENTRIES // (4 * as_if_complete.coordinates.shape[1] ** 2))
    for start in range(0, len(incomplete), step):
        rows = incomplete[start : start + step]
        result[rows] = statistic(refit(rows))
    return result


def coordinates_of(fit: SampleFit) -> Array:
    """The statistic that `transform` needs."""
    return fit.coordinates
