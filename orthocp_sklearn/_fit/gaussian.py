"""The Gaussian model behind `score`: N(mean, K diag(lam) K' + nu (I - K K'))."""

from dataclasses import dataclass

import numpy as np

from .._algebra.types import Array
from .._data.protocol import SampleFit

_NOISE_FLOOR = 1e-12  # of the mean squared entry: noise-free data must score finite


@dataclass(frozen=True)
class Variances:
    """Second moments of the training samples, in scaled units."""

    explained: Array  # along each component
    noise: float  # per left-over dimension
    total: float  # per sample

    @classmethod
    def estimate(
        cls, coordinates: Array, residual: float, n_observed: Array, n_features: int
    ) -> "Variances":
        """Estimate from the coordinates, their squared error and entries per sample."""
        rank = coordinates.shape[1]
        n_samples = max(int(np.count_nonzero(n_observed)), 1)
        explained = np.einsum("ij,ij->j", coordinates, coordinates) / n_samples
        left_over = float(np.maximum(n_observed - rank, 0).sum())
        noise = residual / left_over if left_over else 0.0
        total = float(explained.sum()) + noise * (n_features - rank)
        floor = _NOISE_FLOOR * (total / n_features or 1.0)
        return cls(explained, max(noise, floor), total)


def log_likelihood(
    explained: Array, noise: float, scale: float, fit: SampleFit
) -> Array:
    """Return the log-density of each sample's observed entries.

    The variances and `fit` are in units of `scale`; the result is in the data's own.
    The part of a sample outside the span of the components sees only the noise, which
    leaves an R x R covariance for the part inside.
    """
    rank = len(explained)
    variances = np.maximum(explained, noise)
    if fit.overlap_root is None:
        inside = np.log(variances).sum() + (fit.coordinates**2 / variances).sum(axis=1)
    else:
        root = fit.overlap_root
        covariance = (root * (variances - noise)) @ root.mT + noise * np.eye(rank)
        seen = root @ fit.coordinates[:, :, None]
        distance = (seen.mT @ np.linalg.solve(covariance, seen))[:, 0, 0]
        inside = np.linalg.slogdet(covariance).logabsdet + distance
    outside = (fit.n_observed - rank) * np.log(noise) + fit.residual / noise
    constant = fit.n_observed * (np.log(2 * np.pi) + 2 * np.log(scale))
    return np.where(fit.n_observed, -0.5 * (inside + outside + constant), 0.0)
