"""One step of `partial_fit`: add a batch to a small sketch, and fit the sketch."""

from collections.abc import Sequence
from dataclasses import replace
from math import frexp, hypot, prod, sqrt

import numpy as np
from scipy import linalg

from .._algebra import Array
from .._algebra.constraints import Constraints, unit_columns
from .._checks.weights import or_ones
from .._data import as_tensor, open_samples
from .._data.protocol import Samples
from .filling import transform
from .gaps import without_empty
from .model import Model, complete_model
from .moments import Stream, refitted, require_room, with_batch
from .options import Options
from .run import Fit, decompose, require_observed
from .stopping import STREAM_TOL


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
    require_room(constraints.rank, prod(samples.shape[1:]))
    survey = samples.survey(constraints, True)
    kept = without_empty(samples, survey) if past else require_observed(samples, survey)
    if kept is None:
        return None
    samples, survey = kept
    resuming, past = past is not None, past or _empty(samples, constraints.rank)
    weights, filler = or_ones(samples.weights, samples.shape[0]), past.model
    if survey.n_gaps.any() and weights.copies.sum() * weights.unit > filler.n_samples:
        # The batch outweighs all earlier ones, so its own fit fills it best.
        filler = decompose(samples, constraints, center, options).model or filler
    model, sketch = with_batch(past, samples, survey, filler)

    rows = sketch
    if not center:
        mean_row = sqrt(model.n_samples) * model.feature_means()
        rows = np.concatenate([sketch, mean_row.reshape(1, *model.sample_shape)])
    # The early factors come from few samples, so at each doubling they get a rival.
    doubled = frexp(model.n_samples)[1] > frexp(past.model.n_samples)[1]
    if resuming:
        init = _resumed(rows, model.factors, doubled, constraints, options)
        tol = STREAM_TOL if options.tol is None else options.tol
        options = replace(options, init=init, n_init=1, tol=tol)
    elif not isinstance(options.init, str):
        init = _resumed(rows, options.init[1:], False, constraints, options)
        options = replace(options, init=init)
    fit = decompose(open_samples(rows, "X"), constraints, False, options)

    model = refitted(model, sketch, fit, center, model.n_samples / weights.unit)
    return Stream(model, sketch), replace(fit, samples=samples)


def batch_factor(model: Model, fit: Fit) -> Array:
    """Return a batch's rows of the sample factor of the whole stream."""
    weights = or_ones(fit.samples.weights, fit.samples.shape[0])
    roots = np.sqrt(weights.copies * weights.unit)[:, None]
    Z = np.where(roots, np.asarray(transform(fit.samples, model)), 0) * roots
    lengths = fit.run.point.weights * fit.tensor.scale
    return np.divide(Z, lengths, out=np.zeros_like(Z), where=lengths > 0)


def _empty(samples: Samples, rank: int) -> Stream:
    """Return a stream of no samples. Any model will do, since it gets no weight."""
    shape, Z = samples.shape[1:], np.zeros((1, rank))
    factors = [np.zeros((length, rank)) for length in shape]
    model = complete_model(
        as_tensor(np.zeros((1, *shape))), or_ones(None, 1), factors, Z, 0
    )
    return Stream(replace(model, n_samples=0), np.empty((0, *shape)))


def _resumed(
    rows: Array,
    factors: Sequence[Array],
    rival: bool,
    constraints: Constraints,
    options: Options,
) -> list[Array]:
    """Start from the factors; or with `rival`, from Algorithm 1 if it is higher."""
    U = [constraints.project(j, U.astype(np.float64)) for j, U in enumerate(factors, 1)]
    Z = as_tensor(rows).project(U)
    length = linalg.norm(Z.ravel())
    if rival:
        start = replace(options, init="svd", n_init=1, max_iter=0, verbose=False)
        fit = decompose(open_samples(rows, "X"), constraints, False, start)
        if hypot(*fit.run.point.weights) * fit.tensor.scale > length:
            return fit.run.point.factors
    return [unit_columns(Z / (length or 1)), *U]
