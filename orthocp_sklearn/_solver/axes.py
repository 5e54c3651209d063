"""Comparing sets of orthonormal axes, on a small array that stands for X."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from .._linalg import squared_norm
from .als import Point, Problem, with_momentum
from .start import STARTS
from .stopping import rounding

# After so many more sweeps, a choice is dropped if it trails the best by this fraction
# of G. On real data none came back from further behind. The last margin is a tie.
_HEATS = (0, 0.3), (3, 0.06), (9, 1e-4)
_ROUNDINGS = 100  # a smaller gain may be all that an exact fit has left


def most_explaining(problems: Sequence[Problem]) -> int:
    """Return the place of the problem with the highest G; of tied ones, the first."""
    points = {place: _start(problem) for place, problem in enumerate(problems)}
    sweeps = {place: with_momentum(problems[place], p) for place, p in points.items()}
    for n_sweeps, margin in _HEATS:
        for place in points:
            *_, points[place] = points[place], *islice(sweeps[place], n_sweeps)
        least = (1 - margin) * max(point.objective for point in points.values())
        points = {place: p for place, p in points.items() if p.objective >= least}
        if len(points) == 1:
            break
    return min(points)


def _start(problem: Problem) -> Point:
    unused = np.random.default_rng(0)
    return problem.evaluate(*STARTS["svd"](problem.tensor, problem.constraints, unused))


def gain_if_freed(problem: Problem, point: Point) -> float:
    """Return the most that G gains from one update of an axis without its constraint.

    That takes the products of one sweep. A fit with that axis free gains more.
    """
    point = problem.refit_samples(replace(point, product=None))
    U, product, best = dict(enumerate(point.factors)), point.product, 0.0
    for mode in problem.constraints.orthogonal:
        if product is None or mode not in product.modes:
            product = problem.tensor.product(mode, U)
        best = max(best, squared_norm(product.contract_others(mode, U)))
    gained = best - point.objective
    return gained if gained > _ROUNDINGS * rounding(problem) else 0.0
