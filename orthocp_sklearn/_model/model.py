"""The one record of a fitted model, and how a fit of complete data makes it."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from math import prod
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import norm

from .._core.aliases import Array, Shape
from .._core.linalg import column_dots, is_matrix
from .._core.validation import Weights
from .._data.protocol import Basis, Tensor

_NOISE_FLOOR = 1e-12  # of the mean squared entry: noise-free data must score finite
_ROUNDINGS = 10  # a surplus component reaches a few times the rounding of a sample


class Covariance(NamedTuple):
    """How the scores vary together. The fields are those of `Model`."""

    variances: Array
    axes: Array
    correlations: Array

    @classmethod
    def of(cls, centred: Array, sample_shape: Shape) -> Self:
        """Describe the covariance that is the Gram matrix of these rows.

        To impute, a tensor's components count as independent. A matrix's only span a
        subspace, so there the principal axes of the scores take their place.
        """
        matrix = centred.T @ centred
        variances, axes = np.diag(matrix).copy(), np.eye(len(matrix))
        if is_matrix((2, *sample_shape)):
            variances, axes = np.linalg.eigh(matrix)
        return cls(np.maximum(variances, 0), axes, correlations_of(matrix))


@dataclass(frozen=True)
class Model(Basis):
    """A basis, and the moments of its training samples. Every fit makes it with `of`.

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
    axes: Array  # (R, R): see `Covariance.of`
    left_out: float  # the largest variance that the components leave out
    chance: float  # the variance that a component can find in noise alone

    correlations: Array  # (R, R): between the scores, for `inspection.distances`

    @classmethod
    def of(
        cls,
        basis: Basis,
        covariance: Covariance,
        *,
        n_samples: float,
        observed: Array | float,
        explained: Array,
        residual: float,
        prior_mean: Array,
        left_out: float,
        chance: float,
        noise: float | None = None,
    ) -> Self:
        """Assemble a model, with a noise variance that is high enough to divide by.

        By default the noise is the residual over the dimensions that are left.
        """
        if noise is None:
            left_over = np.mean(observed) * (basis.n_features - basis.rank)
            noise = residual / left_over if left_over > 0 else 0.0
        least_noise = _NOISE_FLOOR * (basis.total_variance / basis.n_features or 1.0)
        return cls(
            **{field.name: getattr(basis, field.name) for field in fields(Basis)},
            **covariance._asdict(),
            n_samples=n_samples,
            observed=observed,
            explained=explained,
            residual=residual,
            noise=max(float(noise), least_noise),
            prior_mean=prior_mean,
            left_out=left_out,
            chance=chance,
        )

    @property
    def covariance(self) -> Covariance:
        return Covariance(self.variances, self.axes, self.correlations)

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


def n_parameters(sample_shape: Sequence[int], n_samples: float) -> float:
    """Return how many free numbers one component has, per sample."""
    return 1 + sum(length - 1 for length in sample_shape) / n_samples


def correlations_of(covariance: Array) -> Array:
    """Return the correlation matrix. What never varies is correlated with nothing."""
    deviations = np.sqrt(np.maximum(np.diag(covariance), 0))
    deviations[deviations == 0] = np.inf
    correlations = covariance / deviations / deviations[:, None]
    np.fill_diagonal(correlations, 1)
    return correlations


def complete_model(
    tensor: Tensor,
    weights: Weights,
    factors: Sequence[Array],
    Z: Array,
    error: float,
    observed: Array | float = 1.0,
) -> Model:
    """Describe a complete or imputed tensor from its scores Z and their error."""
    n, roots, rank = weights.copies.sum(), np.sqrt(weights.copies), Z.shape[1]
    center, shape = tensor.mean is not None, tensor.shape[1:]
    explained, residual = column_dots(Z, Z) / n, max(error, 0) / n
    prior_mean = np.zeros(rank) if center else roots @ Z / n
    covariance = Covariance.of((Z - np.outer(roots, prior_mean)) / np.sqrt(n), shape)
    total = float(explained.sum()) + residual
    noise = residual / (prod(shape) - rank) if prod(shape) > rank else 0.0
    return Model.of(
        Basis(factors, tensor.mean, center, tensor.scale, total),
        covariance,
        n_samples=float(n * weights.unit),
        observed=observed,
        explained=explained,
        residual=residual,
        noise=noise,
        prior_mean=prior_mean,
        # These components never saw a missing value to grow in. So the weakest can
        # stand in for what they leave out, which would take more passes to find.
        left_out=min(float(covariance.variances.min()), residual),
        chance=noise * n_parameters(shape, n),
    )
