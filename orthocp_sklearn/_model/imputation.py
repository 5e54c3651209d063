"""The rule for imputing: trust a component as far as it stands above what is left out.

A missing value gets its feature's mean plus K s. Here s is the ridge regression of the
sample's observed entries on the components, and the penalty on component r is

    (pattern * left_out / mean(observed) + chance) / prior_variances[r].

On exact data the penalty vanishes. With no signal, the imputed values stay at the
means.
"""

from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any

import numpy as np
from scipy.linalg import norm

from .._core.aliases import Array, Shape
from .._data.protocol import Observed, Samples, weights_of
from .model import Model

# Any smaller penalty is lost in the rounding of an overlap.
_LEAST_PENALTY = 1e-13


def transform(samples: Samples, model: Model, single: bool = False) -> Any:
    """Return the projection of each sample, with its missing values imputed.

    With `single`, the products with 8-bit samples are made in float32.
    """
    return samples.project(model, partial(_scores, model, mean_offset(model)), single)


def _scores(model: Model, offset: Array, observed: Observed) -> Array:
    return _imputed_scores(model, observed, _latent(model, observed)) + offset


def mean_scores(model: Model) -> Array:
    """Return the mean of the training samples' scores, in units of the scale."""
    if model.center:
        return np.zeros(model.rank)
    return mean_offset(model) + model.prior_mean


def mean_offset(model: Model) -> Array:
    """Return the scores of the model's mean: zero, unless it is not centred."""
    if model.center or model.mean is None:
        return np.zeros(model.rank)
    return model.project(model.mean / model.scale)


def _imputed_scores(model: Model, observed: Observed, latent: Array) -> Array:
    """Return each sample's scores about the mean, with K times `latent` imputed."""
    if observed.complete:
        return observed.products
    in_missing = (model.gram() - observed.overlaps) @ latent[..., None]
    return observed.products + in_missing[..., 0]


def _latent(model: Model, observed: Observed) -> Array:
    """Return each sample's s, by a ridge regression after the model's `rotation`."""
    if observed.complete:
        # Nothing is imputed, so any s will do.
        return np.zeros_like(observed.products)
    overlaps = observed.overlaps
    rotation = model.rotation
    left_out_if_complete = model.left_out / np.mean(model.observed)
    penalties = left_out_if_complete * _pattern(model, observed) + model.chance
    rotated = rotation.T @ overlaps @ rotation
    root, system = ridge_system(rotated, model.prior_variances, penalties[:, None])
    evidence = observed.products - overlaps @ model.prior_mean
    right = root * (evidence @ rotation)
    solution = root * np.linalg.solve(system, right[..., None])[..., 0]
    return model.prior_mean + solution @ rotation.T


def ridge_system(
    overlaps: Array, variances: Array, penalty: Any
) -> tuple[Array, Array]:
    """Return `root` and `system`, which scale A = overlaps + diag(penalty / variances).

    With D = diag(root), the system is D A D, so the inverse of A is D inv(system) D.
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
    by_slice = squared_slice_ratios(model.sample_shape, observed).max(axis=0)
    by_feature = squared_ratio(np.var(model.observed), np.mean(model.observed))
    return np.sqrt(np.maximum(by_slice, by_feature))


def squared_slice_ratios(sample_shape: Shape, observed: Observed) -> Array:
    """Return how far each axis's slices explain which values a sample lacks.

    These are squared correlation ratios, with a row for each axis.
    """
    if observed.complete:
        return np.zeros((len(sample_shape), len(observed.products)))
    n_features = float(prod(sample_shape))
    fraction = observed.n_missing / n_features
    squares = [
        (observed.slice_counts(mode) ** 2).sum(axis=1) * length / n_features**2
        for mode, length in enumerate(sample_shape, 1)
    ]
    return squared_ratio(np.array(squares) - fraction**2, fraction)


def squared_ratio(between: Any, fraction: Any) -> Array:
    """Divide the variance between groups by that of flags, `fraction` of them set."""
    total = fraction * (1 - fraction)
    return np.clip(between / np.where(total, total, 1), 0, 1)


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
    overall = levels[known].mean()
    tested = known & reached
    neighbours_help = norm((levels - around)[tested]) < norm(levels[tested] - overall)
    if not neighbours_help:
        return np.where(known, levels, overall).ravel()
    while not known.all():
        levels = np.where(known, levels, around)
        known = known | reached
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
    """Samples against a model, a row for each."""

    # The scores about the model's mean, as `transform` gives them.
    scores: Array
    # The s of the rule.
    latent: Array
    # The squared errors of the projection, over the observed entries.
    errors: Array
    squared_norms: Array

    @classmethod
    def of(cls, samples: Samples, model: Model) -> "Imputation":
        """Make one pass. The rows of samples that have no weight are zero."""
        table = samples.measure(model, partial(_row, model))
        table[weights_of(samples).copies == 0] = 0
        scores, latent = np.hsplit(table[:, :-2], 2)
        return cls(scores, latent, *table[:, -2:].T)


def _row(model: Model, observed: Observed) -> Array:
    latent = _latent(model, observed)
    Z = _imputed_scores(model, observed, latent)
    errors = observed.errors(model.coefficients(Z))
    return np.column_stack([Z, latent, errors, observed.squared_norms])
