"""A whole fit: look at the data, start, refine, keep the best start, and report."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from tqdm import tqdm

from .._algebra import Array
from .._algebra.constraints import Constraints
from .._algebra.contractions import squared_norm
from .._algebra.product import Product
from .._checks.weights import or_ones
from .._data.protocol import Observed, Samples, Survey, Tensor
from .._solver.sketch import importance_of
from .accelerated.solver import AcceleratedSolver
from .filling import transform
from .gaps import Gaps, GapSolver, without_empty
from .matrix import is_matrix
from .model import Model, complete_model
from .options import Options
from .paper.solver import PlainSolver
from .paper.sweeps import Point, Problem
from .precision import needs_double, unresolved
from .stopping import GAPS_TOL, PAPER_TOL, Run


@dataclass(frozen=True)
class Fit:
    """The outcome of a run. Its numbers are in units of the tensor's scale."""

    samples: Samples  # in which those that are all gaps have no weight
    tensor: Tensor  # with the first fills in any gaps
    run: Run
    model: Model | None = None  # for complete data, only after `described`
    coordinates: Array | None = None  # of the samples that have weight
    squared_error: float = 0.0  # of the CP model, over the observed entries


def decompose(
    samples: Samples, constraints: Constraints, center: bool, options: Options
) -> Fit:
    """Solve from every start, and return the best, sorted and with its signs fixed."""
    samples, survey = require_observed(samples, samples.survey(constraints, center))
    gaps = Gaps(samples, survey) if survey.n_gaps.any() else None
    fills = gaps.first_fills(center) if gaps else None
    tensor = samples.tensor(constraints, survey, center, fills)
    # A second try in float64 must make the same random draws.
    again = deepcopy(options) if tensor.dtype == np.float32 else options
    fit = _best_start(samples, survey, tensor, gaps, constraints, options)
    if needs_double(tensor, fit.run.point):
        tensor = samples.tensor(constraints, survey, center, double=True)
        fit = _best_start(samples, survey, tensor, gaps, constraints, again)
    return _canonical(fit)


def require_observed(samples: Samples, survey: Survey) -> tuple[Samples, Survey]:
    """Leave out the samples that are all gaps, and raise if there are no others."""
    if (kept := without_empty(samples, survey)) is None:
        raise ValueError(
            "Every entry of the input is missing: there is nothing to fit."
        )
    return kept


def _best_start(
    samples: Samples,
    survey: Survey,
    tensor: Tensor,
    gaps: Gaps | None,
    constraints: Constraints,
    options: Options,
) -> Fit:
    problem = Problem(tensor, constraints, options.epsilon, options.solver != "als")
    # With gaps, the first fills get half of the sweeps, and must leave the rest.
    max_iter, tol = options.max_iter, options.tol
    if gaps:
        max_iter, tol = max_iter // 2, tol or None
    solver = PlainSolver(problem, tol)
    if options.solver != "als" and max_iter:
        copies = or_ones(samples.weights, samples.shape[0]).copies
        solver = AcceleratedSolver(
            problem, tol, importance_of(copies, survey.sample_norms)
        )

    def solve(number: int) -> Fit:
        start = solver.start(_init(problem, options, number), options.generator)
        with _progress(options, number) as tick:
            run = Run(start, max_iter, tick)
            solver.refine(run)
            if gaps:
                return _refill(gaps, problem, run, options)
        return Fit(samples, tensor, run)

    fits = map(solve, range(options.n_init))
    if gaps:  # each has its own fills, so G cannot compare them
        return min(fits, key=lambda fit: fit.squared_error)
    return max(fits, key=lambda fit: fit.run.point.objective)


def _init(problem: Problem, options: Options, number: int) -> str | list[Array]:
    """Return the user's start, and after it randomised ones."""
    constraints, init = problem.constraints, options.init
    # Algorithm 1 only draws on orthonormal modes between the first and the last.
    can_draw = len(constraints.orthogonal) > 1 and constraints.ndim > 2
    if number:
        init = "random_row" if can_draw and number % 2 == 0 else "random"
    arbitrary = not isinstance(init, str) or init == "random"
    converging = options.converging and options.solver != "als"
    if arbitrary and converging and is_matrix(problem.tensor.shape):
        return "svd"  # sweeps would only creep towards what Algorithm 1 gives exactly
    return init


def _refill(gaps: Gaps, problem: Problem, run: Run, options: Options) -> Fit:
    """Carry on a run that has fitted the first fills."""
    tensor, tol = problem.tensor, options.tol
    run.max_iter = options.max_iter  # the other half of the sweeps
    fit = Fit(gaps.samples, tensor, run)
    Z = _coordinates(fit)
    error = tensor.squared_norm - run.point.objective
    model = complete_model(tensor, gaps.weights, run.point.factors[1:], Z, error)
    model = replace(model, observed=gaps.observed)
    model = gaps.about(model, gaps.means, model.prior_mean)
    if (
        run.converged
        and gaps.at_stake(model) < (PAPER_TOL if tol is None else tol) * error
    ):
        # The gaps are too few to move the factors, so only their own samples change.
        Z = np.asarray(transform(gaps.samples, model), np.float64) / tensor.scale
        roots = np.sqrt(gaps.weights.copies)[:, None]
        product = Product((np.where(roots, Z, 0) * roots).T, (0,))
        run.amend(problem.refit_samples(replace(run.point, product=product)))
        return Fit(gaps.samples, tensor, run, model, Z, error)
    solver = GapSolver(gaps, problem, model, run)
    solver.refine(GAPS_TOL * (1 - gaps.share) ** 2 if tol is None else tol)
    return Fit(gaps.samples, tensor, run, *solver.result())


@contextmanager
def _progress(options: Options, number: int) -> Iterator[Callable[[], Any]]:
    """Provide the function to call after each sweep."""
    if not options.verbose:  # even a disabled bar shows in a small fit
        yield lambda: None
        return
    label = f"start {number + 1}/{options.n_init}"
    with tqdm(desc=label, total=options.max_iter, unit="sweep") as bar:
        yield bar.update


def _canonical(fit: Fit) -> Fit:
    """Sort by weight, and move every sign into the first factor."""
    point = fit.run.point
    order = np.argsort(-np.abs(point.weights), kind="stable")
    weights = point.weights[order]
    factors = [factor[:, order] for factor in point.factors]
    flips = np.ones(len(order))
    for factor in factors[1:]:
        signs = np.sign(factor[np.abs(factor).argmax(axis=0), np.arange(len(order))])
        factor *= signs
        flips *= signs
    factors[0] *= np.where(weights < 0, -flips, flips)
    product = None
    if point.product and 0 in point.product.modes:
        product = Product((_coordinates(fit)[:, order] * flips).T, (0,))
    fit.run.point = Point(np.abs(weights), factors, product)
    if fit.model is None or fit.coordinates is None:
        return fit
    model = fit.model.reordered(factors[1:], order, flips)
    return replace(fit, model=model, coordinates=fit.coordinates[:, order] * flips)


def _coordinates(fit: Fit) -> Array:
    """Project the tensor on the components. The run's last pass may have done that."""
    point = fit.run.point
    if point.product and 0 in point.product.modes:
        return point.product.contract_others(0, dict(enumerate(point.factors)))
    return fit.tensor.project(point.factors[1:])


def described(fit: Fit, factors: list[Array]) -> Fit:
    """Give a fit its model, about the feature factors as they will be stored."""
    if fit.model:
        return replace(fit, model=replace(fit.model, factors=factors))
    samples, tensor, point = fit.samples, fit.tensor, fit.run.point
    weights = or_ones(samples.weights, samples.shape[0])
    if point.product or samples.weights:
        Z = _coordinates(fit)
    else:  # one pass either way, and this one gives just what `transform` will
        model = complete_model(
            tensor,
            weights,
            factors,
            point.factors[0] * point.weights,
            tensor.squared_norm - point.objective,
        )
        Z = np.asarray(transform(samples, model), np.float64) / tensor.scale
    error = tensor.squared_norm - squared_norm(Z)
    model = complete_model(tensor, weights, factors, Z, error)
    # A difference of squared norms is free, but all rounding when the fit is close.
    if error < float(np.finfo(samples.dtype).eps) ** 0.4 * tensor.squared_norm:
        error = float(weights.total(samples.measure(model, _errors)))
        model = complete_model(tensor, weights, factors, Z, error)
    error += squared_norm(Z - point.factors[0] * point.weights)
    coordinates = None if samples.weights else Z
    return Fit(samples, tensor, fit.run, model, coordinates, error)


def _errors(observed: Observed) -> Array:
    return observed.errors(observed.products)


def check_convergence(
    fit: Fit, options: Options, stored: np.dtype[Any], stacklevel: int
) -> None:
    """Warn if a fit of data whose type was `stored` is not to be relied on.

    Call this before `described`, when only a fit with gaps has a model.
    """
    if not options.converging:
        return
    run, tensor = fit.run, fit.tensor
    message = unresolved(tensor, run.point, stored, with_gaps=fit.model is not None)
    if not (message or run.converged):
        share = min(run.point.objective / (tensor.squared_norm or 1.0), 1)
        message = (
            f"The fit stopped at max_iter={options.max_iter} sweeps with its stopping "
            f"measure at {run.measured:.2g}, above tol={run.tol:g}. It explains "
            f"{share:.4%} of the squared norm, and the constraints hold. Raise "
            "max_iter or tol, or set tol=0 for a fixed number of sweeps."
        )
    if message:
        run.converged = False
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel + 1)
