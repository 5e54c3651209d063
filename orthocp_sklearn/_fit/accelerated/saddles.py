"""Telling a maximum from a saddle point, where sweeps come to rest just the same.

Only data with an exact symmetry leads to one, but sparse, binary and mirrored data do.
"""

from itertools import islice
from math import isclose

import numpy as np

from ..._algebra.constraints import unit_columns
from ..._algebra.contractions import column_dots
from ..paper.sweeps import Point, Problem, plain
from ..stopping import Run, factor_change, rounding

_NUDGE = 0.3  # the length of the push on each column: enough to gain in a few sweeps
_TRIAL_SWEEPS = 8  # to climb back past the saddle point
_DRAWN_BACK = 0.01  # a change of the factors that shows that the push has died away


def escape(problem: Problem, point: Point, tol: float) -> Point | None:
    """Push a resting point aside and sweep. Return a better point, if there is one."""
    error = problem.tensor.squared_norm - point.objective
    least = max(tol * min(error, point.objective), 2 * rounding(problem.tensor))
    if error <= least:  # nothing is left to gain
        return None
    for last in islice(plain(problem, _nudged(problem, point)), _TRIAL_SWEEPS):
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
    generator = np.random.default_rng(0)  # deterministic fits must stay so
    # The sample factor is left alone, so that the order of the samples cannot matter.
    factors = point.factors[:1]
    for mode, factor in enumerate(point.factors[1:], 1):
        push = unit_columns(generator.standard_normal(factor.shape))
        push *= np.copysign(_NUDGE, column_dots(push, factor))  # nor the signs
        factors.append(problem.constraints.project(mode, factor + push))
    return Point(point.weights, factors)
