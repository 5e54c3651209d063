"""When to stop: the measures that `tol` bounds, and the limits of rounding."""

from collections.abc import Callable, Iterator
from itertools import islice
from math import inf, prod, sqrt
from typing import Any

import numpy as np

from .._core.limits import SINGLE, safe_scale
from .._core.linalg import squared_norm
from .._data.protocol import Tensor
from .als import Point, Problem

# What tol=None stands for. The dearer a sweep, the less a last small gain is worth.

# For solver="als", as in the paper.
PAPER_TOL = 1e-5
# For the default solver.
DEFAULT_TOL = 1e-4
# For over a million entries, where a pass is dear.
COARSE_TOL = 5e-3
# For `partial_fit`, where another batch will follow.
STREAM_TOL = 1e-3
# Momentum makes single gains erratic, so they are compared in groups of up to this.
_GROUP = 4
# Where G is flat, rounding can push surplus components about for ever. So a run also
# ends when this many sweeps together gain no more than rounding.
_STALLED_SWEEPS = 25
# The error is a difference of squared norms. It counts as at least so many roundings.
_LEAST_ERROR = 8000
_DOUBLE_EPS = float(np.finfo(np.float64).eps)

# The points of a run, each with the value of the measure that `tol` bounds.
Steps = Iterator[tuple[Point, float]]

# The least fraction of the squared norm that float32 resolves.
_SINGLE_ERROR = 1e-3
# Squared, a weight below this fraction of the norm keeps four digits of G or fewer.
_DOUBLE_WEAKEST = 100 * sqrt(np.finfo(np.float64).eps)
# A sample factor that varies by less than this is an offset.
_FLAT = 1e-3
# Surplus components reach these fractions of the norm from the rounding of float64
# alone.
_SURPLUS_BESIDE_OFFSET = 1000 * float(np.finfo(np.float64).eps)
_SURPLUS = 1e-10


def factor_change(old: Point, new: Point) -> float:
    """The paper's measure: the summed relative change of the factors."""
    pairs = zip(new.factors, old.factors, strict=True)
    return sum(sqrt(squared_norm(a - b) / len(new.weights)) for a, b in pairs)


class RemainingGain:
    """The default measure: the latest gains and those to come, over the squared error.

    Those to come are the rest of a geometric series, so there is no end while gains
    rise. If G is smaller than the error, it takes the error's place.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._gains: list[float] = []

    def after(self, gained: float, error: float) -> float:
        """Take note of one more gain, and return the measure."""
        self._gains.append(gained)
        size = min(_GROUP, len(self._gains) // 2)
        latest = sum(self._gains[-size:]) if size else gained
        earlier = sum(self._gains[-2 * size : -size]) if size else inf
        reference = max(error, self._problem.rounding)
        if not (gained and reference):
            return 0.0
        if latest >= earlier:
            return inf
        return latest / (1 - latest / earlier) / reference


def plain_steps(problem: Problem, point: Point) -> Steps:
    """Sweep as the paper does, with its measure."""
    while True:
        earlier = point
        point = problem.sweep(point.factors, point.product)
        yield point, factor_change(earlier, point)


def reference_error(problem: Problem, point: Point) -> float:
    """Return what gains are measured against: the squared error, or G if less."""
    error = problem.squared_norm - point.objective
    least = _LEAST_ERROR * _DOUBLE_EPS * problem.squared_norm
    return max(min(error, point.objective), least)


def gain(problem: Problem, old: Point, new: Point) -> float:
    """Return how far G moved, by the weights that moved by more than their rounding.

    G itself would lose the gains of weak components in the rounding of strong ones.
    """
    before, after = np.abs(old.weights), np.abs(new.weights)
    moved = np.abs(after - before) * sqrt(problem.squared_norm) > problem.rounding
    return abs(float((after - before) @ ((after + before) * moved)))


class Run:
    """One start and the sweeps from it so far, in the scaled units of the tensor."""

    def __init__(
        self, point: Point, max_iter: int, tick: Callable[[], Any] = lambda: None
    ) -> None:
        self.point = point
        self.history = [point.objective]
        # The latest value of the measure, and the tol that it was compared with.
        self.measured = inf
        self.tol = 0.0
        self.converged = False
        self.max_iter = max_iter
        self._tick = tick

    def follow(self, problem: Problem, steps: Steps, tol: float) -> None:
        """Take steps until they end, `max_iter` is used up, or they have converged.

        They never converge if `tol` is 0.
        """
        self.converged = False
        first = len(self.history) - 1
        for point, measured in islice(steps, self.max_iter - first):
            self.point = point
            self.measured = measured
            self.tol = tol
            self.history.append(point.objective)
            self._tick()
            if tol and (self.measured <= tol or self._stalled(problem, first)):
                self.converged = True
                break

    def amend(self, point: Point) -> None:
        """Replace the latest point, without counting a sweep."""
        self.point = point
        self.history[-1] = point.objective

    def jump(self, point: Point) -> None:
        """Move to a better point that was found some other way, as one more sweep."""
        self.converged = False
        self.measured = inf
        if len(self.history) <= self.max_iter:
            self.point = point
            self.history.append(point.objective)
            self._tick()

    def _stalled(self, problem: Problem, first: int) -> bool:
        since = len(self.history) - 1 - _STALLED_SWEEPS
        change = self.history[-1] - self.history[max(since, 0)]
        return since >= first and abs(change) <= problem.rounding


def single_resolves(tensor: Tensor, explained: float) -> bool:
    """Return whether float32 has the range for a tensor, and resolves a fit's error."""
    total = tensor.squared_norm
    in_range = safe_scale(sqrt(total / prod(tensor.shape)), SINGLE) == 1
    return in_range and bool(total - explained > _SINGLE_ERROR * total)


def unresolved(
    tensor: Tensor, point: Point, stored: np.dtype[Any], with_missing: bool
) -> str | None:
    """Describe components that are real, but too weak for float64 beside the strongest.

    Components at the rounding of the data, `stored`, are merely surplus.
    """
    norm = sqrt(tensor.squared_norm)
    eps = float(np.finfo(stored).eps)
    weights = np.abs(point.weights)
    weak = weights[weights < _DOUBLE_WEAKEST * norm]
    if not len(weak):
        return None
    strongest = point.factors[0][:, weights.argmax()]
    offset = len(strongest) > 1 and np.ptp(strongest) < _FLAT * np.abs(strongest).max()
    if offset:
        floor = max(_SURPLUS_BESIDE_OFFSET, eps / 4)
        way_out = "The data has a large offset: set center=True, or subtract it."
    else:
        floor = max(inf if with_missing else _SURPLUS, 10 * eps)
        way_out = (
            "Bring the features or samples to like scales, lower the rank, or set "
            "center=True if the data has a large offset."
        )
    if weak.max() <= floor * norm:
        return None
    return (
        f"{len(weak)} of the {len(weights)} components have under "
        f"{_DOUBLE_WEAKEST:.1e} of the norm of the data, too little to resolve "
        f"in float64. They may be wrong. {way_out}"
    )
