"""The fit of incomplete data: regress each factor on the observed entries alone.

A sweep of imputed data would see values that are shrunk on purpose, and so would give a
small loading to a visit that few samples have. Here each sample's scores are estimated
with their variance, as in probabilistic PCA. Each loading then takes a step of its own
regression on those scores, whose denominator counts only the entries that it has.

`latent` holds those estimates, which are the s of docs/mathematics.md.
"""

from dataclasses import dataclass, field, replace
from math import inf, sqrt

import numpy as np

from .._core.aliases import Array
from .._core.constraints import Constraints, orthogonal_complement, unit_columns
from .._core.limits import DOUBLE
from .._core.linalg import Product, is_matrix, observed_mean
from .._data import as_tensor
from .._data.protocol import Observed, Tensor
from .._model.imputation import Imputation, mean_offset, transform
from .._model.model import Model, Projection
from .._model.moments import about_origin, complete_model, estimate, largest_left_out
from .als import Point, Problem, extrapolate, principal_axes
from .incomplete import Incomplete
from .stopping import IMPUTING_TOL, PAPER_TOL, RemainingGain, Run, Steps

_N_PROBES = 10  # random rank-one probes of the features, which find what is left out
# A step takes the components one by one, and so can overshoot where few entries must
# tell them apart. This proximal term holds it back, and doubles after each overshoot.
_DAMPING = 0.1
_CIRCLING_STEPS = 10  # So many without a new least error double it too.
# The ridge on a loading, as a fraction of what its prior variance of 1 / length would
# give. With none, a slice that hardly anyone has gets loadings that are mostly noise.
# With all of it, one that a quarter of the samples have loses a tenth of its loading.
_RIDGE = 0.3
_LEAST_OBSERVED = 1e-3  # A slice that was never observed counts as this far observed.


@dataclass(frozen=True)
class _ImputedPoint(Point):
    """A point on the data as a model imputes it."""

    imputation: Imputation = field(kw_only=True)


def fit_observed(
    data: Incomplete, problem: Problem, run: Run, tol: float | None
) -> Projection:
    """Carry on a run that has fitted `problem`, which has the means imputed."""
    tensor, point = problem.tensor, run.point
    Z, error = point.scores(tensor), tensor.squared_norm - point.objective
    model = complete_model(tensor, data.weights, point.factors[1:], Z, error)
    model = replace(
        model, observed=data.observed, noise=model.noise / (1 - data.fraction)
    )
    model = data.with_means(model, data.means, model.prior_mean)
    negligible = (PAPER_TOL if tol is None else tol) * error
    if run.converged and _imputed_sum_of_squares(data, model) < negligible:
        # Too few values are missing to move the factors, so only their samples change.
        Z = np.asarray(transform(data.samples, model), np.float64) / tensor.scale
        run.amend(_with_scores(data, problem, point.weights, model, Z))
        return Projection(model, Z, error)

    # The imputed means shrank each score to the observed fraction.
    variances = model.prior_variances / (1 - data.fraction) ** 2
    first = _impute(
        data, problem, point.weights, replace(model, prior_variances=variances)
    )
    run.amend(first)
    tol = IMPUTING_TOL * (1 - data.fraction) ** 2 if tol is None else tol
    run.follow(problem, _steps(data, problem, first), tol)
    assert isinstance(run.point, _ImputedPoint)
    return _result(data, problem, run.point)


def _steps(data: Incomplete, problem: Problem, point: _ImputedPoint) -> Steps:
    """Update the model and impute, again and again, with momentum."""
    previous, remaining = point.imputation.model, RemainingGain(problem)
    streak, damping, last_step = 0, _DAMPING, np.zeros(1)
    lowest, waited = inf, 0
    while True:
        before = float(data.average(point.imputation.errors))
        updated, step = _update(data, problem, point, damping)
        # A step that is larger than the last, or goes back on it, shows an overshoot.
        along, size = float(np.sum(step * last_step)), float(np.sum(step**2))
        last_size = float(np.sum(last_step**2)) or inf
        lowest, waited = min(lowest, before), 0 if before < lowest else waited + 1
        if along < -last_size / 2 or waited >= _CIRCLING_STEPS:
            damping, waited = 2 * damping, 0
        streak = streak if along >= 0 and size < last_size else 0
        ahead = _extrapolated(problem.constraints, updated, previous, streak)
        point = _impute(data, problem, point.weights, ahead)
        previous, last_step, streak = updated, step, streak + 1
        residual = float(data.average(point.imputation.errors))
        gained = size + data.n_samples * abs(residual - before)
        error = min(data.n_samples * residual, point.objective)
        yield point, remaining.after(gained, error)


def _impute(
    data: Incomplete, problem: Problem, weights: Array, model: Model
) -> _ImputedPoint:
    imputation = Imputation.of(data.samples, model, for_loadings=True)
    Z = imputation.scores + mean_offset(model)
    point = _with_scores(data, problem, weights, model, Z)
    return _ImputedPoint(
        point.weights, point.factors, point.product, imputation=imputation
    )


def _with_scores(
    data: Incomplete, problem: Problem, weights: Array, model: Model, Z: Array
) -> Point:
    Z = np.where(data.roots, Z, 0) * data.roots
    return problem.refit_samples(
        Point(weights, [Z, *model.factors], Product(Z.T, (0,)))
    )


def _update(
    data: Incomplete, problem: Problem, point: _ImputedPoint, damping: float
) -> tuple[Model, Array]:
    """Return the next model, and the step of the factors times the weights."""
    imputation, n = point.imputation, data.n_samples
    model = imputation.model
    S, stretch = _stretched(data, imputation)
    if 0 in problem.constraints.orthogonal:
        S = point.factors[0] * point.weights
    sketch, basis = _sketch(data, imputation, S)
    problem = replace(problem, tensor=sketch, squared_norm=sketch.squared_norm)
    factors = [basis.T @ unit_columns(S), *model.factors]
    added = _regression_terms(data, imputation, S, stretch, sketch, basis, damping)
    swept = problem.sweep(factors, modes=added.keys(), added=added)
    steps = [
        new - old for new, old in zip(swept.factors[1:], model.factors, strict=True)
    ]
    if is_matrix(data.samples.shape):
        # A turn within their span leaves a matrix's model as it is, and is undone here.
        pairs = zip(steps, model.factors, strict=True)
        steps = [step - U @ np.linalg.lstsq(U, step)[0] for step, U in pairs]
        swept = principal_axes(problem, swept)

    gram = sketch.unfoldings(0, {}).outer_dot(np.eye(basis.shape[1])[None])[0]
    left_out = largest_left_out(gram[1:, 1:], sketch.project(swept.factors[1:])[1:])
    Z, means = imputation.scores, None
    updated = estimate(
        replace(model, factors=swept.factors[1:]),
        (Z - data.average(Z)) * data.roots / sqrt(n),
        explained=data.average(Z**2),
        residual=float(data.average(imputation.errors)),
        n_samples=model.n_samples,
        n_copies=n,
        observed=data.observed,
        prior_mean=model.prior_mean,
        left_out=left_out / n,
        copies=data.weights.copies,
    )
    if model.mean is not None:
        first_row = sketch.pseudo_samples(np.eye(sketch.shape[0], 1)).dense(DOUBLE)
        means = data.refitted_means(
            model, imputation.latent, first_row.ravel() / sqrt(n)
        )
    return data.with_means(updated, means, data.average(Z)), np.vstack(
        steps
    ) * point.weights


def _stretched(data: Incomplete, imputation: Imputation) -> tuple[Array, Array]:
    """Return `latent` with the scores' mean and variance, and what it was scaled by.

    Only the variation of `latent` is shrunk. Without centring, a weak component would
    otherwise be left with nothing but its mean to fit.
    """
    scores, latent = (
        A - data.average(A) for A in (imputation.scores, imputation.latent)
    )
    stretch = np.sqrt(observed_mean(data.average(scores**2), data.average(latent**2)))
    mean = data.average(imputation.scores) + mean_offset(imputation.model)
    return (latent * stretch + mean) * data.roots, stretch


def _sketch(data: Incomplete, imputation: Imputation, S: Array) -> tuple[Tensor, Array]:
    """Return pseudo-samples of the data, imputed with `latent`, and their basis.

    The first is the mean. The next span the scores S, and the rest are random.
    """
    model = imputation.model
    imputed = data.samples.imputed(model, imputation.latent)
    generator = np.random.default_rng(0)  # deterministic fits must stay so
    probes = [generator.standard_normal((n, _N_PROBES)) for n in model.sample_shape]
    basis = data.roots / sqrt(data.n_samples)
    for columns in S, imputed.project(probes):
        basis = np.hstack([basis, orthogonal_complement(basis, columns)])
    basis = np.pad(basis, [(0, 0), (0, max(model.rank - basis.shape[1], 0))])
    return imputed.pseudo_samples(basis), basis


def _regression_terms(
    data: Incomplete,
    imputation: Imputation,
    S: Array,
    stretch: Array,
    sketch: Tensor,
    basis: Array,
    damping: float,
) -> dict[int, Array]:
    """Return, by mode, what turns the sketch's product with S into a regression.

    The sketch's residual is zero at the missing entries. So its product is the gradient
    at the observed ones, which a plain sweep would divide by the sum of all the squared
    scores. A regression divides by the sum over the observed entries. If the missing
    entries hold the fraction `lacking` of that sum, the step is therefore longer by
    gradient * lacking / (1 - lacking). The other terms are the scores' variances at the
    missing entries, and the damping.
    """
    model, roots, rank = imputation.model, data.roots, S.shape[1]
    variances = imputation.latent_variances * stretch * roots
    moments = observed_mean(S * S, roots) + variances * stretch
    # These rows add up the variances, and the second moments, over the missing entries.
    totals = data.samples.missing().pseudo_samples(np.hstack([variances, moments]))
    all_variances, all_moments = roots.T @ variances, roots.T @ moments
    U = dict(enumerate(model.factors, 1))
    squares = {0: np.eye(2 * rank)} | {j: np.tile(U[j] ** 2, 2) for j in U}
    # A product that leaves the first feature mode leaves all the others too.
    of_totals, of_sketch = (
        totals.product(1, squares),
        sketch.product(1, {0: basis.T @ S}),
    )
    lengths, terms = np.linalg.norm(S, axis=0), {}
    for mode in U:
        in_variances, in_moments = np.hsplit(
            of_totals.contract_others(mode, squares), 2
        )
        others = np.prod([U[j].T @ U[j] for j in U if j != mode], axis=0)
        fitted = U[mode] @ (((imputation.latent * roots).T @ S) * others)
        if model.mean is not None and not model.center:
            mean = as_tensor(model.mean.reshape(1, *model.sample_shape) / model.scale)
            fitted += mean.product(1, {0: roots.T @ S}).contract_others(mode, U)
        gradient = of_sketch.contract_others(mode, U) - fitted
        ridge = _RIDGE * data.average(imputation.penalties) * len(U[mode]) * stretch
        gradient -= (all_variances - in_variances + ridge) * U[mode]
        lacking = observed_mean(in_moments, all_moments + ridge * stretch)
        lacking = np.minimum(lacking, 1 - _LEAST_OBSERVED)
        term = in_variances * U[mode] + gradient * lacking / (1 - lacking)
        term = term + damping * lengths**2 * U[mode]
        terms[mode] = observed_mean(term, lengths)
    return terms


def _extrapolated(
    constraints: Constraints, new: Model, old: Model, streak: int
) -> Model:
    if not streak:
        return new
    pairs = enumerate(zip(new.factors, old.factors, strict=True), 1)
    factors = [constraints.nearest(j, extrapolate(*pair, streak)) for j, pair in pairs]
    return replace(new, factors=factors)


def _imputed_sum_of_squares(data: Incomplete, model: Model) -> float:
    """Return the expected sum of squares of the imputed values."""
    if data.means is None:
        return inf
    squares = replace(model, factors=[U * U for U in model.factors])
    variances = model.axes**2 @ model.variances
    return data.n_samples * squares.project(1 - data.observed) @ variances


def _result(data: Incomplete, problem: Problem, point: _ImputedPoint) -> Projection:
    imputation = point.imputation
    model, total = imputation.model, imputation.squared_norms
    Z = imputation.scores + mean_offset(model)
    errors = cp_errors = imputation.errors
    model = replace(model, residual=float(data.average(errors)))
    if not model.center or 0 in problem.constraints.orthogonal:
        rows = observed_mean(point.factors[0] * point.weights, data.roots)
        measured = data.samples.measure(
            replace(model, mean=model.origin), _errors, Z, rows
        )
        total, errors, cp_errors = measured.T
    variance, residual = float(data.average(total)), float(data.average(errors))
    model = about_origin(model, variance, data.average(Z**2), residual)
    return Projection(model, Z, float(data.weights.total(cp_errors)))


def _errors(observed: Observed, Z: Array, rows: Array) -> Array:
    errors = observed.summed_errors(Z)
    others = errors if np.allclose(Z, rows, 1e-12, 0) else observed.summed_errors(rows)
    return np.column_stack([observed.squared_norms, errors, others])
