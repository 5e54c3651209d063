"""The projection of the training samples, and the errors and variances from it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._algebra.contractions import column_dots, squared_norm
from .._algebra.types import Array
from .._data.protocol import Basis, SampleFit, Samples
from .gaussian import Variances
from .restarts import Fit


@dataclass(frozen=True)
class Summary:
    """What the estimator reports besides the factors."""

    coordinates: Any  # as `transform` returns them
    variances: Variances  # scaled, as the tensor is
    squared_error: float  # of the CP model; scaled


def summarise(samples: Samples, fit: Fit, feature_factors: list[Array]) -> Summary:
    """Project the training samples onto the fitted components."""
    tensor, point, (n_samples, rank) = (
        fit.tensor,
        fit.run.point,
        fit.run.point.factors[0].shape,
    )
    known = fit.variances or Variances(np.ones(rank), 1, 1)  # only gaps depend on them
    basis = Basis(
        feature_factors,
        tensor.mean,
        tensor.small_mean,
        tensor.scale,
        known.explained,
        known.noise,
    )
    rows = point.factors[0] * point.weights
    if fit.variances:
        table = samples.measure(basis, _coordinates_and_error, rows)
        coordinates = samples.present(table[:, :-1] * tensor.scale)
        return Summary(coordinates, fit.variances, max(float(table[:, -1].sum()), 0))

    if point.product:  # the last pass of the fit was this projection
        scaled = point.product.contract_others(0, {})
    else:
        scaled = np.asarray(samples.project(basis), dtype=np.float64) / tensor.scale
    residual = tensor.squared_norm - squared_norm(scaled)
    squared_error = tensor.squared_norm - point.objective
    # A difference of squared norms is free, but all rounding when the fit is close.
    if residual < float(np.finfo(samples.dtype).eps) ** 0.4 * tensor.squared_norm:
        residual = float(samples.measure(basis, _error).sum())
        squared_error = residual + squared_norm(scaled - rows)
    left_over = n_samples * (basis.n_features - rank)
    noise = residual / left_over if left_over else 0.0
    variances = Variances.of(
        column_dots(scaled, scaled) / n_samples, noise, basis.n_features
    )
    coordinates = samples.present(scaled * tensor.scale)
    return Summary(coordinates, variances, max(squared_error, 0.0))


def _error(fit: SampleFit) -> Array:
    return fit.error()


def _coordinates_and_error(fit: SampleFit, rows: Array) -> Array:
    """Append the squared error of K times `rows`, on the observed entries."""
    Z, posterior = fit.coordinates, fit.posterior
    if posterior:
        away = posterior.latent - rows
        slope = (
            2 * (Z - posterior.latent) + (posterior.overlap @ away[:, :, None])[:, :, 0]
        )
    else:
        away = slope = Z - rows
    return np.column_stack([Z, fit.error() + np.vecdot(away, slope)])
