"""The h of the likelihood. It is set by a rule, because a fitted h overfits real data.

    h = d nu + g max(e / p - nu (1 + sqrt(F / N))**2, 0)

That is the noise, plus what the strongest thing left out holds beyond white noise, as
far as the missing values follow a pattern that lets it pass for a component.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import prod, sqrt

import numpy as np

from .._core.aliases import Array, Shape
from .._data.protocol import Basis, Observed
from .._model.imputation import squared_ratio, squared_slice_ratios
from .._model.moments import n_parameters
from .incomplete import Incomplete

# An h below this fraction of the largest variance is lost in the rounding of an
# overlap.
_LEAST_H = 1e-13
# Scattered values show a slight pattern by chance. One that is within so many standard
# errors of that counts as none, for on images it would cost ten times the steps.
_STANDARD_ERRORS = 3
# What is left out passes for a component only where values are missing, so a pattern
# that hides less than this fraction counts by the square of what it hides. Otherwise a
# few masked tiles would weigh down all the weak components of a set of images.
_FULL_PATTERN = 1 / 4


@dataclass(frozen=True)
class NoiseRule:
    """The terms of h that stay the same throughout a fit."""

    data: Incomplete
    # The g of the formula.
    pattern: float
    least: float

    @classmethod
    def of(
        cls, data: Incomplete, basis: Basis, latent: Array
    ) -> tuple["NoiseRule", float]:
        """Make one pass. Also return the squared error of K times `latent`."""
        kernel = partial(_errors_and_patterns, basis.sample_shape)
        table = data.samples.measure(basis, kernel, latent)
        table[data.weights.copies == 0] = 0
        squared_error, n_incomplete, *slice_ratios = data.weights.total(table)
        largest = data.average((latent - data.average(latent)) ** 2).max()
        # Constant samples have no variance, and zeros have no scale at all.
        least = _LEAST_H * max(largest, _LEAST_H * basis.total_variance) or 1.0
        pattern = _pattern(data, n_incomplete, slice_ratios)
        return cls(data, pattern, least), squared_error

    def h(self, squared_error: float, left_out: Callable[[], float]) -> float:
        """Return h for a fit. `left_out` finds e, which takes two passes."""
        data = self.data
        sample_shape = data.samples.shape[1:]
        noise = squared_error / max(data.n_free, 1)
        h = n_parameters(sample_shape, data.n_copies) * noise
        if self.pattern:
            aspect_ratio = prod(sample_shape) / data.n_copies
            # The largest eigenvalue that white noise has, by Marchenko and Pastur.
            in_white_noise = noise * (1 + sqrt(aspect_ratio)) ** 2
            had_all_been_observed = left_out() / (1 - data.missing_fraction)
            h += self.pattern * max(had_all_been_observed - in_white_noise, 0)
        return max(h, self.least)


def _errors_and_patterns(shape: Shape, observed: Observed, latent: Array) -> Array:
    ratios = squared_slice_ratios(shape, observed)
    errors = observed.summed_errors(latent)
    return np.column_stack([errors, observed.n_missing > 0, *ratios])


def _pattern(data: Incomplete, n_incomplete: float, slice_ratios: list[float]) -> float:
    """Return g, given the sum over the samples of each axis's squared ratio."""
    sample_shape = data.samples.shape[1:]
    n_features = prod(sample_shape)
    by_slice = max(
        _beyond_chance(
            ratio / n_incomplete,
            between=n_incomplete * (length - 1),
            within=n_incomplete * (n_features - length),
        )
        for ratio, length in zip(slice_ratios, sample_shape, strict=True)
    )
    by_feature = _beyond_chance(
        float(squared_ratio(np.var(data.observed), 1 - data.missing_fraction)),
        between=n_features - 1,
        within=n_features * (data.n_copies - 1),
    )
    # The typical missing value is at a feature that this fraction of the samples lack.
    # With f for each feature's missing fraction, it is mean(f**2) / mean(f).
    lacking = data.missing_fraction + by_feature**2 * (1 - data.missing_fraction)
    return max(by_slice * _extent(data.missing_fraction), by_feature * _extent(lacking))


def _extent(fraction: float) -> float:
    """Return how far a pattern counts that hides this fraction of the values."""
    return min(fraction / _FULL_PATTERN, 1) ** 2


def _beyond_chance(squared: float, between: float, within: float) -> float:
    """Return a correlation ratio less what chance would give, from its square.

    The other arguments are the degrees of freedom between the groups and within them.
    Groups of one, such as the slices of a matrix, cannot tell, and count as a pattern.
    """
    if within <= 0:
        return 1.0
    chance = between + _STANDARD_ERRORS * sqrt(2 * between)
    return sqrt(max(squared * (between + within) - chance, 0) / within)
