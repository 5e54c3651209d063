"""One step of `partial_fit`: add a batch to the stream, and fit the stream's sketch."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import frexp, inf, sqrt

import numpy as np
from scipy import linalg

from .._algebra.constraints import Constraints, unit_columns
from .._algebra.types import Array
from .._checks.weights import or_ones
from .._data import open_samples
from .._data.levels import NO_ANCHORS
from .._data.precision import SMALL_MEAN
from .._data.protocol import Basis, Samples
from .filling import expect
from .gaussian import Variances
from .options import Options
from .restarts import Fit, best_fit
from .stream import Stream
from .summary import Summary

STREAM_TOL = 3e-4  # the sketch is no closer than this, and the next batch sweeps on
_FILLINGS = 2  # a batch's gaps are filled again from the model that has seen it


@dataclass(frozen=True)
class Step:
    """A stream, the fit of its sketch, and what that says of all its samples."""

    stream: Stream
    fit: Fit
    summary: Summary


def advance(
    past: tuple[Stream, Basis] | None,
    samples: Samples,
    constraints: Constraints,
    center: bool,
    options: Options,
) -> Step:
    """Return the state after a batch. The one before, `past`, is not changed."""
    stream, basis = past or (None, None)
    weights, rank = or_ones(samples.weights, samples.shape[0]), constraints.rank

    def after(batch: Stream) -> Step:
        joined = (stream.joined(batch) if stream else batch).trimmed(rank)
        # The early factors come from few samples, so they are doubted at each doubling.
        doubled = stream is None or frexp(joined.mass)[1] > frexp(stream.mass)[1]
        return _solve(joined, basis, doubled, constraints, options)

    tensor = samples.tensor(constraints, center, double=True)
    if tensor.anchors is None:
        return after(Stream.of_batch(tensor, rank, weights.copies.sum(), weights.unit))

    anchors, n_seen = NO_ANCHORS, stream.mass / weights.unit if stream else inf
    if basis is None:
        first, anchors = best_fit(samples, constraints, center, options), tensor.anchors
        assert first.variances
        basis = first.variances.about(first.run.point.factors[1:], first.tensor)
    for _ in range(_FILLINGS if stream else 1):
        expected = expect(samples, anchors, constraints, _wary(basis, n_seen))
        batch = Stream.of_batch(expected.tensor, rank, expected.mass, weights.unit)
        doubt = np.maximum([*expected.along, expected.outside], 0) * weights.unit
        left_over = expected.left_over * weights.unit
        step = after(
            replace(batch, doubt=np.sqrt(doubt) * basis.scale, left_over=left_over)
        )
        basis = step.summary.basis
    return step


def batch_factor(step: Step, samples: Samples) -> Array:
    """Return a batch's rows of the sample factor of the whole stream."""
    weights = or_ones(samples.weights, samples.shape[0])
    roots = np.sqrt(weights.copies * weights.unit)[:, None]
    Z = np.where(roots, np.asarray(samples.project(step.summary.basis)), 0) * roots
    lengths = step.fit.run.point.weights * step.fit.tensor.scale
    return np.divide(Z, lengths, out=np.zeros_like(Z), where=lengths > 0)


def _wary(basis: Basis, n_seen: float) -> Basis:
    """Allow for the noise that a model of few samples took for signal."""
    signal = basis.explained[1:] if basis.mean is None else basis.explained  # no offset
    noise = signal.sum() / basis.n_features * min(basis.rank / n_seen, 1)
    return replace(basis, noise=basis.noise + noise)


def _solve(
    stream: Stream,
    last: Basis | None,
    doubted: bool,
    constraints: Constraints,
    options: Options,
) -> Step:
    sketch = open_samples(stream.sketch, "X")
    if last:
        start = _resumed(sketch, last.factors, constraints)
        options = replace(options, init=start, n_init=1)
    elif not isinstance(options.init, str):
        options = replace(options, init=_resumed(sketch, options.init[1:], constraints))
    if last and doubted:
        starts = [
            replace(options, max_iter=0, init=init) for init in (options.init, "svd")
        ]
        points = (
            best_fit(sketch, constraints, False, start).run.point for start in starts
        )
        options = replace(options, init=max(points, key=lambda p: p.objective).factors)
    fit = best_fit(sketch, constraints, False, options)

    point, scale, n_features = fit.run.point, fit.tensor.scale, stream.sketch[0].size
    norm, doubt = stream.norm / scale, (stream.doubt / scale) ** 2
    error = max(norm**2 - point.objective, 0)
    noise = (
        (error + doubt[-1]) / stream.left_over
        if stream.left_over > 1e-6 * stream.mass
        else 0.0
    )
    variances = Variances.of(
        (point.weights**2 + doubt[:-1]) / stream.mass, noise, n_features
    )
    small_mean = stream.mean is None or bool(
        sqrt(stream.mass) * linalg.norm(stream.mean) <= sqrt(SMALL_MEAN) * stream.norm
    )
    basis = variances.about(point.factors[1:], fit.tensor)
    basis = replace(basis, mean=stream.mean, small_mean=small_mean)
    return Step(stream, fit, Summary(basis, variances.total, sqrt(error) * scale))


def _resumed(
    sketch: Samples, factors: Sequence[Array], constraints: Constraints
) -> list[Array]:
    """Return feasible copies of feature factors, with the sketch's sample factor."""
    U = {
        j: constraints.project(j, U.astype(np.float64))
        for j, U in enumerate(factors, 1)
    }
    Z = sketch.tensor(constraints, False).product(0, U).contract_others(0, U)
    return [unit_columns(Z), *U.values()]
