"""Validation of sample weights."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._algebra import Array

_MOST_COPIES = 2.0**40


@dataclass(frozen=True)
class Weights:
    """Each sample counts as `copies * unit` copies of itself.

    The positive `copies` average at least one, so that weights which sum to one do not
    pass for a single sample's worth of evidence. For whole numbers `unit` is 1.
    """

    copies: Array
    unit: float

    def total(self, values: Array) -> Array:
        """Sum a row per sample by `copies`. A sample with none may hold anything."""
        counted = self.copies > 0
        return self.copies[counted] @ values[counted]


def check_weights(
    sample_weight: Any, n_samples: int, allow_zero: bool = False
) -> Weights | None:
    """Accept None, one number, or a number per sample; all zero only if allowed."""
    if sample_weight is None:
        return None
    try:
        given = np.asanyarray(sample_weight)
        if given.dtype.kind not in "biufO":
            raise TypeError(f"it has dtype {given.dtype}")
        values = np.array(np.ma.filled(given.astype(np.float64), np.nan))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"sample_weight must hold real numbers, but {error}."
        ) from error
    if values.shape not in ((), (n_samples,)):
        raise ValueError(
            f"sample_weight must have shape ({n_samples},), one weight per sample; "
            f"got {values.shape}."
        )
    values = np.broadcast_to(values, n_samples)
    for bad, cause in (~np.isfinite(values), "finite"), (values < 0, "non-negative"):
        if bad.any():
            raise ValueError(
                f"sample_weight must be {cause}, but is {values[bad][0]} for sample "
                f"{bad.argmax()}. To leave a sample out, give it a weight of 0."
            )
    if not values.any():
        if allow_zero:
            return Weights(np.array(values), 1.0)
        raise ValueError(
            "sample_weight is zero throughout. Give some sample a positive one."
        )
    mean = float(np.mean(values[values > 0] / values.max()) * values.max())
    unit = mean / min(max(mean, 1), _MOST_COPIES)
    return Weights(values / unit, unit)


def or_ones(weights: Weights | None, n_samples: int) -> Weights:
    """Make the absence of weights explicit."""
    return weights or Weights(np.ones(n_samples), 1.0)
