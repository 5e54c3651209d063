"""The rule for imputing: trust a component as far as it stands above what is left out.

A missing value gets its feature's mean plus K s. Here s is the ridge regression of the
sample's observed entries on the components, and the penalty on component r is

    (left_out * pattern + chance) / variances[r].

On exact data the penalty vanishes. With no signal, the imputed values stay at the
means.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import norm
from scipy.optimize import brentq

from .._core.aliases import Array, Shape
from .._data.protocol import Observed, Samples, weights_of
from .model import Model

_LEAST_PENALTY = 1e-13  # any less is lost in the rounding of an overlap


def transform(samples: Samples, model: Model) -> Any:
    """Return the projection of each sample, with its missing values imputed."""
    return samples.project(model, partial(_scores, model, mean_offset(model)))


def _scores(model: Model, offset: Array, observed: Observed) -> Array:
    return regress(model, observed)[1] + offset


def mean_scores(model: Model) -> Array:
    """Return the mean of the training samples' scores, in units of the scale."""
    return (
        np.zeros(model.rank) if model.center else mean_offset(model) + model.prior_mean
    )


def mean_offset(model: Model) -> Array:
    """Return the scores of the model's mean: zero, unless it is not centred."""
    if model.center or model.mean is None:
        return np.zeros(model.rank)
    return model.project(model.mean / model.scale)


def regress(model: Model, observed: Observed) -> tuple[Array, Array]:
    """Return s for each sample, and its scores about the mean once imputed."""
    products, overlaps, prior = observed.products, observed.overlaps, model.prior_mean
    left_out = model.left_out / np.mean(model.observed)  # had all been observed
    penalties = left_out * _pattern(model, observed) + model.chance
    axes = model.axes
    root, system = ridge_system(
        axes.T @ overlaps @ axes, model.variances, penalties[:, None]
    )
    right = root * ((products - overlaps @ prior) @ axes)
    if observed.complete:  # Complete samples all have the same system.
        return prior + root * np.linalg.solve(system[0], right.T).T @ axes.T, products
    latent = prior + root * np.linalg.solve(system, right[..., None])[..., 0] @ axes.T
    return latent, products + ((model.gram() - overlaps) @ latent[..., None])[..., 0]


def ridge_system(
    overlaps: Array, variances: Array, penalty: Any
) -> tuple[Array, Array]:
    """Return d and d (overlaps + diag(penalty / variances)) d, for a diagonal d.

    In this scaling a variance may be zero, and a complete sample gets the identity.
    """
    total = variances + penalty
    fraction = np.divide(penalty, total, out=np.ones_like(total), where=total > 0)
    fraction = np.maximum(fraction, _LEAST_PENALTY)
    root = np.sqrt(1 - fraction)
    scaled = root[..., :, None] * overlaps * root[..., None, :]
    return root, scaled + fraction[..., None] * np.eye(len(variances))


def _pattern(model: Model, observed: Observed) -> Array:
    """Return 1 if missing values follow a pattern, and nearly 0 if scattered.

    Only a pattern lets left-out structure pass for a component. This is the largest
    correlation ratio of a sample's missing values with the slices along one axis, or of
    the training samples' missing values with the features. In a matrix each feature is
    a slice, so there it is always 1.
    """
    if observed.complete:
        return np.ones(1)
    n_features = float(model.n_features)
    fraction = observed.n_missing / n_features
    squares = [
        observed.squared_slice_counts(mode) * length / n_features**2
        for mode, length in enumerate(model.sample_shape, 1)
    ]
    return np.maximum(
        _correlation_ratio(np.max(squares, axis=0) - fraction**2, fraction),
        _correlation_ratio(np.var(model.observed), np.mean(model.observed)),
    )


def _correlation_ratio(between: Any, fraction: Any) -> Array:
    """Compare the variance between groups with that of flags, `share` of them set."""
    total = fraction * (1 - fraction)
    return np.sqrt(np.clip(between / np.where(total, total, 1), 0, 1))


def chance_variance(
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

    if not (most := 2 * (residual + variances.sum()) * n_parameters / n_free):
        return 0.0
    bounds = np.log(most) + 2 * np.log(np.finfo(np.float64).eps), np.log(most)
    return float(np.exp(brentq(excess, *bounds))) if excess(bounds[0]) < 0 else 0.0


def largest_left_out(gram: Array, scores: Array) -> float:
    """Return the largest squared singular value of what components leave of some rows.

    The arguments are the Gram matrix of the rows, and their scores.
    """
    return float(np.linalg.eigvalsh(gram - scores @ scores.T).max(initial=0))


def with_neighbours(means: Array, known: Array, sample_shape: Shape) -> Array:
    """Give each feature whose mean is not known the level of its neighbours.

    If neighbours say less of the known means than their overall level does, as in most
    tables, it gets that level.
    """
    if np.all(known):
        return means
    known = known.reshape(sample_shape)
    levels = np.where(known, means.reshape(sample_shape), 0)
    around, reached = _neighbours(levels, known)
    overall, tested = levels[known].mean(), known & reached
    if not norm((levels - around)[tested]) < norm(levels[tested] - overall):
        return np.where(known, levels, overall).ravel()
    while not known.all():
        levels, known = np.where(known, levels, around), known | reached
        around, reached = _neighbours(levels, known)
    return levels.ravel()


def _neighbours(levels: Array, known: Array) -> tuple[Array, Array]:
    """Return the mean level of each feature's known neighbours, and whether it has any.

    Those along long axes count for more, since a short axis tends to hold channels
    rather than places.
    """
    total, weight = np.zeros((2, *levels.shape))
    for axis, length in enumerate(levels.shape):
        before = (slice(None),) * axis
        low, high = (*before, slice(None, -1)), (*before, slice(1, None))
        for here, there in (low, high), (high, low):
            total[here] += length * levels[there]
            weight[here] += length * known[there]
    return total / np.maximum(weight, 1), weight > 0


@dataclass(frozen=True)
class Imputation:
    """Samples against a model, a row for each. See `regress`."""

    model: Model
    latent: Array
    scores: Array  # about the model's mean
    errors: Array  # of the projection, squared and over the observed entries
    squared_norms: Array

    @classmethod
    def of(cls, samples: Samples, model: Model) -> "Imputation":
        """Make one pass. The rows of samples that have no weight are zero."""
        table, rank = samples.measure(model, partial(_row, model)), model.rank
        table[weights_of(samples).copies == 0] = 0
        return cls(
            model, table[:, :rank], table[:, rank:-2], table[:, -2], table[:, -1]
        )


def _row(model: Model, observed: Observed) -> Array:
    latent, Z = regress(model, observed)
    # K'K is the identity, unless axis 0 alone is orthonormal.
    errors = observed.errors(Z @ np.linalg.pinv(model.gram(), hermitian=True))
    return np.column_stack([latent, Z, errors, observed.squared_norms])
