"""The rules for gaps that dense and sparse data share."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._algebra.posterior import Posterior
from .._algebra.types import Array
from .memory import BLOCK_ENTRIES
from .protocol import Basis, SampleFit, Statistic


def require_observed(any_observed: bool) -> None:
    """Raise if the data is all gaps."""
    if not any_observed:
        raise ValueError(
            "Every entry of the input is missing: there is nothing to fit."
        )


def condition(
    basis: Basis, products: Array, partial_grams: Array, of_gaps: Array | bool
) -> Posterior:
    """Return the posterior, given K'K over each sample's gaps or else over the rest."""
    others, of_gaps = basis.gram() - partial_grams, np.reshape(of_gaps, (-1, 1, 1))
    overlap = np.where(of_gaps, others, partial_grams)
    lost = np.where(of_gaps, partial_grams, others)
    return Posterior.given(products, overlap, lost, basis.explained, basis.noise)


def measure_with_gaps(
    statistic: Statistic,
    per_sample: Sequence[Array],
    fit_complete: Callable[[Any], SampleFit],
    fit_incomplete: Callable[[Any], SampleFit],
    incomplete: Array,
    rank: int,
) -> Array:
    """Apply a statistic to the complete samples, and to the others in batches."""
    if not incomplete.any():
        return statistic(fit_complete(slice(None)), *per_sample)
    step, flagged = max(1, BLOCK_ENTRIES // (8 * rank**2)), np.flatnonzero(incomplete)
    batches = [(fit_complete, np.flatnonzero(~incomplete))] + [
        (fit_incomplete, flagged[first : first + step])
        for first in range(0, len(flagged), step)
    ]
    parts = [
        statistic(fit(rows), *(array[rows] for array in per_sample))
        for fit, rows in batches
        if len(rows)
    ]
    order = np.argsort(incomplete, kind="stable")
    return np.concatenate(parts)[np.argsort(order)]


def coordinates_of(fit: SampleFit) -> Array:
    """The statistic that `transform` needs."""
    return fit.coordinates
