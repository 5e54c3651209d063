"""A model's moments, from its training scores. Every fit estimates them here."""

from collections.abc import Sequence
from dataclasses import replace
from math import prod

import numpy as np
from scipy.optimize import brentq

from .._core.aliases import Array
from .._core.linalg import column_dots, is_matrix
from .._core.validation import Weights
from .._data.protocol import Basis, Tensor
from .model import Model

# The least noise, as a fraction of the mean squared entry. Without it, noise-free data
# would have an infinite score.
_NOISE_FLOOR = 1e-12
# In the variance that imputing trusts, the largest score counts as at most so many
# times the next. Ordinary scores seldom differ so much, and an outlier's does.
_LARGEST_OVER_NEXT = 3


def estimate(
    basis: Basis,
    centred: Array,
    *,
    explained: Array,
    residual: float,
    total_weight: float,
    n_copies: float,
    observed: Array | float,
    prior_mean: Array,
    left_out: float | None = None,
    copies: Array | None = None,
) -> Model:
    """Return the model of some scores, whose covariance is `centred.T @ centred`.

    `n_copies` is the number of samples that the weights are worth. `copies` has that of
    each row, unless the rows are pseudo-samples. The rest are fields of `Model`.
    `left_out` is None if the components have not seen imputed values. The weakest of
    them then stands in for it, since it would take more passes to find.
    """
    covariance = centred.T @ centred
    variances = np.diag(covariance).copy()
    rotation = np.eye(basis.rank)
    # To impute, a tensor's components count as independent. A matrix's only span a
    # subspace, so there the principal axes of the scores take their place.
    if is_matrix((2, *basis.sample_shape)):
        variances, rotation = np.linalg.eigh(covariance)
    variances = np.maximum(variances, 0)
    prior_variances = variances
    if copies is not None:
        prior_variances = _winsorised(centred @ rotation, copies)
    per_component = n_parameters(basis.sample_shape, n_copies)
    noise = _per_dimension_left(residual, basis)
    if left_out is None:
        left_out = float(variances.min())
        chance = noise * per_component
    else:
        known = np.broadcast_to(observed, basis.n_features)
        n_means = 0 if basis.mean is None else np.count_nonzero(known)
        n_free = np.mean(observed) * basis.n_features - n_means / n_copies
        chance = _chance_variance(variances, residual, n_free, per_component)
    if np.any(observed < 1 - _NOISE_FLOOR):
        # With missing values, the fit uses up more of the entries.
        noise = chance / per_component
    return Model(
        **basis.as_keywords(),
        total_weight=total_weight,
        observed=observed,
        explained=explained,
        residual=residual,
        noise=_above_floor(noise, basis),
        prior_mean=prior_mean,
        prior_variances=prior_variances,
        variances=variances,
        rotation=rotation,
        left_out=min(left_out, residual),
        chance=chance,
        correlations=correlations_of(covariance),
    )


def about_origin(
    model: Model, total: float, explained: Array, residual: float
) -> Model:
    """Replace the moments that describe the fit, and keep those that imputing uses.

    Without centring, what the components leave of the means counts as noise too.
    """
    misfit = max(residual - model.residual, 0) / float(np.mean(model.observed))
    noise = model.noise + _per_dimension_left(misfit, model)
    model = replace(model, total_variance=total, explained=explained, residual=residual)
    return replace(model, noise=_above_floor(noise, model))


def complete_model(
    tensor: Tensor, weights: Weights, factors: Sequence[Array], Z: Array, error: float
) -> Model:
    """Describe a complete tensor from its scores Z and their squared error."""
    n = float(weights.copies.sum())
    roots = np.sqrt(weights.copies)
    explained = column_dots(Z, Z) / n
    residual = max(error, 0) / n
    center = tensor.mean is not None
    total = float(explained.sum()) + residual
    prior_mean = np.zeros(Z.shape[1]) if center else roots @ Z / n
    return estimate(
        Basis(factors, tensor.mean, center, tensor.scale, total),
        (Z - np.outer(roots, prior_mean)) / np.sqrt(n),
        explained=explained,
        residual=residual,
        total_weight=n * weights.unit,
        n_copies=n,
        observed=1.0,
        prior_mean=prior_mean,
        copies=weights.copies,
    )


def n_parameters(sample_shape: Sequence[int], n_copies: float) -> float:
    """Return how many free numbers one component has, per sample."""
    return 1 + sum(length - 1 for length in sample_shape) / n_copies


def correlations_of(covariance: Array) -> Array:
    """Return the correlation matrix. What never varies is correlated with nothing."""
    deviations = np.sqrt(np.maximum(np.diag(covariance), 0))
    deviations[deviations == 0] = np.inf
    correlations = covariance / deviations / deviations[:, None]
    np.fill_diagonal(correlations, 1)
    return correlations


def largest_left_out(gram: Array, scores: Array) -> float:
    """Return the largest squared singular value of what components leave of some rows.

    The arguments are the Gram matrix of the rows, and their scores.
    """
    return float(np.linalg.eigvalsh(gram - scores @ scores.T).max(initial=0))


def _per_dimension_left(squares: float, basis: Basis) -> float:
    n_left = prod(basis.sample_shape) - basis.rank
    return squares / n_left if n_left > 0 else 0.0


def _above_floor(noise: float, basis: Basis) -> float:
    mean_squared_entry = basis.total_variance / basis.n_features or 1.0
    return max(float(noise), _NOISE_FLOOR * mean_squared_entry)


def _winsorised(centred: Array, copies: Array) -> Array:
    """Return each column's sum of squares, with no one sample far above the rest."""
    squares = centred**2
    columns = np.arange(centred.shape[1])
    each = squares / np.where(copies > 0, copies, 1)[:, None]
    top = each.argmax(axis=0)
    largest = each[top, columns]
    each[top, columns] = 0
    # With two copies or more, a sample is its own next largest.
    most = np.where(copies[top] < 2, _LARGEST_OVER_NEXT**2 * each.max(axis=0), np.inf)
    squares[top, columns] = copies[top] * np.minimum(largest, most)
    return squares.sum(axis=0)


def _chance_variance(
    variances: Array, residual: float, n_free: float, n_parameters: float
) -> float:
    """Return the variance that a component with `n_parameters` can find in noise.

    `residual` is what the components leave of a sample. The counts are per sample too,
    and `n_free` is that of the observed entries less that of the feature means. Each
    component uses up more of them as far as it stands above chance, and the noise
    variance is the residual over those that are left.
    """
    if n_free <= 0:
        return float(variances.sum())

    def excess(log_chance: float) -> float:
        chance = np.exp(log_chance)
        used = np.sum(variances / (variances + chance)) + residual / chance
        return n_free / n_parameters - used

    most = 2 * (residual + variances.sum()) * n_parameters / n_free
    if not most:
        return 0.0
    high = np.log(most)
    low = high + 2 * np.log(np.finfo(np.float64).eps)
    return float(np.exp(brentq(excess, low, high))) if excess(low) < 0 else 0.0
