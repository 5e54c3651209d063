"""What surrounds the sweeps: restarts, the progress bar, the warning and signs."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from tqdm import tqdm

from .._algebra.constraints import Constraints
from .._algebra.product import Product
from .._data.protocol import Samples, Tensor
from .em import EM_SOLVERS
from .gaussian import Variances, mean_score
from .matrix import is_matrix
from .options import Options
from .resolution import needs_double, unresolved
from .solvers import SOLVERS
from .starts import STARTS
from .stopping import Run
from .sweeps import Point, Problem


@dataclass(frozen=True)
class Fit:
    """The best run, with its components sorted and their signs fixed."""

    tensor: Tensor  # with gaps, as last filled
    run: Run
    variances: Variances | None  # with gaps only, where the fit itself needs them


def best_fit(
    samples: Samples, constraints: Constraints, center: bool, options: Options
) -> Fit:
    """Solve from every start, keep the best, and warn if it did not converge."""
    tensor = samples.tensor(constraints, center)
    again = deepcopy(options) if tensor.dtype == np.float32 else options
    fit = _best_start(samples, tensor, constraints, options)
    if needs_double(fit.tensor, fit.run.point):
        tensor = samples.tensor(constraints, center, double=True)
        fit = _best_start(samples, tensor, constraints, again)
    converging = options.max_iter and options.tol
    if converging and (trouble := _trouble(fit, samples, options)):
        fit.run.converged = False
        warnings.warn(trouble, ConvergenceWarning, stacklevel=4)
    return _canonical(fit)


def _best_start(
    samples: Samples, tensor: Tensor, constraints: Constraints, options: Options
) -> Fit:
    problem = Problem(tensor, constraints, options.epsilon, options.solver != "als")
    solver = SOLVERS[options.solver](tensor, problem, options.tol)

    def solve(number: int) -> tuple[float, Fit]:
        start = _start(tensor, problem, options, number)
        with _progress(options, number) as tick:
            run = Run(start, options.max_iter, tick)
            if tensor.complete:
                solver.refine(run)
                return run.point.objective, Fit(tensor, run, None)
            em = EM_SOLVERS[options.solver](samples, tensor, problem, options.tol)
            em.refine(run)
        # Each run has its own fills, so it is their likelihoods that can be compared.
        merit = mean_score(samples, em.filling.basis()) if options.n_init > 1 else 0
        return merit, Fit(em.filling.tensor, run, em.filling.variances)

    return max(map(solve, range(options.n_init)), key=lambda pair: pair[0])[1]


def _start(tensor: Tensor, problem: Problem, options: Options, number: int) -> Point:
    constraints, init = problem.constraints, options.init
    # Algorithm 1 only draws on orthonormal modes between the first and the last.
    can_draw = len(constraints.orthogonal) > 1 and constraints.ndim > 2
    if number:
        init = "random_row" if can_draw and number % 2 == 0 else "random"
    if isinstance(init, str) and init != "random":
        return problem.evaluate(*STARTS[init](tensor, constraints, options.generator))
    converging = options.max_iter and options.tol and options.solver != "als"
    if converging and is_matrix(tensor.shape):
        # Sweeps would only creep towards what Algorithm 1 gives exactly.
        return problem.evaluate(*STARTS["svd"](tensor, constraints, options.generator))
    if isinstance(init, str):
        init = STARTS[init](tensor, constraints, options.generator)[0]
    start = problem.evaluate(list(init))
    if tensor.complete or not options.max_iter:
        return start
    # Fills would keep for ever what the start happens to say of unobserved slices.
    return replace(problem, epsilon=0).sweep(start.factors, start.product)


def _trouble(fit: Fit, samples: Samples, options: Options) -> str | None:
    run, tensor = fit.run, fit.tensor
    message = unresolved(tensor, run.point, samples.dtype)
    if message or run.converged:
        return message
    share = run.point.objective / (tensor.squared_norm or 1.0)
    return (
        f"The fit stopped at max_iter={options.max_iter} sweeps with its stopping "
        f"measure at {run.progress:.2g}, above tol={options.tol:g}. It explains "
        f"{share:.4%} of the squared norm, and the constraints hold. Raise "
        "max_iter or tol, or set tol=0 for a fixed number of sweeps."
    )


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
    point, variances = fit.run.point, fit.variances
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
        Z = point.product.contract_others(0, dict(enumerate(point.factors)))
        product = Product((Z[:, order] * flips).T, (0,))
    fit.run.point = Point(np.abs(weights), factors, product)
    if variances:
        variances = replace(variances, explained=variances.explained[order])
    return replace(fit, variances=variances)
