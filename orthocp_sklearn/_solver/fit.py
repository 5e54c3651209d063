"""A whole fit: summarise the data, start, refine, keep the best start, and report."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from tqdm import tqdm

from .._core.aliases import Array
from .._core.constraints import Constraints
from .._core.linalg import Product, is_matrix, squared_norm
from .._core.warnings import warn
from .._data.protocol import Observed, Samples, Tensor, weights_of
from .._model.imputation import transform
from .._model.model import Projection
from .._model.moments import complete_model
from .als import Point, Problem
from .axes import OtherAxes, best_choices, compare_axes
from .observed import fit_observed
from .options import Options
from .plan import Plan, plan_of
from .prepared import Prepared, prepare
from .stopping import Run, single_resolves, unresolved


@dataclass(frozen=True)
class Fit:
    """The best run. Its numbers are in units of the tensor's scale."""

    # The samples, in which those that are wholly missing have no weight.
    samples: Samples
    # X as it was fitted, with any missing values at their first imputed ones.
    tensor: Tensor
    # The constraints, with the orthonormal axes settled.
    constraints: Constraints
    run: Run
    # The model of the observed entries, or None if there were no missing values.
    observed_fit: Projection | None
    other_axes: OtherAxes = OtherAxes()  # noqa: RUF009


def decompose(
    samples: Samples, constraints: Constraints, center: bool, options: Options
) -> Fit:
    """Solve from every start, and return the best, sorted and with its signs fixed."""

    def attempt(plan: Plan, options: Options) -> Fit | None:
        with plan.threads():
            prepared = prepare(samples, constraints, center, options, plan)
        return _best_axes(prepared, options) if prepared else None

    plan = plan_of(samples, constraints, options)
    if plan != plan.in_double():
        # A second try must make the same random draws.
        again = deepcopy(options)
        fit = attempt(plan, options)
        if fit and _is_resolved(fit):
            return _canonical(fit)
        options = again
    fit = attempt(plan.in_double(), options)
    assert fit
    return _canonical(fit)


def _is_resolved(fit: Fit) -> bool:
    """Return whether float32 was enough.

    With missing values it always is, because the imputed X is multiplied in float64.
    """
    return bool(fit.observed_fit) or single_resolves(
        fit.tensor, fit.run.point.objective
    )


def _best_axes(prepared: Prepared, options: Options) -> Fit:
    if not prepared.problem.constraints.choices:
        return _best_start(prepared, options)
    # Imputed means favour the axis that they lie along, so whole fits decide.
    slack = prepared.incomplete.missing_fraction if prepared.incomplete else 0
    with prepared.plan.threads():
        rivals = best_choices(prepared.problem, prepared.compression, slack)
    fits = (_best_start(prepared.under(c, own), options.under(c)) for c, own in rivals)
    return min(fits, key=_shortfall)


def _best_start(prepared: Prepared, options: Options) -> Fit:
    on_x = prepared.on_x
    incomplete = prepared.incomplete

    def from_start(number: int) -> tuple[Fit, Point]:
        """Also return the point from before any missing values were imputed again."""
        init = _init(on_x, options, number)
        start = prepared.start(init, options.generator)
        # With missing values, the first imputed values get half of the sweeps.
        first_sweeps = options.max_iter // 2 if incomplete else options.max_iter
        observed_fit = None
        with _progress(options, number) as tick:
            run = Run(start, first_sweeps, tick)
            prepared.solve(run, init, options.generator)
            point = run.point
            run.max_iter = options.max_iter
            if incomplete:
                observed_fit = fit_observed(incomplete, on_x, run, options.tol)
        fit = Fit(prepared.samples, on_x.tensor, on_x.constraints, run, observed_fit)
        return fit, point

    solutions = map(from_start, range(options.n_init))
    fit, point = min(solutions, key=lambda solution: _shortfall(solution[0]))
    if not options.compare_axes:
        return fit
    slack = incomplete.missing_fraction if incomplete else 0
    others = compare_axes(prepared.problem, prepared.compression, point, slack)
    return replace(fit, other_axes=others)


def _shortfall(fit: Fit) -> float:
    """Each fit imputes missing values in its own way, so G cannot compare them."""
    return (
        fit.observed_fit.squared_error if fit.observed_fit else -fit.run.point.objective
    )


def _init(problem: Problem, options: Options, number: int) -> str | list[Array]:
    """Return the user's start, and after it randomised ones."""
    constraints = problem.constraints
    init = options.init
    # Algorithm 1 only draws on orthonormal modes between the first and the last.
    can_draw = len(constraints.orthogonal) > 1 and constraints.ndim > 2
    if number:
        init = "random_row" if can_draw and number % 2 == 0 else "random"
    arbitrary = not isinstance(init, str) or init == "random"
    converging = options.converging and options.solver != "als"
    if arbitrary and converging and is_matrix(problem.tensor.shape):
        # Sweeps would only creep towards what Algorithm 1 gives exactly.
        return "svd"
    return init


@contextmanager
def _progress(options: Options, number: int) -> Iterator[Callable[[], Any]]:
    """Provide the function to call after each sweep."""
    if not options.verbose:
        # Even a disabled bar slows a small fit.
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
        strongest = np.abs(factor).argmax(axis=0)
        signs = np.sign(factor[strongest, np.arange(len(order))])
        factor *= signs
        flips *= signs
    factors[0] *= np.where(weights < 0, -flips, flips)
    product = None
    if point.product and 0 in point.product.modes:
        scores = point.scores(fit.tensor)[:, order] * flips
        product = Product(scores.T, (0,))
    fit.run.point = Point(np.abs(weights), factors, product)
    if fit.observed_fit is None:
        return fit
    model, Z, error = fit.observed_fit
    model = model.reordered(factors[1:], order, flips)
    return replace(fit, observed_fit=Projection(model, Z[:, order] * flips, error))


def projection_of(fit: Fit, factors: list[Array]) -> Projection:
    """Return the model of a fit, about the feature factors as they will be stored."""
    if fit.observed_fit:
        model = replace(fit.observed_fit.model, factors=factors)
        return fit.observed_fit._replace(model=model)
    samples = fit.samples
    tensor = fit.tensor
    point = fit.run.point
    model_of = partial(complete_model, tensor, weights_of(samples), factors)
    fitted = point.factors[0] * point.weights
    if point.product or samples.weights:
        Z = point.scores(tensor)
    else:
        # The scores take a pass either way, and this one gives just what `transform`
        # will.
        model = model_of(fitted, tensor.squared_norm - point.objective)
        Z = np.asarray(transform(samples, model), np.float64) / tensor.scale
    error = tensor.squared_norm - squared_norm(Z)
    # A difference of squared norms is free, but loses its digits when the fit is close.
    if error < float(np.finfo(samples.dtype).eps) ** 0.4 * tensor.squared_norm:
        errors = samples.measure(model_of(Z, error), _projection_errors)
        error = float(weights_of(samples).total(errors))
    return Projection(model_of(Z, error), Z, error + squared_norm(Z - fitted))


def _projection_errors(observed: Observed) -> Array:
    return observed.errors(observed.products)


def check_convergence(fit: Fit, options: Options, stored: np.dtype[Any]) -> None:
    """Warn if a fit is not to be relied on, and mark its run as unconverged.

    `stored` is the type that the data had.
    """
    if not options.converging:
        return
    run = fit.run
    tensor = fit.tensor
    message = unresolved(tensor, run.point, stored, with_missing=bool(fit.observed_fit))
    if not (message or run.converged):
        explained = run.point.objective
        if fit.observed_fit:
            # G belongs to other imputed values.
            explained = tensor.squared_norm - fit.observed_fit.squared_error
        fraction = min(max(explained, 0) / (tensor.squared_norm or 1.0), 1)
        how = "before it had settled"
        if run.tol < run.measured < np.inf:
            how = f"with its measure at {run.measured:.2g}, above tol={run.tol:g}"
        message = (
            f"The fit stopped at max_iter={options.max_iter} sweeps {how}. It explains "
            f"{fraction:.4%} of the squared norm, and the constraints hold. Raise "
            "max_iter or tol, or set tol=0 for a fixed number of sweeps."
        )
    if message:
        run.converged = False
        warn(message, ConvergenceWarning)
