"""Telling a maximum from a saddle point, where sweeps come to rest just the same.

Only data with an exact symmetry leads to one, but sparse, binary and mirrored data do.
"""

from itertools import islice

import numpy as np

from .._algebra.constraints import unit_columns
from .._algebra.contractions import column_dots
from .stopping import factor_change, relative_gain
from .sweeps import Point, Problem, plain

_NUDGE = 0.3  # the length of the push on each column
_TRIAL_SWEEPS = 8


def escape(problem: Problem, point: Point, tol: float) -> Point | None:
    """Push a resting point aside and sweep. Return a clearly better point, if any."""
    tensor = problem.tensor
    rounding = 16 * float(np.finfo(tensor.dtype).eps) * tensor.squared_norm
    if tensor.squared_norm - point.objective <= rounding:  # nothing is left to gain
        return None
    steps = plain(problem, _nudged(problem, point))
    for last in islice(steps, _TRIAL_SWEEPS):
        gained = last.objective > point.objective + rounding
        if gained and relative_gain(tensor, point, last) > 100 * tol:
            return last
        if factor_change(point, last) < _NUDGE / 30:  # drawn straight back
            break
    return None


def _nudged(problem: Problem, point: Point) -> Point:
    generator = np.random.default_rng(0)  # deterministic fits must stay so
    # The sample factor is left alone, so that the order of the samples cannot matter.
    factors = point.factors[:1]
    for mode, factor in enumerate(point.factors[1:], 1):
        push = unit_columns(generator.standard_normal(factor.shape))
        push *= np.copysign(_NUDGE, column_dots(push, factor))  # nor the signs
        factors.append(problem.constraints.project(mode, factor + push))
    return Point(point.weights, factors)
