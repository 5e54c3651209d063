"""The projection of the training samples, and the errors and variances from it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._algebra.contractions import squared_norm
from .._algebra.types import Array
from .._data.protocol import Basis, SampleFit, Samples, Tensor
from .gaussian import Variances
from .sweeps import Point


@dataclass(frozen=True)
class Summary:
    """What the estimator reports besides the factors."""

    coordinates: Any  # as `transform` returns them
    variances: Variances  # scaled, as the tensor is
    squared_error: float  # of the CP model; scaled


def summarise(
    samples: Samples, tensor: Tensor, point: Point, feature_factors: list[Array]
) -> Summary:
    """Project the training samples onto the fitted components."""
    basis = Basis(feature_factors, tensor.mean, tensor.small_mean, tensor.scale)
    if point.product:  # the last pass of the fit was this projection
        scaled = point.product.contract_others(0, {})
    else:
        scaled = np.asarray(samples.project(basis), dtype=np.float64) / tensor.scale
    coordinates = samples.present(scaled * tensor.scale)
    residual = tensor.squared_norm - squared_norm(scaled)
    squared_error = tensor.squared_norm - point.objective
    n_observed = np.full(samples.shape[0], float(basis.n_features))

    # A difference of squared norms is free, but all rounding when the fit is close.
    close = residual < float(np.finfo(tensor.dtype).eps) ** 0.4 * tensor.squared_norm
    if close or not tensor.complete:
        residuals, n_observed = samples.measure(basis, _residual_and_count).T
        residual = float(residuals.sum())
    if close and tensor.complete:
        squared_error = residual + squared_norm(
            scaled - point.factors[0] * point.weights
        )
    variances = Variances.estimate(scaled, residual, n_observed, basis.n_features)
    return Summary(coordinates, variances, max(squared_error, 0.0))


def _residual_and_count(fit: SampleFit) -> Array:
    return np.column_stack([fit.residual, fit.n_observed])
