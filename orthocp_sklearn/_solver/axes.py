"""Comparing sets of orthonormal axes, on a small array that stands for X."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._core.constraints import Constraints
from .._core.linalg import column_dots, squared_norm
from .als import Point, Problem, with_momentum
from .compression import Compression, InBases

# Candidates within this fraction of G are tied.
_TIE = 1e-4
# Each pair is a number of further sweeps, and the fraction of G by which a candidate
# may then trail the best. On real data none came back from further behind.
_SWEEPS_AND_MARGINS = (0, 0.3), (3, 0.06), (9, _TIE)
# An error counts as at least so many roundings, since an exact fit has none.
_ROUNDINGS = 1000


class OtherAxes(NamedTuple):
    """What a fit would gain with orthonormal axes other than its own."""

    # G would gain at least this much with fewer orthonormal axes.
    gain_if_freed: float = 0.0
    # The squared error to compare that gain with.
    squared_error: float = 0.0
    # An axis that is shorter than R, and explains more.
    short_axis: int | None = None


def best_choices(
    problem: Problem, compression: Compression | None, slack: float
) -> list[tuple[Constraints, Compression | None]]:
    """Compare the choices of axes on one sketch, and return the best with its core.

    If G may be off by the fraction `slack`, return all that are so near the best.
    """
    choices = [*map(problem.constraints.chosen, problem.constraints.choices)]
    each = [compression and compression.under(choice) for choice in choices]
    problems = [
        own.core.problem if own else replace(problem, constraints=choice)
        for choice, own in zip(choices, each, strict=True)
    ]
    places = _most_explaining(problems, slack)
    if slack <= _TIE:
        places = places[:1]
    return [(choices[j], each[j]) for j in places]


def compare_axes(
    problem: Problem, compression: Compression | None, point: Point, slack: float
) -> OtherAxes:
    """Try other axes against a fit whose axes the user did not name."""
    shape = problem.tensor.shape
    constraints = problem.constraints
    small = compression.sketched if compression else InBases(problem, {})
    if len(constraints.orthogonal) > 1:
        return OtherAxes(*_gain_if_freed(small.problem, small.restricted(point)))
    least = (1 + _TIE + slack) * point.objective + _ROUNDINGS * small.problem.rounding
    for mode, length in enumerate(shape[1:], 1):
        if length >= constraints.rank:
            continue
        # No model explains more than as many principal components do.
        if compression and compression.squares[:length].sum() <= least:
            continue
        whole_axis = Constraints(length, len(shape), (mode,))
        if compression:
            rival = compression.under(whole_axis).core.problem
        else:
            rival = replace(problem, constraints=whole_axis)
        if _most_explaining([rival], 0, least):
            return OtherAxes(short_axis=mode)
    return OtherAxes()


def _most_explaining(
    problems: Sequence[Problem], slack: float, to_beat: float = 0.0
) -> list[int]:
    """Return the places of the problems whose G is within `slack` of the highest.

    That may be `to_beat`, and then there are none.
    """
    unused = np.random.default_rng(0)
    points = {place: p.start("svd", unused) for place, p in enumerate(problems)}
    sweeps = {place: with_momentum(problems[place], p) for place, p in points.items()}
    for n_sweeps, margin in _SWEEPS_AND_MARGINS:
        for place in points:
            for _ in range(n_sweeps):
                points[place] = next(sweeps[place])
        highest = max(to_beat, *(point.objective for point in points.values()))
        least = (1 - margin - slack) * highest
        points = {place: p for place, p in points.items() if p.objective >= least}
        if len(points) + bool(to_beat) == 1:
            break
    return list(points)


def _gain_if_freed(problem: Problem, point: Point) -> tuple[float, float]:
    """Return what G would gain at least with fewer constraints, and the squared error.

    Two cheap moves are tried for each orthonormal axis. One frees it and updates it.
    The other keeps it, and lets each component swap its other feature vectors for the
    strongest component's. Sweeps take long to get there, above all without centring.
    """
    tensor = problem.tensor
    point = problem.refit_samples(point)
    U = dict(enumerate(point.factors))
    product = point.product
    squares = point.weights**2
    strongest = {j: U[j][:, [squares.argmax()]] for j in range(1, len(U))}
    best = point.objective
    for mode in problem.constraints.orthogonal:
        if product is None or mode not in product.modes:
            product = tensor.product(mode, U)
        best = max(best, squared_norm(product.contract_others(mode, U)))
        others = {j: column for j, column in strongest.items() if j != mode}
        images = tensor.unfoldings(mode, others).outer_dot(U[mode][None])[0]
        best = max(best, np.maximum(column_dots(images, U[mode]), squares).sum())
    error = max(problem.squared_norm - point.objective, _ROUNDINGS * problem.rounding)
    return float(best - point.objective), error
