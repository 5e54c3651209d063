"""One step of `partial_fit`: add a batch to a small sketch, and fit the sketch.

A stream's sketch is in the data's own units. It has nearly the second moments of all
the samples so far, about the running means of their features.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import frexp, hypot, prod, sqrt
from typing import Any

import numpy as np
from scipy import linalg

from .._core.aliases import Array
from .._core.constraints import Constraints, unit_columns
from .._core.limits import DOUBLE, require_memory, safe_scale
from .._core.linalg import khatri_rao, safe_divide, squared_norm
from .._core.validation import Weights
from .._data import as_tensor, open_samples
from .._data.inputs import recognise
from .._data.protocol import Basis, Samples, Summary, weights_of
from .._model.imputation import (
    Imputation,
    transform,
    with_neighbours,
)
from .._model.model import Model
from .._model.moments import about_origin, complete_model, estimate, largest_left_out
from .fit import Fit, decompose
from .incomplete import require_observed, without_empty
from .options import Options
from .plan import LARGE
from .sketch import sketch_of, strongest_rows
from .stopping import COARSE_TOL, STREAM_TOL

# With fewer rows for each component, sorted batches of images lose over 0.1% of G.
_KEPT_PER_COMPONENT = 3


@dataclass(frozen=True)
class Stream:
    """All that is kept between batches."""

    model: Model
    sketch: Array


@dataclass(frozen=True)
class _Moments:
    """Running means, and mean squares about them in units of the scale. See `Model`."""

    total_weight: float
    observed: Array | float
    means: Array
    scale: float
    total_variance: float
    # The sum of `explained` and `residual`.
    to_explain: float
    left_out: float


def advance(
    past: Stream | None,
    samples: Samples,
    constraints: Constraints,
    center: bool,
    options: Options,
) -> tuple[Stream, Fit] | None:
    """Return the stream after a batch, and the fit of its sketch. `past` is unchanged.

    Return None if the batch has no entries to add.
    """
    _require_room(constraints.rank, prod(samples.shape[1:]))
    summary = samples.summarize(constraints, True)
    # Only a first batch must have something to fit.
    leave_out_empty = without_empty if past else require_observed
    kept = leave_out_empty(samples, summary)
    if kept is None:
        return None
    samples, summary = kept
    resuming = past is not None
    past = past or _empty(samples, constraints.rank)
    weights = weights_of(samples)
    imputer = past.model
    batch_weight = weights.copies.sum() * weights.unit
    if summary.n_missing.any() and batch_weight > imputer.total_weight:
        # The batch outweighs all earlier ones, so its own fit imputes it best.
        own = decompose(samples, constraints, center, options)
        imputer = own.observed_fit.model if own.observed_fit else imputer
        constraints = own.constraints
    moments, sketch = _with_batch(past, samples, summary, imputer, center)

    rows = sketch
    if not center:
        mean_row = sqrt(moments.total_weight) * moments.means
        rows = np.concatenate([sketch, mean_row.reshape(1, *samples.shape[1:])])
    # The early factors come from few samples, so at each doubling they get a rival.
    doubled = frexp(moments.total_weight)[1] > frexp(past.model.total_weight)[1]
    if resuming:
        init = _resumed(rows, past.model.factors, doubled, constraints, options)
        large = moments.total_weight / weights.unit * len(moments.means) > LARGE
        tol = COARSE_TOL if large else STREAM_TOL
        options = replace(
            options,
            init=init,
            n_init=1,
            tol=tol if options.tol is None else options.tol,
        )
    elif not isinstance(options.init, str):
        if constraints.choices:
            # The given factors are to be fitted to the choice.
            constraints = _start_alone(rows, constraints, options).constraints
        init = _resumed(rows, options.init[1:], False, constraints, options)
        options = replace(options, init=init)
    fit = decompose(open_samples(recognise(rows)), constraints, False, options)

    model = _model_of(moments, sketch, fit, center, moments.total_weight / weights.unit)
    return Stream(model, sketch), replace(fit, samples=samples)


def batch_factor(model: Model, fit: Fit) -> Array:
    """Return a batch's rows of the sample factor of the whole stream."""
    weights = weights_of(fit.samples)
    roots = np.sqrt(weights.copies * weights.unit)[:, None]
    Z = np.where(roots, np.asarray(transform(fit.samples, model)), 0) * roots
    lengths = fit.run.point.weights * fit.tensor.scale
    return np.divide(Z, lengths, out=np.zeros_like(Z), where=lengths > 0)


def _empty(samples: Samples, rank: int) -> Stream:
    """Return a stream of no samples. Any model will do, since it gets no weight."""
    shape = samples.shape[1:]
    Z = np.zeros((1, rank))
    factors = [np.zeros((length, rank)) for length in shape]
    zeros = as_tensor(np.zeros((1, *shape)))
    model = complete_model(zeros, Weights(np.ones(1), 1.0), factors, Z, 0)
    return Stream(replace(model, total_weight=0), np.empty((0, *shape)))


def _resumed(
    rows: Array,
    factors: Sequence[Array],
    rival: bool,
    constraints: Constraints,
    options: Options,
) -> list[Array]:
    """Start from the factors; or with `rival`, from Algorithm 1 if it is higher."""
    U = [constraints.nearest(j, U.astype(np.float64)) for j, U in enumerate(factors, 1)]
    Z = as_tensor(rows).project(U)
    length = linalg.norm(Z.ravel())
    if rival:
        fit = _start_alone(rows, constraints, options)
        if hypot(*fit.run.point.weights) * fit.tensor.scale > length:
            return fit.run.point.factors
    return [unit_columns(Z / (length or 1)), *U]


def _start_alone(rows: Array, constraints: Constraints, options: Options) -> Fit:
    start = replace(options, init="svd", n_init=1, max_iter=0, verbose=False)
    return decompose(open_samples(recognise(rows)), constraints, False, start)


def stream_of(model: Model, scores: Array) -> Stream:
    """Stand in for the samples of a fit, of which only the projections are left."""
    _require_room(model.rank, model.n_features)
    Z = scores.astype(np.float64) / model.scale / sqrt(model.total_weight)
    mean = np.zeros(model.rank)
    if not model.center:
        mean = model.project(model.feature_means() / model.scale)
    values, vectors = np.linalg.eigh(Z.T @ Z - np.outer(mean, mean))
    root = (vectors * np.sqrt(np.maximum(values, 0))).T * model.scale
    sketch = sqrt(model.total_weight) * root @ khatri_rao(model.factors, np.float64)
    return Stream(model, sketch.reshape(-1, *model.sample_shape))


def _with_batch(
    past: Stream, samples: Samples, summary: Summary, imputer: Model, center: bool
) -> tuple[_Moments, Array]:
    """Return the moments and the sketch, with the batch in them.

    `imputer` imputes the missing values of the batch, about the new running means.
    """
    weights = weights_of(samples)
    old = past.model
    shape = past.model.sample_shape
    old_weight = old.total_weight
    old_means = old.feature_means()
    total_weight = old_weight + weights.copies.sum() * weights.unit
    before = old_weight / total_weight * old.observed
    added = summary.counts * weights.unit / total_weight
    observed = before + added
    known = np.asarray(observed) > 0
    assert summary.means is not None
    fraction_new = safe_divide(added, observed)
    means = old_means + fraction_new * (summary.means - old_means)
    means = with_neighbours(means, known, shape)
    shift = np.sqrt(before) * (old_means - means)

    old_squares = np.array([old.total_variance, old.explained.sum() + old.residual])
    if not old.center:
        of_means = _squares_of_means(old, old_means, old.observed)
        old_squares = np.maximum(old_squares - of_means, 0)
    old_norm = sqrt(old_squares[1]) * old.scale
    means_norm = linalg.norm(shift if center else means)
    batch_norm = sqrt(summary.squared_norm / weights.copies.sum()) * summary.scale
    scale = safe_scale(max(old_norm, means_norm, batch_norm), DOUBLE)

    def rescaled(squares: Any, unit: float) -> Any:
        return squares if unit == scale else (np.sqrt(squares) * unit / scale) ** 2

    names = "total_variance", "residual", "prior_variances", "left_out", "chance"
    values = {name: rescaled(getattr(imputer, name), imputer.scale) for name in names}
    imputer = replace(
        imputer,
        mean=means,
        center=True,
        prior_mean=np.zeros(old.rank),
        scale=scale,
        **values,
    )
    if summary.n_missing.any():
        imputation = Imputation.of(samples, imputer)
        batch = samples.imputed(imputer, imputation.latent)
        to_explain = (imputation.scores**2).sum(axis=1) + imputation.errors
        squares = weights.total(np.column_stack([imputation.squared_norms, to_explain]))
    else:
        batch = samples.imputed(imputer, None)
        squares = np.full(2, batch.squared_norm)
    squares = old_weight * rescaled(old_squares, old.scale) + weights.unit * squares
    total, to_explain = map(float, squares / total_weight + squared_norm(shift / scale))
    left_out = rescaled(old.left_out, old.scale) * old_weight / total_weight

    n_rows = _KEPT_PER_COMPONENT * old.rank
    if batch.shape[0] <= 2 * n_rows:
        rows = batch.dense(DOUBLE)
    else:
        # The sketch has rows to spare, since they are trimmed below.
        rows = sketch_of(batch, n_rows + old.rank, DOUBLE, COARSE_TOL)[0].rows
    rows *= scale * sqrt(weights.unit)
    shift_row = sqrt(total_weight) * shift.reshape(1, *shape)
    sketch = _trimmed(np.concatenate([past.sketch, rows, shift_row]), n_rows)
    moments = _Moments(
        total_weight, observed, means, scale, total, to_explain, left_out
    )
    return moments, sketch


def _squares_of_means(basis: Basis, means: Array, observed: Any) -> tuple[float, float]:
    """Return what the means add to the total, and to explained plus residual."""
    means = means / basis.scale
    scores = basis.project(means)
    left = means - basis.expand(scores)
    in_rest = squared_norm(scores) + np.sum(observed * left**2)
    return float(np.sum(observed * means**2)), float(in_rest)


def _model_of(
    moments: _Moments, sketch: Array, fit: Fit, center: bool, n_copies: float
) -> Model:
    """Return the model of a stream, from the fit of its sketch.

    `n_copies` is the number of samples that the weights so far are worth.
    """
    point = fit.run.point
    unit = moments.scale * sqrt(moments.total_weight)
    rows = sketch.reshape(len(sketch), -1) / unit
    total = moments.total_variance
    Z = as_tensor(rows.reshape(sketch.shape)).project(point.factors[1:])
    explained = (point.weights * fit.tensor.scale / unit) ** 2
    model = estimate(
        Basis(point.factors[1:], moments.means, center, moments.scale, total),
        Z,
        explained=explained,
        residual=max(moments.to_explain - squared_norm(Z), 0),
        total_weight=moments.total_weight,
        n_copies=n_copies,
        observed=moments.observed,
        prior_mean=np.zeros(len(explained)),
        left_out=max(largest_left_out(rows @ rows.T, Z), moments.left_out),
    )
    if center:
        return model
    in_total, in_rest = _squares_of_means(model, moments.means, moments.observed)
    residual = max(moments.to_explain + in_rest - explained.sum(), 0)
    return about_origin(model, total + in_total, explained, residual)


def _trimmed(sketch: Array, count: int) -> Array:
    """Keep only the strongest directions of a sketch."""
    if len(sketch) <= count:
        return sketch
    scale = safe_scale(linalg.norm(sketch.ravel(), check_finite=False), DOUBLE)
    trimmed = strongest_rows(sketch if scale == 1 else sketch / scale, count)
    return trimmed if scale == 1 else trimmed * scale


def _require_room(rank: int, n_features: int) -> None:
    require_memory(
        128 * _KEPT_PER_COMPONENT * rank * n_features,
        f"partial_fit's dense sketch of samples with {n_features:,} features",
        "Lower the rank, or use fit, which keeps no sketch.",
    )
