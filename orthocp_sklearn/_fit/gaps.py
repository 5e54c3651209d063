"""The fit of data with gaps: fill them, update the means, sweep once, and repeat."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from math import inf, prod

import numpy as np

from .._algebra import Array
from .._algebra.constraints import outside
from .._algebra.product import Product
from .._checks.weights import Weights, or_ones
from .._data.protocol import Observed, Samples, Survey, Tensor
from .accelerated.momentum import extrapolate
from .filling import (
    chance_variance,
    largest_left_out,
    mean_offset,
    regress,
    with_neighbours,
)
from .matrix import is_matrix, principal_axes
from .model import Model, floored, n_parameters, prior_of
from .paper.sweeps import Point, Problem
from .stopping import RemainingGain, Run, gain

_N_PROBES = 10  # random directions among the samples, in which to find what is left out


def without_empty(samples: Samples, survey: Survey) -> tuple[Samples, Survey] | None:
    """Give samples that are all gaps no weight. Return None if no others are left."""
    empty = survey.n_gaps == prod(samples.shape[1:])
    weights = or_ones(samples.weights, len(empty))
    if not weights.copies[~empty].any():
        return None
    if not empty.any():
        return samples, survey
    samples = samples.weighted(Weights(weights.copies * ~empty, weights.unit))
    return samples, replace(survey, n_gaps=survey.n_gaps * ~empty)


class Gaps:
    """The counts and the observed means of samples that have gaps."""

    def __init__(self, samples: Samples, survey: Survey) -> None:
        self.samples, self._survey = samples, survey
        self.weights = or_ones(samples.weights, samples.shape[0])
        self.n_samples, n_features = self.weights.copies.sum(), prod(samples.shape[1:])
        n_gaps = self.weights.total(survey.n_gaps)
        self.share = n_gaps / self.n_samples / n_features
        self.n_entries = self.n_samples * n_features - n_gaps
        self.observed = survey.counts / self.n_samples
        self.means, self.n_means = None, 0  # sparse samples may be too large for them
        if survey.sums is not None:
            known = np.asarray(survey.counts) > 0
            means = survey.sums / np.where(known, survey.counts, 1) * survey.scale
            self.means = with_neighbours(means, known, samples.shape[1:])
            self.n_means = int(np.count_nonzero(known))
        self.n_free = self.n_entries - self.n_means

    def first_fills(self, center: bool) -> Array | None:
        """Return what to put in the gaps of each feature before there is a model."""
        if center or self.means is None:
            return self.means
        squares = self._by_count(self.means)
        noise = (self._survey.squared_norm - squares) / max(self.n_free, 1)
        return self.means * self._share_beyond(noise, self.means)

    def about(self, model: Model, means: Array | None, coordinates: Array) -> Model:
        """Centre the fills on feature `means`, or if there are none on K `coordinates`.

        Without centring, the components have to fit the means too, and would fit their
        sampling error. So what they leave of the means is shrunk.
        """
        if model.center or means is None:
            prior_mean = 0 * coordinates if model.center else coordinates
            return replace(model, mean=means, prior_mean=prior_mean)
        fitted = np.linalg.lstsq(model.gram(), model.project(means))[0]
        modelled = model.expand(fitted)
        # A feature never observed takes the model's mean, as that becomes exact.
        trust = model.variances.max() / (model.variances.max() + model.left_out or 1)
        means = np.where(self.observed, means, means + trust * (modelled - means))
        share = self._share_beyond(self.noise(model), means - modelled)
        prior_mean = (1 - share) * fitted / model.scale
        return replace(model, mean=share * means, prior_mean=prior_mean)

    def at_stake(self, model: Model) -> float:
        """Return the sum of squares that the model expects its fills to have."""
        if self.means is None:
            return inf
        squares = replace(model, factors=[U * U for U in model.factors])
        variances = model.axes**2 @ model.variances
        return self.n_samples * squares.project(1 - self.observed) @ variances

    def noise(self, model: Model) -> float:
        """Return the noise variance behind the model's `chance`."""
        return model.chance / n_parameters(model.sample_shape, self.n_samples)

    def _by_count(self, means: Array) -> float:
        return float(np.sum(self._survey.counts * (means / self._survey.scale) ** 2))

    def _share_beyond(self, noise: float, means: Array) -> float:
        """Return the James-Stein factor: the share of the means that is not noise."""
        squares = self._by_count(means)
        return (
            float(np.clip(1 - self.n_means * noise / squares, 0, 1)) if squares else 0.0
        )


@dataclass(frozen=True)
class Filling:
    """Samples against a model, a row for each. See `filling.regress`."""

    latent: Array
    coordinates: Array  # about the model's mean
    errors: Array  # of the projection, squared and over the observed entries
    squared_norms: Array

    @classmethod
    def of(cls, samples: Samples, model: Model) -> "Filling":
        """Make one pass. The rows of samples that have no weight are zero."""
        table, rank = samples.measure(model, partial(_row, model)), model.rank
        table[or_ones(samples.weights, len(table)).copies == 0] = 0
        return cls(table[:, :rank], table[:, rank:-2], table[:, -2], table[:, -1])


def _row(model: Model, observed: Observed) -> Array:
    latent, Z = regress(model, observed)
    # K'K is the identity, unless axis 0 alone is orthonormal.
    errors = observed.errors(Z @ np.linalg.pinv(model.gram(), hermitian=True))
    return np.column_stack([latent, Z, errors, observed.squared_norms])


class GapSolver:
    """Carries on a run that has fitted the first fills."""

    def __init__(self, gaps: Gaps, problem: Problem, model: Model, run: Run) -> None:
        self._gaps, self._problem, self._run = gaps, problem, run
        self._roots = np.sqrt(gaps.weights.copies)
        self._measured = inf
        # The first fills were flat, and shrank each coordinate to the observed share.
        model = replace(model, variances=model.variances / (1 - gaps.share) ** 2)
        run.amend(self._fill(model, run.point.weights))

    def refine(self, tol: float) -> None:
        """Carry the run on until it converges or uses up its sweeps."""
        tensor = self._problem.tensor
        self._run.follow(tensor, self._steps(), lambda *_: self._measured, tol)

    def _steps(self) -> Iterator[Point]:
        tensor, n_samples = self._problem.tensor, self._gaps.n_samples
        remaining, previous, streak, last = RemainingGain(tensor), self.model, 0, inf
        while True:
            point, residual = self._run.point, self._residual
            updated, swept = self._update()
            ahead, previous = self._extrapolate(updated, previous, streak), updated
            refilled = self._fill(ahead, swept.weights)
            swept_gain = gain(tensor, point, swept)
            gained = swept_gain + n_samples * abs(self._residual - residual)
            error = min(n_samples * self._residual, refilled.objective)
            self._measured = remaining.after(gained, error)
            # A gain larger than the last shows an overshoot, and drops the momentum.
            streak, last = streak + 1 if swept_gain < last else 0, swept_gain
            yield refilled

    def _fill(self, model: Model, weights: Array) -> Point:
        """Fill the gaps from a model, and return it as a point on the filled data."""
        gaps = self._gaps
        self.model, self._filling = model, Filling.of(gaps.samples, model)
        self._residual = float(self._mean(self._filling.errors))
        Z = (self._filling.coordinates + mean_offset(model)) * self._roots[:, None]
        unfitted = Point(weights, [Z, *model.factors], Product(Z.T, (0,)))
        return self._problem.refit_samples(unfitted)

    def _update(self) -> tuple[Model, Point]:
        """Return the next model, and the sweep that gave it its factors.

        One pass sketches the filled data. The first pseudo-sample is its mean, and the
        next span the sample factor, so a sweep of the sketch is a sweep of the whole.
        """
        gaps, model, point = self._gaps, self.model, self._run.point
        filled = gaps.samples.filled(model, self._filling.latent)
        generator = np.random.default_rng(0)  # deterministic fits must stay so
        probes = [generator.standard_normal((n, _N_PROBES)) for n in model.sample_shape]
        basis = self._roots[:, None] / np.sqrt(gaps.n_samples)
        for columns in point.factors[0], filled.project(probes):
            basis = np.hstack([basis, outside(basis, columns)])
        basis = np.pad(basis, [(0, 0), (0, max(model.rank - basis.shape[1], 0))])
        sketch = filled.sketched(basis)

        problem = replace(self._problem, tensor=sketch)
        swept = problem.sweep([basis.T @ point.factors[0], *model.factors])
        if is_matrix(gaps.samples.shape):
            swept = principal_axes(problem, swept)

        Z = self._filling.coordinates
        centred = (Z - self._mean(Z)) * self._roots[:, None] / np.sqrt(gaps.n_samples)
        prior = prior_of(centred, model.sample_shape)
        gram = sketch.unfoldings(0, {}).outer_dot(np.eye(basis.shape[1])[None])[0]
        left_out = largest_left_out(gram[1:, 1:], sketch.project(swept.factors[1:])[1:])
        updated = replace(
            model,
            factors=swept.factors[1:],
            **prior,
            left_out=min(left_out / gaps.n_samples, self._residual),
            chance=chance_variance(
                prior["variances"],
                self._residual,
                gaps.n_free / gaps.n_samples,
                n_parameters(model.sample_shape, gaps.n_samples),
            ),
        )
        return gaps.about(updated, self._means(sketch), self._mean(Z)), swept

    def _means(self, sketch: Tensor) -> Array | None:
        """Return the feature means that best fit the observed entries, given K s."""
        gaps, model = self._gaps, self.model
        if gaps.means is None or model.mean is None:
            return None
        first_row = sketch.combine_samples(np.eye(sketch.shape[0], 1)).ravel()
        filled = first_row / np.sqrt(gaps.n_samples) * model.scale
        modelled = model.expand(self._mean(self._filling.latent) * model.scale)
        left = filled - modelled - (0 if model.center else model.mean)
        known = np.asarray(gaps.observed) > 0
        means = model.mean + modelled + left / np.where(known, gaps.observed, 1)
        return np.where(known, means, gaps.means)

    def _extrapolate(self, new: Model, old: Model, streak: int) -> Model:
        if not streak:
            return new
        pairs = enumerate(zip(new.factors, old.factors, strict=True), 1)
        project = self._problem.constraints.project
        factors = [project(mode, extrapolate(*pair, streak)) for mode, pair in pairs]
        return replace(new, factors=factors)

    def _mean(self, rows: Array) -> Array:
        return self._gaps.weights.total(rows) / self._gaps.n_samples

    def result(self) -> tuple[Model, Array, float]:
        """Return the model, the coordinates, and the CP model's squared error."""
        gaps, model, point = self._gaps, self.model, self._run.point
        Z = self._filling.coordinates + mean_offset(model)
        total = self._filling.squared_norms
        errors = cp_errors = self._filling.errors
        if not model.center or 0 in self._problem.constraints.orthogonal:
            roots = np.where(self._roots, self._roots, 1)[:, None]
            rows = point.factors[0] * point.weights / roots
            about_origin = replace(model, mean=model.origin)
            total, errors, cp_errors = gaps.samples.measure(
                about_origin, _errors, Z, rows
            ).T
        variance, residual = float(self._mean(total)), float(self._mean(errors))
        # Without centring, what the components leave of the means counts as noise too.
        misfit = max(residual - self._residual, 0) * gaps.n_samples / gaps.n_entries
        model = replace(
            model,
            total_variance=variance,
            explained=self._mean(Z**2),
            residual=residual,
            noise=floored(gaps.noise(model) + misfit, variance, model.n_features),
        )
        return model, Z, float(gaps.weights.total(cp_errors))


def _errors(observed: Observed, Z: Array, rows: Array) -> Array:
    errors = observed.summed_errors(Z)
    others = errors if np.allclose(Z, rows, 1e-12, 0) else observed.summed_errors(rows)
    return np.column_stack([observed.squared_norms, errors, others])
