"""The one record of a fitted model, and how a fit of complete data fills it in."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import norm

from .._data.protocol import Basis, Tensor
from .._linalg import Array, Shape, column_dots, is_matrix
from .._validation import Weights

_NOISE_FLOOR = 1e-12  # of the mean squared entry: noise-free data must score finite
_ROUNDINGS = 10  # a surplus component reaches a few times the rounding of a sample


@dataclass(frozen=True)
class Model(Basis):
    """A basis, and the moments of its training samples.

    Moments are per sample, over the observed entries, and in units of the scale. They
    are taken about the origin, but for those that gaps are filled by.
    """

    n_samples: float  # the sum of the weights
    observed: Array | float  # the share of the samples that had each feature
    explained: Array  # (R,): the mean square of each coordinate
    residual: float  # the squared error of the projection
    noise: float  # the variance of one entry about the components

    # For filling gaps. The mean of the features is `mean + K prior_mean`.
    prior_mean: Array  # (R,)
    variances: Array  # (R,): of the coordinates about their mean, along `axes`
    axes: Array  # (R, R): see `prior_of`
    left_out: float  # the largest variance that the components leave out
    chance: float  # the variance that a component can find in noise alone

    correlations: Array  # (R, R): between the coordinates, for `inspection.distances`

    @property
    def explained_ratio(self) -> Array:
        """The share that the projection removes, split in proportion to `explained`."""
        if not (self.total_variance and self.explained.any()):
            return np.zeros(self.rank)
        share = max(1 - self.residual / self.total_variance, 0)
        return share * self.explained / self.explained.sum()

    def spreads(self) -> Array:
        """Return each coordinate's root mean square, or 1 if that is only rounding."""
        offset = 0 if self.origin is None else norm(self.origin / self.scale)
        eps = np.finfo(self.factors[0].dtype).eps
        rounding = _ROUNDINGS * eps * np.sqrt(self.total_variance) + eps * offset
        spreads = np.sqrt(self.explained)
        return np.where(spreads > rounding, spreads * self.scale, 1)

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
    coordinates: Array  # over `scale`, unwhitened, and times the sample weights' roots
    squared_error: float  # of the CP model, over the observed entries


def floored(noise: float, total_variance: float, n_features: int) -> float:
    """Keep a noise variance high enough to divide by."""
    return max(noise, _NOISE_FLOOR * (total_variance / n_features or 1.0))


def n_parameters(sample_shape: Sequence[int], n_samples: float) -> float:
    """Return how many free numbers one component has, per sample."""
    return 1 + sum(length - 1 for length in sample_shape) / n_samples


def prior_of(centred: Array, sample_shape: Shape) -> dict[str, Any]:
    """Return the fields for the covariance that is the Gram matrix of these rows.

    To fill gaps, a tensor's components count as independent. A matrix's only span a
    subspace, so there the principal axes of the coordinates take their place.
    """
    covariance = centred.T @ centred
    variances, axes = np.diag(covariance).copy(), np.eye(len(covariance))
    if is_matrix((2, *sample_shape)):
        variances, axes = np.linalg.eigh(covariance)
    return {
        "variances": np.maximum(variances, 0),
        "axes": axes,
        "correlations": correlations_of(covariance),
    }


def correlations_of(covariance: Array) -> Array:
    """Return the correlation matrix. What never varies is correlated with nothing."""
    deviations = np.sqrt(np.maximum(np.diag(covariance), 0))
    deviations[deviations == 0] = np.inf
    correlations = covariance / deviations / deviations[:, None]
    np.fill_diagonal(correlations, 1)
    return correlations


def complete_model(
    tensor: Tensor, weights: Weights, factors: Sequence[Array], Z: Array, error: float
) -> Model:
    """Describe a tensor from its coordinates Z, and the squared error of those."""
    n, roots, rank = weights.copies.sum(), np.sqrt(weights.copies), Z.shape[1]
    center, n_features = tensor.mean is not None, np.prod(tensor.shape[1:], dtype=float)
    explained, residual = column_dots(Z, Z) / n, max(error, 0) / n
    prior_mean = np.zeros(rank) if center else roots @ Z / n
    centred = Z if center else Z - np.outer(roots, prior_mean)
    prior = prior_of(centred, tensor.shape[1:])
    prior["variances"] /= n
    total = float(explained.sum()) + residual
    noise = residual / (n_features - rank) if n_features > rank else 0.0
    return Model(
        factors,
        tensor.mean,
        center,
        tensor.scale,
        total,
        n_samples=float(n * weights.unit),
        observed=1.0,
        explained=explained,
        residual=residual,
        noise=floored(noise, total, int(n_features)),
        prior_mean=prior_mean,
        **prior,
        # These components never saw a gap to grow in. So the weakest can stand in for
        # what they leave out, which would take more passes to find.
        left_out=min(float(prior["variances"].min()), residual),
        chance=noise * n_parameters(tensor.shape[1:], n),
    )
