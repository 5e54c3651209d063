"""The one record of a fitted model. `moments` makes it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import norm

from .._core.aliases import Array
from .._data.protocol import Basis

_ROUNDINGS = 10  # a surplus component reaches a few times the rounding of a sample


@dataclass(frozen=True)
class Model(Basis):
    """A basis, and the moments of its training samples.

    Moments are per sample, over the observed entries, and in units of the scale. They
    are taken about the origin. Only those for imputing are taken about the means.
    """

    n_samples: float  # the sum of the weights
    observed: Array | float  # the fraction of the samples that had each feature
    explained: Array  # (R,): the mean square of each score
    residual: float  # the squared error of the projection
    noise: float  # the variance of one entry about the components

    # For imputing. The mean of the features is `mean + K prior_mean`.
    prior_mean: Array  # (R,)
    variances: Array  # (R,): of the scores about their mean, along `axes`
    prior_variances: Array  # (R,): the same, but no one sample decides them
    axes: (
        Array  # (R, R): the identity, or for a matrix the principal axes of the scores
    )
    left_out: float  # the largest variance that the components leave out
    chance: float  # the variance that a component can find in noise alone

    correlations: Array  # (R, R): between the scores, for `inspection.distances`

    @property
    def explained_ratio(self) -> Array:
        """The share that the projection removes, split in proportion to `explained`."""
        if not (self.total_variance and self.explained.any()):
            return np.zeros(self.rank)
        fraction = max(1 - self.residual / self.total_variance, 0)
        return fraction * self.explained / self.explained.sum()

    def root_mean_squares(self) -> Array:
        """Return each score's root mean square, or 1 if that is rounding error."""
        eps, deviation = (
            np.finfo(self.factors[0].dtype).eps,
            np.sqrt(self.total_variance),
        )
        errors = eps * np.abs(np.zeros(1) if self.origin is None else self.origin)
        # A feature whose rounding would exceed all the variation is exactly constant.
        errors = errors[errors <= _ROUNDINGS * deviation * self.scale]
        rounding = _ROUNDINGS * eps * deviation + norm(errors / self.scale)
        root_mean_squares = np.sqrt(self.explained)
        return np.where(root_mean_squares > rounding, root_mean_squares * self.scale, 1)

    def feature_means(self) -> Array:
        """Return the mean of each feature, flat and in the data's own units."""
        means = self.expand(self.prior_mean * self.scale)
        return means if self.mean is None else means + self.mean

    def reordered(
        self, factors: Sequence[Array], order: Array, signs: Array
    ) -> "Model":
        """Take factors that hold the same components in another order, with signs."""
        return replace(
            self,
            factors=factors,
            explained=self.explained[order],
            prior_mean=self.prior_mean[order] * signs,
            axes=self.axes[order] * signs[:, None],
            correlations=self.correlations[order][:, order] * np.outer(signs, signs),
        )


class Projection(NamedTuple):
    """A model, with the training samples measured against it."""

    model: Model
    scores: Array  # over `scale`, unwhitened, and times the sample weights' roots
    squared_error: float  # of the CP model, over the observed entries
