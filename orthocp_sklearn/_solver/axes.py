"""Comparing sets of orthonormal axes, on a small array that stands for X."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._linalg import column_dots, squared_norm
from .als import Point, Problem, with_momentum
from .stopping import rounding

_TIE = 1e-4  # of G
# After so many more sweeps, a choice is dropped if it trails the best by this fraction
# of G. On real data none came back from further behind.
_HEATS = (0, 0.3), (3, 0.06), (9, _TIE)
_ROUNDINGS = 1000  # the least that an error counts as, since an exact fit has none


def most_explaining(problems: Sequence[Problem], slack: float) -> list[int]:
    """Return the place of the problem with the highest G; of tied ones, the first.

    If G may be off by the fraction `slack`, return all that are so near the highest.
    """
    unused = np.random.default_rng(0)
    points = {place: p.start("svd", unused) for place, p in enumerate(problems)}
    sweeps = {place: with_momentum(problems[place], p) for place, p in points.items()}
    for n_sweeps, margin in _HEATS:
        for place in points:
            for _ in range(n_sweeps):
                points[place] = next(sweeps[place])
        least = (1 - margin - slack) * max(point.objective for point in points.values())
        points = {place: p for place, p in points.items() if p.objective >= least}
        if len(points) == 1:
            break
    return list(points) if slack > _TIE else [min(points)]


def gain_if_freed(problem: Problem, point: Point) -> tuple[float, float]:
    """Return what G would gain at least with fewer constraints, and the squared error.

    Two cheap moves are tried for each orthonormal axis. One frees it and updates it.
    The other keeps it, and lets each component swap its other feature vectors for the
    strongest component's. Sweeps take long to get there, above all without centring.
    """
    tensor, point = problem.tensor, problem.refit_samples(replace(point, product=None))
    U, product, squares = (
        dict(enumerate(point.factors)),
        point.product,
        point.weights**2,
    )
    strongest = {j: U[j][:, [squares.argmax()]] for j in range(1, len(U))}
    best = point.objective
    for mode in problem.constraints.orthogonal:
        if product is None or mode not in product.modes:
            product = tensor.product(mode, U)
        best = max(best, squared_norm(product.contract_others(mode, U)))
        others = {j: column for j, column in strongest.items() if j != mode}
        images = tensor.unfoldings(mode, others).outer_dot(U[mode][None])[0]
        best = max(best, np.maximum(column_dots(images, U[mode]), squares).sum())
    error = max(problem.squared_norm - point.objective, _ROUNDINGS * rounding(problem))
    return float(best - point.objective), error
