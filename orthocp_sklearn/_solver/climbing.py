"""Sweeping with momentum up to a maximum, and past any saddle point on the way."""

from itertools import islice
from math import inf, isclose

import numpy as np

from .._core.constraints import unit_columns
from .._core.linalg import column_dots, is_matrix
from .als import Point, Problem, with_momentum
from .stopping import (
    DEFAULT_TOL,
    RemainingGain,
    Run,
    Steps,
    factor_change,
    gain,
    plain_steps,
    reference_error,
)

# A measure this small is no mere plateau.
_AT_REST = DEFAULT_TOL / 5
# The length of the push on each column, which is enough to gain in a few sweeps.
_NUDGE = 0.3
# The sweeps that a pushed point gets to climb back past the saddle point.
_TRIAL_SWEEPS = 8
# A change of the factors that shows that the push has died away.
_DRAWN_BACK = 0.01


def climb(problem: Problem, run: Run, tol: float, patience: int = 0) -> None:
    """Sweep with momentum until the run converges, and go on from any saddle point.

    Only a run on a core has `patience`. Until it has made so many sweeps in all, it
    converges only if it is at rest. With a `tol` above `DEFAULT_TOL`, not even then:
    large sets of tiles can rest and then gain 0.4% of G.
    """
    at_rest = _AT_REST if tol <= DEFAULT_TOL else 0.0

    def steps(point: Point) -> Steps:
        remaining = RemainingGain(problem)
        for swept in with_momentum(problem, point):
            gained = gain(problem, point, swept)
            left = remaining.after(gained, reference_error(problem, swept))
            too_early = left > at_rest and len(run.history) < patience
            point = swept
            yield point, inf if too_early else left

    while True:
        if not run.converged:
            run.follow(problem, steps(run.point), tol)
        # A core that is still creeping upwards is at no saddle point.
        on_core = patience > 0
        creeping = on_core and _AT_REST < run.measured <= tol
        if not run.converged or creeping or is_matrix(problem.tensor.shape):
            return
        if (better := _leave_saddle(problem, run.point, tol)) is None:
            return
        run.jump(better)


def _leave_saddle(problem: Problem, point: Point, tol: float) -> Point | None:
    """Push a resting point aside and sweep. Return a better point, if there is one.

    Sweeps come to rest at a saddle point as they do at a maximum. Only data with an
    exact symmetry leads to one, but sparse, binary and mirrored data do.
    """
    error = problem.squared_norm - point.objective
    least = max(tol * min(error, point.objective), 2 * problem.rounding)
    if error <= least:
        # Nothing is left to gain.
        return None
    for last, _ in islice(plain_steps(problem, _nudged(problem, point)), _TRIAL_SWEEPS):
        if last.objective > point.objective + least:
            return last
        if factor_change(point, last) < _DRAWN_BACK:
            break
    return None


def looks_symmetric(run: Run) -> bool:
    """Look for signs of a symmetry that can keep the way up out of every core.

    They are a component that is mostly exact zeros, or a start that gained nothing.
    """
    zeros = (np.isclose(U, 0).mean(axis=0).max() for U in run.point.factors[1:])
    return max(zeros) > 0.5 or isclose(run.history[-1], run.history[0])


def _nudged(problem: Problem, point: Point) -> Point:
    # A fixed seed keeps the fit deterministic.
    generator = np.random.default_rng(0)
    # The sample factor is left alone, so that the order of the samples cannot matter.
    factors = point.factors[:1]
    for mode, factor in enumerate(point.factors[1:], 1):
        push = unit_columns(generator.standard_normal(factor.shape))
        # A column's sign is arbitrary, so its push takes the same sign.
        push *= np.copysign(_NUDGE, column_dots(push, factor))
        factors.append(problem.constraints.nearest(mode, factor + push))
    return Point(point.weights, factors)
