"""The one record of a fitted model. `moments` makes it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import norm

from .._core.aliases import Array
from .._data.protocol import Basis

# A surplus component reaches a few times the rounding of a sample.
_ROUNDINGS = 10


@dataclass(frozen=True)
class Model(Basis):
    """A basis, and the moments of its training samples.

    Moments are per sample, over the observed entries, and in units of the scale. They
    are taken about the origin. Only those for imputing are taken about the means.
    """

    # The sum of the weights.
    total_weight: float
    # The fraction of the samples that had each feature.
    observed: Array | float
    # (R,): the mean square of each score.
    explained: Array
    # The squared error of the projection.
    residual: float
    # The variance of one entry about the components.
    noise: float

    # The fields from here to `chance` are for imputing.

    # (R,): the mean of the features is `mean + K prior_mean`.
    prior_mean: Array
    # (R,): the variances of the scores about their mean, along the columns of
    # `rotation`.
    variances: Array
    # (R,): the same, but no one sample decides them.
    prior_variances: Array
    # (R, R): the identity, or for a matrix the principal axes of the scores.
    rotation: Array
    # The largest variance that the components leave out.
    left_out: float
    # The variance that a component can find in noise alone.
    chance: float

    # (R, R): the correlations of the scores, for `inspection.distances`.
    correlations: Array

    @property
    def explained_ratio(self) -> Array:
        """The fraction that the projection removes, in proportion to `explained`."""
        if not (self.total_variance and self.explained.any()):
            return np.zeros(self.rank)
        fraction = max(1 - self.residual / self.total_variance, 0)
        return fraction * self.explained / self.explained.sum()

    def root_mean_squares(self) -> Array:
        """Return each score's root mean square, or 1 if that is rounding error."""
        eps = np.finfo(self.factors[0].dtype).eps
        deviation = np.sqrt(self.total_variance)
        errors = eps * np.abs(np.zeros(1) if self.origin is None else self.origin)
        # A feature whose rounding would exceed all the variation is exactly constant.
        errors = errors[errors <= _ROUNDINGS * deviation * self.scale]
        rounding = _ROUNDINGS * eps * deviation + norm(errors / self.scale)
        root_mean_squares = np.sqrt(self.explained)
        return np.where(root_mean_squares > rounding, root_mean_squares * self.scale, 1)

    def score_variances(self) -> Array:
        """Return the variance of each score about its mean."""
        return self.rotation**2 @ self.variances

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
            rotation=self.rotation[order] * signs[:, None],
            correlations=self.correlations[order][:, order] * np.outer(signs, signs),
        )


class Projection(NamedTuple):
    """A model, with the training samples measured against it."""

    model: Model
    # The scores over `scale`, unwhitened, and times the roots of the samples' copies.
    scores: Array
    # The squared error of the CP model, over the observed entries.
    squared_error: float
