"""The errors and variances of a fit, and the projection of its training samples."""

from dataclasses import dataclass
from math import sqrt

import numpy as np

from .._algebra.contractions import column_dots, squared_norm
from .._algebra.types import Array
from .._checks.weights import Weights, or_ones
from .._data.protocol import Basis, SampleFit, Samples
from .gaussian import Variances
from .restarts import Fit


@dataclass(frozen=True)
class Summary:
    """What the estimator reports besides the factors."""

    basis: Basis
    total_variance: float  # in the units of the basis
    error: float  # the Frobenius norm of the CP model's, in the data's own units
    coordinates: Array | None = None  # of the samples, scaled; if they are known


def summarise(samples: Samples, fit: Fit, factors: list[Array]) -> Summary:
    """Measure the training samples against the feature factors that will be stored."""
    weights = or_ones(samples.weights, samples.shape[0])
    measure = _with_gaps if fit.variances else _complete
    variances, squared_error, coordinates = measure(samples, weights, fit, factors)
    error = sqrt(max(squared_error, 0)) * sqrt(weights.unit) * fit.tensor.scale
    return Summary(
        variances.about(factors, fit.tensor), variances.total, error, coordinates
    )


def _complete(
    samples: Samples, weights: Weights, fit: Fit, factors: list[Array]
) -> tuple[Variances, float, Array | None]:
    tensor, point, rank = fit.tensor, fit.run.point, len(fit.run.point.weights)
    # Complete samples are projected alike, whatever the variances.
    basis = Variances(np.ones(rank), 1, 1).about(factors, tensor)
    if point.product or samples.weights:  # the fit's last pass may be this projection
        U = dict(enumerate(point.factors))
        Z = (point.product or tensor.product(0, U)).contract_others(0, U)
    else:
        Z = np.asarray(samples.project(basis), dtype=np.float64) / tensor.scale
    residual = tensor.squared_norm - squared_norm(Z)
    squared_error = tensor.squared_norm - point.objective
    # A difference of squared norms is free, but all rounding when the fit is close.
    if residual < float(np.finfo(samples.dtype).eps) ** 0.4 * tensor.squared_norm:
        residual = float(weights.total(samples.measure(basis, _error)))
        squared_error = residual + squared_norm(Z - point.factors[0] * point.weights)
    mass = weights.copies.sum()
    left_over = mass * (basis.n_features - rank)
    noise = float(residual / left_over) if left_over else 0.0
    variances = Variances.of(column_dots(Z, Z) / mass, noise, basis.n_features)
    return variances, squared_error, None if samples.weights else Z


def _with_gaps(
    samples: Samples, weights: Weights, fit: Fit, factors: list[Array]
) -> tuple[Variances, float, Array | None]:
    assert fit.variances
    point, roots = fit.run.point, np.sqrt(weights.copies)[:, None]
    rows = point.factors[0] * point.weights / np.where(roots, roots, 1)
    basis = fit.variances.about(factors, fit.tensor)
    table = samples.measure(basis, _coordinates_and_error, rows)
    return fit.variances, float(weights.total(table[:, -1])), table[:, :-1]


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
