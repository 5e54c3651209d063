"""What surrounds the sweeps: restarts, the progress bar, the warning and signs."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from tqdm import tqdm

from .._algebra.constraints import Constraints
from .._data.protocol import Tensor
from .options import Options
from .starts import STARTS
from .stopping import Measure, RecentGains, Run, factor_change, follow
from .sweeps import Point, Problem, accelerated, plain


def best_run(tensor: Tensor, constraints: Constraints, options: Options) -> Run:
    """Solve from every start, and return the run with the largest G, tidied."""
    problem = Problem(tensor, constraints, options.epsilon)
    runs = (
        _solve(problem, start, options, f"start {number}/{options.n_init}")
        for number, start in enumerate(_starts(problem, options), 1)
    )
    run = max(runs, key=lambda run: run.point.objective)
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
    return replace(run, point=_canonical(run.point))


def _starts(problem: Problem, options: Options) -> Iterator[Point]:
    tensor, constraints = problem.tensor, problem.constraints
    # Algorithm 1 only draws on orthonormal modes between the first and the last.
    can_draw = len(constraints.orthogonal) > 1 and constraints.ndim > 2
    for number in range(options.n_init):
        init = options.init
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
        yield problem.evaluate(factors, product)


def _solve(problem: Problem, start: Point, options: Options, label: str) -> Run:
    measure: Measure
    if options.solver == "als":
        steps, measure = plain(problem, start), factor_change
    else:
        steps, measure = accelerated(problem, start), RecentGains(problem.tensor)
    steps = islice(steps, options.max_iter)
    if options.verbose:
        steps = tqdm(steps, desc=label, total=options.max_iter, unit="sweep")
    return follow(problem.tensor, start, steps, measure, options.tol)


def _canonical(point: Point) -> Point:
    """Sort by weight, and move every sign into the first factor."""
    order = np.argsort(-np.abs(point.weights), kind="stable")
    weights = point.weights[order]
    factors = [factor[:, order] for factor in point.factors]
    factors[0] *= np.where(weights < 0, -1, 1)
    for factor in factors[1:]:
        peaks = factor[np.abs(factor).argmax(axis=0), np.arange(len(order))]
        factor *= np.sign(peaks)
        factors[0] *= np.sign(peaks)
    return Point(np.abs(weights), factors, point.objective)
