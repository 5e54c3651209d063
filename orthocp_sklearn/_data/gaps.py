"""Fitting samples that have gaps, for dense and sparse data alike."""

from collections.abc import Callable

import numpy as np

from .._algebra.types import Array
from .memory import BLOCK_ENTRIES
from .protocol import SampleFit, Statistic


def require_observed(any_observed: bool) -> None:
    """Raise if the data is all gaps."""
    if not any_observed:
        raise ValueError(
            "Every entry of the input is missing: there is nothing to fit."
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
