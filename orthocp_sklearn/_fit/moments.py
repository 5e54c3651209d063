"""What a stream keeps of its samples: running means, sums of squares and a sketch.

The sketch is a few pseudo-samples, in the data's own units, with nearly the second
moments of all the samples so far about the running means of their features.
"""

from dataclasses import dataclass, replace
from math import sqrt

import numpy as np
from scipy import linalg

from .._algebra import Array
from .._algebra.contractions import khatri_rao, squared_norm
from .._checks.limits import require_memory
from .._checks.weights import or_ones
from .._data import as_tensor
from .._data.precision import DOUBLE, safe_scale
from .._data.protocol import Samples, Survey
from .._solver.sketch import importance_of, n_picked, sketch_of, strongest
from .filling import chance_variance, largest_left_out, with_neighbours
from .gaps import Filling
from .model import Model, floored, n_parameters, prior_of
from .run import Fit

_ROWS_PER_COMPONENT = 3  # with fewer, sorted batches of images lose over 0.1% of G


@dataclass(frozen=True)
class Stream:
    """All that is kept between batches."""

    model: Model
    sketch: Array


def stream_of(model: Model, coordinates: Array) -> Stream:
    """Stand in for the samples of a fit, of which only the projections are left."""
    require_room(model.rank, model.n_features)
    Z = coordinates.astype(np.float64) / model.scale / sqrt(model.n_samples)
    mean = (
        0 * Z[0] if model.center else model.project(model.feature_means() / model.scale)
    )
    values, vectors = np.linalg.eigh(Z.T @ Z - np.outer(mean, mean))
    root = (vectors * np.sqrt(np.maximum(values, 0))).T * model.scale
    sketch = sqrt(model.n_samples) * root @ khatri_rao(model.factors, np.float64)
    return Stream(model, sketch.reshape(-1, *model.sample_shape))


def with_batch(
    past: Stream, samples: Samples, survey: Survey, filler: Model
) -> tuple[Model, Array]:
    """Return a centred model of the new sums, and the sketch with the batch in it.

    `filler` fills the gaps of the batch, about the new running means. The model
    that is returned still has the old components. Its `explained` is zero, so that
    `residual` is all that there is to explain.
    """
    weights = or_ones(samples.weights, samples.shape[0])
    n_old, n_new = past.model.n_samples, weights.copies.sum() * weights.unit
    n_samples, old = n_old + n_new, _centred(past.model)
    before = n_old / n_samples * old.observed
    added = survey.counts * weights.unit / n_samples
    known = np.asarray(before + added) > 0
    sums = survey.sums * (weights.unit / n_samples * survey.scale)
    mean = old.mean + (sums - added * old.mean) / np.where(known, before + added, 1)
    mean = with_neighbours(mean, known, old.sample_shape)
    shift = np.sqrt(before) * (old.mean - mean)

    peak = max(sqrt(old.residual) * old.scale, linalg.norm(mean))
    peak = max(peak, sqrt(survey.squared_norm / weights.copies.sum()) * survey.scale)
    old = _rescaled(replace(old, mean=mean), safe_scale(peak, DOUBLE))
    if survey.n_gaps.any():
        filler = replace(filler, mean=mean, center=True, prior_mean=old.prior_mean)
        filler = _rescaled(filler, old.scale)
        filling = Filling.of(samples, filler)
        batch = samples.filled(filler, filling.latent)
        total = float(weights.total(filling.squared_norms))
        explained = (filling.coordinates**2).sum(axis=1)
        to_explain = float(weights.total(explained + filling.errors))
    else:
        batch = samples.filled(old, None)
        total = to_explain = batch.squared_norm

    def averaged(earlier: float, of_batch: float) -> float:
        moved = squared_norm(shift / old.scale)
        return (n_old * earlier + weights.unit * of_batch) / n_samples + moved

    model = replace(
        old,
        n_samples=n_samples,
        observed=before + added,
        total_variance=averaged(old.total_variance, total),
        residual=averaged(old.residual, to_explain),
        left_out=old.left_out * n_old / n_samples,
    )
    n_rows = _ROWS_PER_COMPONENT * old.rank
    importance = importance_of(weights.copies, survey.sample_norms)
    count = 2 * n_rows  # with rows to spare, since it is trimmed below
    if n_picked(batch.shape[0], count) == batch.shape[0]:
        rows = batch.whole(DOUBLE)
    else:
        rows = sketch_of(batch, old.rank, count, importance, single=False).samples
    rows = rows * (old.scale * sqrt(weights.unit))
    shift_row = sqrt(n_samples) * shift.reshape(1, *old.sample_shape)
    return model, _trimmed(np.concatenate([past.sketch, rows, shift_row]), n_rows)


def _centred(model: Model) -> Model:
    """Express a model's sums about the feature means, with nothing yet explained."""
    means, total = model.feature_means(), model.total_variance
    to_explain = float(model.explained.sum()) + model.residual
    if not model.center:
        in_total, in_rest = _squares_of_means(model, means)
        total, to_explain = max(total - in_total, 0), max(to_explain - in_rest, 0)
    return replace(
        model,
        mean=means,
        center=True,
        total_variance=total,
        explained=0 * model.explained,
        residual=to_explain,
        prior_mean=0 * model.prior_mean,
    )


def _squares_of_means(model: Model, means: Array) -> tuple[float, float]:
    """Return what the means add to the total, and to explained plus residual."""
    means = means / model.scale
    coordinates = model.project(means)
    left = means - model.expand(coordinates)
    in_rest = squared_norm(coordinates) + np.sum(model.observed * left**2)
    return float(np.sum(model.observed * means**2)), float(in_rest)


def _rescaled(model: Model, scale: float) -> Model:
    if scale == model.scale:
        return model
    names = "total_variance", "residual", "variances", "left_out", "chance"
    values = {n: (np.sqrt(getattr(model, n)) * model.scale / scale) ** 2 for n in names}
    return replace(model, scale=scale, **values)


def refitted(
    model: Model, sketch: Array, fit: Fit, center: bool, n_copies: float
) -> Model:
    """Give the result of `with_batch` the components fitted to its sketch.

    `n_copies` is the number of samples that the weights so far are worth.
    """
    point, unit = fit.run.point, model.scale * sqrt(model.n_samples)
    scaled = sketch / unit
    rows, Z = (
        scaled.reshape(len(sketch), -1),
        as_tensor(scaled).project(point.factors[1:]),
    )
    prior, observed = prior_of(Z, model.sample_shape), float(np.mean(model.observed))
    residual = max(model.residual - squared_norm(Z), 0)
    n_means = np.count_nonzero(np.broadcast_to(model.observed, model.n_features))
    model = replace(
        model,
        factors=point.factors[1:],
        center=center,
        **prior,
        left_out=min(max(largest_left_out(rows @ rows.T, Z), model.left_out), residual),
        chance=chance_variance(
            prior["variances"],
            residual,
            observed * model.n_features - n_means / n_copies,
            n_parameters(model.sample_shape, n_copies),
        ),
    )
    explained, total = (
        (point.weights * fit.tensor.scale / unit) ** 2,
        model.total_variance,
    )
    if not center:
        in_total, in_rest = _squares_of_means(model, model.feature_means())
        total += in_total
        residual = max(model.residual + in_rest - explained.sum(), 0)
    left_over = observed * (model.n_features - model.rank)
    return replace(
        model,
        total_variance=total,
        explained=explained,
        residual=residual,
        noise=floored(
            residual / left_over if left_over else 0, total, model.n_features
        ),
    )


def _trimmed(sketch: Array, count: int) -> Array:
    """Keep only the strongest directions of a sketch."""
    if len(sketch) <= count:
        return sketch
    scale = safe_scale(linalg.norm(sketch.ravel(), check_finite=False), DOUBLE)
    trimmed = strongest(sketch if scale == 1 else sketch / scale, count)[0]
    return trimmed if scale == 1 else trimmed * scale


def require_room(rank: int, n_features: int) -> None:
    require_memory(
        128 * _ROWS_PER_COMPONENT * rank * n_features,
        f"partial_fit's dense sketch of samples with {n_features:,} features",
        "Lower the rank, or use fit, which keeps no sketch.",
    )
