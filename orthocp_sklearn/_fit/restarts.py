"""What surrounds the sweeps: restarts, the progress bar, the warning and signs."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from tqdm import tqdm

from .._algebra.constraints import Constraints
from .._algebra.product import Product
from .._data.protocol import Tensor
from .options import Options
from .solvers import SOLVERS
from .starts import STARTS
from .stopping import Run
from .sweeps import Point, Problem


def best_run(tensor: Tensor, constraints: Constraints, options: Options) -> Run:
    """Solve from every start, and return the run with the largest G, tidied."""
    problem = Problem(tensor, constraints, options.epsilon)
    solver = SOLVERS[options.solver](tensor, problem, options.tol)

    def solve(number: int) -> Run:
        start = _start(tensor, problem, options, number)
        with _progress(options, number) as tick:
            run = Run(start, options.max_iter, tick)
            solver.refine(run)
        return run

    run = max(map(solve, range(options.n_init)), key=lambda run: run.point.objective)
    if options.max_iter and options.tol and not run.converged:
        share = run.point.objective / (tensor.squared_norm or 1.0)
        warnings.warn(
            f"The fit stopped at max_iter={options.max_iter} sweeps with its stopping "
            f"measure at {run.progress:.2g}, above tol={options.tol:g}. It explains "
            f"{share:.4%} of the squared norm, and the constraints hold. Raise "
            "max_iter or tol, or set tol=0 for a fixed number of sweeps.",
            ConvergenceWarning,
            stacklevel=4,
        )
    run.point = _canonical(run.point)
    return run


def _start(tensor: Tensor, problem: Problem, options: Options, number: int) -> Point:
    constraints, init = problem.constraints, options.init
    # Algorithm 1 only draws on orthonormal modes between the first and the last.
    can_draw = len(constraints.orthogonal) > 1 and constraints.ndim > 2
    if number:
        init = "random_row" if can_draw and number % 2 == 0 else "random"
    if isinstance(init, str):
        factors, product = STARTS[init](tensor, constraints, options.generator)
    else:
        factors, product = list(init), None
    # No sweep would ever correct the row of a slice that was never observed.
    for mode, unseen in tensor.unobserved_slices.items():
        factors[mode] = constraints.project(mode, factors[mode] * ~unseen[:, None])
        product = None
    return problem.evaluate(factors, product)


@contextmanager
def _progress(options: Options, number: int) -> Iterator[Callable[[], Any]]:
    """Provide the function to call after each sweep."""
    if not options.verbose:  # even a disabled bar shows in a small fit
        yield lambda: None
        return
    label = f"start {number + 1}/{options.n_init}"
    with tqdm(desc=label, total=options.max_iter, unit="sweep") as bar:
        yield bar.update


def _canonical(point: Point) -> Point:
    """Sort by weight, and move every sign into the first factor."""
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
    return Point(np.abs(weights), factors, point.objective, product)
