"""The fit of incomplete data: impute, update the means, sweep once, and repeat."""

from dataclasses import replace
from math import inf, prod

import numpy as np

from .._core.aliases import Array
from .._core.constraints import Constraints, orthogonal_complement
from .._core.limits import DOUBLE
from .._core.linalg import Product, is_matrix, observed_mean
from .._core.validation import Weights
from .._data.protocol import Observed, Samples, Summary, Tensor, weights_of
from .._model.imputation import (
    Imputation,
    chance_variance,
    largest_left_out,
    mean_offset,
    transform,
    with_neighbours,
)
from .._model.model import (
    Covariance,
    Model,
    Projection,
    complete_model,
    n_parameters,
)
from .als import Point, Problem, extrapolate, principal_axes
from .stopping import IMPUTING_TOL, PAPER_TOL, RemainingGain, Run, Steps, gain

_N_PROBES = 10  # random directions among the samples, in which to find what is left out


def without_empty(samples: Samples, summary: Summary) -> tuple[Samples, Summary] | None:
    """Give wholly missing samples no weight. Return None if no others are left."""
    empty = summary.n_missing == prod(samples.shape[1:])
    weights = weights_of(samples)
    if not weights.copies[~empty].any():
        return None
    if not empty.any():
        return samples, summary
    samples = samples.weighted(Weights(weights.copies * ~empty, weights.unit))
    return samples, replace(summary, n_missing=summary.n_missing * ~empty)


def require_observed(samples: Samples, summary: Summary) -> tuple[Samples, Summary]:
    """Leave out wholly missing samples, and raise if there are no others."""
    if (kept := without_empty(samples, summary)) is None:
        raise ValueError(
            "Every entry of the input is missing: there is nothing to fit."
        )
    return kept


class Incomplete:
    """Incomplete samples, with the counts and the means of what was observed."""

    def __init__(self, samples: Samples, summary: Summary) -> None:
        self.samples, self._summary = samples, summary
        self.weights = weights_of(samples)
        self.n_samples, n_features = self.weights.copies.sum(), prod(samples.shape[1:])
        n_missing = self.weights.total(summary.n_missing)
        self.fraction = n_missing / self.n_samples / n_features
        self.n_entries = self.n_samples * n_features - n_missing
        self.observed = summary.counts / self.n_samples
        self.means, self.n_means = None, 0  # sparse samples may be too large for them
        if summary.means is not None:
            known = np.asarray(summary.counts) > 0
            self.means = with_neighbours(summary.means, known, samples.shape[1:])
            self.n_means = int(np.count_nonzero(known))
        self._roots = np.sqrt(self.weights.copies)[:, None]
        self.n_free = self.n_entries - self.n_means

    def first_imputed(self, center: bool) -> Array | None:
        """Return what to impute for each feature before there is a model."""
        if center or self.means is None:
            return self.means
        squares = self._by_count(self.means)
        noise = (self._summary.squared_norm - squares) / max(self.n_free, 1)
        return self.means * self._james_stein(noise, self.means)

    def carry_on(self, problem: Problem, run: Run, tol: float | None) -> Projection:
        """Carry on a run that has fitted the first imputed values."""
        tensor, point = problem.tensor, run.point
        Z, error = point.scores(tensor), tensor.squared_norm - point.objective
        factors = point.factors[1:]
        model = complete_model(tensor, self.weights, factors, Z, error, self.observed)
        model = self._with_means(model, self.means, model.prior_mean)
        negligible = (PAPER_TOL if tol is None else tol) * error
        if run.converged and self._imputed_sum_of_squares(model) < negligible:
            # The missing values are too few to move the factors, so only their samples
            # change.
            Z = np.asarray(transform(self.samples, model), np.float64) / tensor.scale
            run.amend(self._point(problem, point.weights, model, Z))
            return Projection(model, Z, error)

        # The first imputed values were flat, and shrank each score to the observed
        # fraction.
        model = replace(model, variances=model.variances / (1 - self.fraction) ** 2)
        run.amend(self._impute(problem, point.weights, model))
        tol = IMPUTING_TOL * (1 - self.fraction) ** 2 if tol is None else tol
        run.follow(problem, self._steps(problem, run.point), tol)
        return self._result(problem, run.point)

    def _steps(self, problem: Problem, point: Point) -> Steps:
        previous, streak, last = self._imputation.model, 0, inf
        remaining = RemainingGain(problem)
        while True:
            residual = self._residual
            updated, swept = self._update(problem, point)
            ahead = _extrapolated(problem.constraints, updated, previous, streak)
            swept_gain, previous = gain(problem, point, swept), updated
            point = self._impute(problem, swept.weights, ahead)
            gained = swept_gain + self.n_samples * abs(self._residual - residual)
            error = min(self.n_samples * self._residual, point.objective)
            # A gain larger than the last shows an overshoot, and drops the momentum.
            streak, last = streak + 1 if swept_gain < last else 0, swept_gain
            yield point, remaining.after(gained, error)

    def _impute(self, problem: Problem, weights: Array, model: Model) -> Point:
        """Impute from a model, and return it as a point on the imputed data."""
        self._imputation = Imputation.of(self.samples, model)
        self._residual = float(self._mean(self._imputation.errors))
        Z = self._imputation.scores + mean_offset(model)
        return self._point(problem, weights, model, Z)

    def _point(self, problem: Problem, weights: Array, model: Model, Z: Array) -> Point:
        Z = np.where(self._roots, Z, 0) * self._roots
        unfitted = Point(weights, [Z, *model.factors], Product(Z.T, (0,)))
        return problem.refit_samples(unfitted)

    def _update(self, problem: Problem, point: Point) -> tuple[Model, Point]:
        """Return the next model, and the sweep that gave it its factors.

        One pass sketches the imputed data. The first pseudo-sample is its mean, and the
        next span the sample factor, so a sweep of the sketch is a sweep of the whole.
        """
        model, Z, n = self._imputation.model, self._imputation.scores, self.n_samples
        imputed = self.samples.imputed(model, self._imputation.latent)
        generator = np.random.default_rng(0)  # deterministic fits must stay so
        probes = [generator.standard_normal((n, _N_PROBES)) for n in model.sample_shape]
        basis = self._roots / np.sqrt(n)
        for columns in point.factors[0], imputed.project(probes):
            basis = np.hstack([basis, orthogonal_complement(basis, columns)])
        basis = np.pad(basis, [(0, 0), (0, max(model.rank - basis.shape[1], 0))])
        sketch = imputed.pseudo_samples(basis)

        problem = replace(problem, tensor=sketch, squared_norm=sketch.squared_norm)
        swept = problem.sweep([basis.T @ point.factors[0], *model.factors])
        if is_matrix(self.samples.shape):
            swept = principal_axes(problem, swept)

        centred = (Z - self._mean(Z)) * self._roots / np.sqrt(n)
        covariance = Covariance.of(centred, model.sample_shape)
        gram = sketch.unfoldings(0, {}).outer_dot(np.eye(basis.shape[1])[None])[0]
        left_out = largest_left_out(gram[1:, 1:], sketch.project(swept.factors[1:])[1:])
        counts = self.n_free / n, n_parameters(model.sample_shape, n)
        updated = Model.of(
            replace(model, factors=swept.factors[1:]),
            covariance,
            n_samples=model.n_samples,
            observed=self.observed,
            explained=self._mean(Z**2),
            residual=self._residual,
            prior_mean=model.prior_mean,
            left_out=min(left_out / n, self._residual),
            chance=chance_variance(covariance.variances, self._residual, *counts),
        )
        means = self._refitted_means(sketch)
        return self._with_means(updated, means, self._mean(Z)), swept

    def _refitted_means(self, sketch: Tensor) -> Array | None:
        """Return the feature means that best fit the observed entries, given K s."""
        if self.means is None or (model := self._imputation.model).mean is None:
            return None
        first_row = sketch.pseudo_samples(np.eye(sketch.shape[0], 1)).dense(DOUBLE)
        imputed = first_row.ravel() / np.sqrt(self.n_samples) * model.scale
        modelled = model.expand(self._mean(self._imputation.latent) * model.scale)
        left = imputed - modelled - (0 if model.center else model.mean)
        known = np.asarray(self.observed) > 0
        means = model.mean + modelled + observed_mean(left, self.observed)
        return np.where(known, means, self.means)

    def _result(self, problem: Problem, point: Point) -> Projection:
        model, total = self._imputation.model, self._imputation.squared_norms
        Z = self._imputation.scores + mean_offset(model)
        errors = cp_errors = self._imputation.errors
        if not model.center or 0 in problem.constraints.orthogonal:
            rows = (
                point.factors[0] * point.weights / np.where(self._roots, self._roots, 1)
            )
            about_origin = replace(model, mean=model.origin)
            total, errors, cp_errors = self.samples.measure(
                about_origin, _errors, Z, rows
            ).T
        variance, residual = float(self._mean(total)), float(self._mean(errors))
        # Without centring, what the components leave of the means counts as noise too.
        misfit = max(residual - self._residual, 0) * self.n_samples / self.n_entries
        model = Model.of(
            replace(model, total_variance=variance),
            model.covariance,
            n_samples=model.n_samples,
            observed=self.observed,
            explained=self._mean(Z**2),
            residual=residual,
            noise=self._noise(model) + misfit,
            prior_mean=model.prior_mean,
            left_out=model.left_out,
            chance=model.chance,
        )
        return Projection(model, Z, float(self.weights.total(cp_errors)))

    def _mean(self, rows: Array) -> Array:
        return self.weights.total(rows) / self.n_samples

    def _with_means(self, model: Model, means: Array | None, scores: Array) -> Model:
        """Impute about the feature `means`, or if there are none about K `scores`.

        Without centring, the components have to fit the means too, and would fit their
        sampling error. So what they leave of the means is shrunk.
        """
        if model.center or means is None:
            prior_mean = 0 * scores if model.center else scores
            return replace(model, mean=means, prior_mean=prior_mean)
        fitted = np.linalg.lstsq(model.gram(), model.project(means))[0]
        modelled = model.expand(fitted)
        # A feature never observed takes the model's mean, as that becomes exact.
        trust = model.variances.max() / (model.variances.max() + model.left_out or 1)
        means = np.where(self.observed, means, means + trust * (modelled - means))
        fraction = self._james_stein(self._noise(model), means - modelled)
        prior_mean = (1 - fraction) * fitted / model.scale
        return replace(model, mean=fraction * means, prior_mean=prior_mean)

    def _imputed_sum_of_squares(self, model: Model) -> float:
        """Return the expected sum of squares of the imputed values."""
        if self.means is None:
            return inf
        squares = replace(model, factors=[U * U for U in model.factors])
        variances = model.axes**2 @ model.variances
        return self.n_samples * squares.project(1 - self.observed) @ variances

    def _noise(self, model: Model) -> float:
        """Return the noise variance behind the model's `chance`."""
        return model.chance / n_parameters(model.sample_shape, self.n_samples)

    def _by_count(self, means: Array) -> float:
        return float(np.sum(self._summary.counts * (means / self._summary.scale) ** 2))

    def _james_stein(self, noise: float, means: Array) -> float:
        """Return the fraction of the means that is not noise, to shrink them by."""
        squares = self._by_count(means)
        return (
            float(np.clip(1 - self.n_means * noise / squares, 0, 1)) if squares else 0.0
        )


def _extrapolated(
    constraints: Constraints, new: Model, old: Model, streak: int
) -> Model:
    if not streak:
        return new
    pairs = enumerate(zip(new.factors, old.factors, strict=True), 1)
    factors = [constraints.nearest(j, extrapolate(*pair, streak)) for j, pair in pairs]
    return replace(new, factors=factors)


def _errors(observed: Observed, Z: Array, rows: Array) -> Array:
    errors = observed.summed_errors(Z)
    others = errors if np.allclose(Z, rows, 1e-12, 0) else observed.summed_errors(rows)
    return np.column_stack([observed.squared_norms, errors, others])
