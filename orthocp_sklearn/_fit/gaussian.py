"""The Gaussian model behind `score`: N(mean, K diag(lam) K' + nu (I - K K'))."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._algebra.types import Array
from .._checks.weights import or_ones
from .._data.protocol import Basis, SampleFit, Samples, Tensor

_NOISE_FLOOR = 1e-12  # of the mean squared entry: noise-free data must score finite


@dataclass(frozen=True)
class Variances:
    """Second moments of the training samples, in scaled units."""

    explained: Array  # along each component
    noise: float  # per left-over dimension
    total: float  # per sample

    @classmethod
    def of(cls, explained: Array, noise: float, n_features: int) -> "Variances":
        """Add up the total, and keep the noise above its floor."""
        total = float(explained.sum()) + noise * (n_features - len(explained))
        floor = _NOISE_FLOOR * (total / n_features or 1.0)
        return cls(explained, max(noise, floor), total)

    def about(self, factors: Sequence[Array], tensor: Tensor) -> Basis:
        """Return the model with these variances about the tensor's mean."""
        return Basis(
            factors,
            tensor.mean,
            tensor.small_mean,
            tensor.scale,
            self.explained,
            self.noise,
        )


def _log_likelihood(
    explained: Array, noise: float, scale: float, fit: SampleFit
) -> Array:
    """Return the log-density of each sample's observed entries.

    The variances and `fit` are in units of `scale`; the result is in the data's own.
    """
    if fit.posterior:
        penalty = fit.posterior.penalty()
    else:
        variances = np.maximum(explained, noise)
        penalty = (np.log(variances / noise) + fit.coordinates**2 / variances).sum(
            axis=1
        )
    constant = fit.n_observed * (np.log(2 * np.pi * noise) + 2 * np.log(scale))
    return np.where(
        fit.n_observed, -0.5 * (penalty + fit.error() / noise + constant), 0.0
    )


def score_samples(samples: Samples, basis: Basis) -> Array:
    """Return the log-likelihood of each sample."""
    statistic = partial(_log_likelihood, basis.explained, basis.noise, basis.scale)
    return samples.measure(basis, statistic)


def mean_score(samples: Samples, basis: Basis) -> float:
    """Return the mean log-likelihood, by weight."""
    weights = or_ones(samples.weights, samples.shape[0])
    return float(weights.total(score_samples(samples, basis)) / weights.copies.sum())
