"""The fit of incomplete data, from the first fit's end to the model that is kept."""

from dataclasses import replace
from math import inf, sqrt

import numpy as np

from .._core.aliases import Array
from .._core.constraints import Constraints
from .._core.linalg import Product, nearest_to_identity, safe_divide
from .._data.blocks import weighted
from .._data.protocol import Basis, Observed
from .._model.imputation import Imputation, mean_offset, transform
from .._model.model import Model, Projection
from .._model.moments import about_origin, complete_model, estimate
from .als import Point, Problem
from .descent import Descent
from .em import Expectation, matrix_mode, mean_imputed, turned
from .incomplete import Incomplete
from .stopping import PAPER_TOL, Run, Steps

# The rule for imputing takes its moments from the scores that it gives. So it is
# applied again until the scores move by at most this fraction of the squared error.
_SETTLED = 0.02
_MOST_IMPUTATIONS = 10


def fit_observed(
    data: Incomplete, problem: Problem, run: Run, tol: float | None
) -> Projection:
    """Carry on a run that has fitted `problem`, which has the means imputed."""
    tensor = problem.tensor
    Z = run.point.scores(tensor)
    error = tensor.squared_norm - run.point.objective
    first = complete_model(tensor, data.weights, run.point.factors[1:], Z, error)
    noise = first.noise / (1 - data.missing_fraction)
    model = replace(first, observed=data.observed, noise=noise)
    model = data.with_means(model, data.means, model.prior_mean)
    # A looser tol must not count here: the first fit understates a rare slice.
    negligible = min(PAPER_TOL, inf if tol is None else tol) * error
    if run.converged and _imputed_sum_of_squares(data, model) < negligible:
        # Too few values are missing to move the factors, so only their samples change.
        Z = np.asarray(transform(data.samples, model), np.float64) / tensor.scale
        run.amend(_with_scores(data, problem, run.point.weights, model, Z))
        return Projection(model, weighted(Z, data.weights.copies), error)

    descent = Descent(data, problem, first, Z, tol)
    run.follow(problem, _points(data, problem, descent), descent.tol)
    left_out = descent.left_out().variance(about_means=True)
    model, imputation = _imputing_model(
        data, problem.constraints, descent.best, left_out
    )
    return _result(data, problem, run, model, imputation)


def _points(data: Incomplete, problem: Problem, descent: Descent) -> Steps:
    """Give each step of EM its point on the data as it is then imputed."""
    for measure in descent.steps():
        best = descent.best
        weights = np.linalg.norm(best.latent * data.roots, axis=0)
        point = _with_scores(data, problem, weights, best.parameters, best.scores)
        yield point, measure


def _with_scores(
    data: Incomplete, problem: Problem, weights: Array, basis: Basis, Z: Array
) -> Point:
    """Return the point that has some scores. The weights need only be about right."""
    Z = weighted(Z, data.weights.copies)
    point = Point(weights, [Z, *basis.factors], Product(Z.T, (0,)))
    return problem.refit_samples(point)


def _imputed_sum_of_squares(data: Incomplete, model: Model) -> float:
    """Return the expected sum of squares of the imputed values."""
    if data.means is None:
        return inf
    squares = replace(model, factors=[U * U for U in model.factors])
    variances = model.score_variances()
    return data.n_copies * squares.project(1 - data.observed) @ variances


def _imputing_model(
    data: Incomplete, constraints: Constraints, best: Expectation, left_out: float
) -> tuple[Model, Imputation]:
    """Give the fitted components the moments that the rule for imputing needs."""
    parameters = best.parameters
    Z = best.scores
    if matrix_mode(parameters, constraints) is not None:
        # As for complete data, a matrix's components are its singular vectors.
        right = np.linalg.svd(np.linalg.qr(Z * data.roots, mode="r")).Vh.T
        _, turn = nearest_to_identity(right)
        parameters = turned(parameters, constraints, turn)
        Z = Z @ turn
    means, explained_by_means = _feature_means(data, best)
    basis = replace(parameters, mean=means)
    residual = max(best.squared_error / data.n_copies - explained_by_means, 0)
    for _ in range(_MOST_IMPUTATIONS):
        model = _model_of(data, basis, left_out, Z, residual)
        imputation = Imputation.of(data.samples, model)
        earlier = Z
        Z = imputation.scores + mean_offset(model)
        residual = float(data.average(imputation.errors))
        if data.average((Z - earlier) ** 2).sum() <= _SETTLED * residual:
            break
        if basis.center:
            # The rule trusts the components less than EM did, which can move the mean.
            shift = data.average(Z)
            moved = basis.expand(shift * basis.scale) * (np.asarray(data.observed) > 0)
            basis = replace(basis, mean=basis.mean + moved)
            Z = Z - shift
    return model, imputation


def _model_of(
    data: Incomplete, basis: Basis, left_out: float, Z: Array, residual: float
) -> Model:
    n_copies = data.n_copies
    model = estimate(
        basis,
        (Z - data.average(Z)) * data.roots / sqrt(n_copies),
        explained=data.average(Z**2),
        residual=residual,
        total_weight=n_copies * data.weights.unit,
        n_copies=n_copies,
        observed=data.observed,
        prior_mean=np.zeros(basis.rank),
        left_out=left_out,
        copies=data.weights.copies,
    )
    return data.with_means(model, basis.mean, data.average(Z))


def _feature_means(data: Incomplete, best: Expectation) -> tuple[Array | None, float]:
    """Return the means that best fit the observed entries, given each sample's K s.

    Also return what they take off a sample's squared error. Values are imputed about
    them even without centring.
    """
    if data.means is None:
        return None, 0.0
    parameters = best.parameters
    modelled = parameters.expand(data.average(best.latent) * parameters.scale)
    mean_residuals = safe_divide(mean_imputed(data, best) - modelled, data.observed)
    means = modelled + mean_residuals
    if parameters.mean is not None:
        means += parameters.mean
    explained = np.sum(data.observed * (mean_residuals / parameters.scale) ** 2)
    return np.where(np.asarray(data.observed) > 0, means, data.means), float(explained)


def _result(
    data: Incomplete, problem: Problem, run: Run, model: Model, imputation: Imputation
) -> Projection:
    """Measure a model on the samples as `transform` will project them."""
    Z = imputation.scores + mean_offset(model)
    run.amend(_with_scores(data, problem, run.point.weights, model, Z))
    total = imputation.squared_norms
    errors = cp_errors = imputation.errors
    model = replace(model, residual=float(data.average(errors)))
    if not model.center or 0 in problem.constraints.orthogonal:
        rows = safe_divide(run.point.factors[0] * run.point.weights, data.roots)
        basis = replace(model, mean=model.origin)
        total, errors, cp_errors = data.samples.measure(basis, _errors, Z, rows).T
    model = about_origin(
        model,
        total=float(data.average(total)),
        explained=data.average(Z**2),
        residual=float(data.average(errors)),
    )
    squared_error = float(data.weights.total(cp_errors))
    return Projection(model, weighted(Z, data.weights.copies), squared_error)


def _errors(observed: Observed, Z: Array, rows: Array) -> Array:
    errors = observed.summed_errors(Z)
    others = errors if np.allclose(Z, rows, 1e-12, 0) else observed.summed_errors(rows)
    return np.column_stack([observed.squared_norms, errors, others])
