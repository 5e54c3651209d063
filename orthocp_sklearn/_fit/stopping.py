"""When to stop: the measure that `tol` bounds, and the loop that applies it."""

from collections.abc import Callable, Iterable
from itertools import islice
from math import inf, sqrt
from typing import Any

import numpy as np

from .._algebra.contractions import squared_norm
from .._data.protocol import Tensor
from .paper.sweeps import Point

# What tol=None stands for. The dearer a sweep, the less a last small gain is worth.
PAPER_TOL = 1e-5  # solver="als"
DEFAULT_TOL = 1e-4
COARSE_TOL = 5e-3  # a sweep solves a core of large data
STREAM_TOL = 1e-3  # another batch will follow
# A sweep refills gaps. This is multiplied by the square of the observed share, since a
# sweep covers only that share of the way.
GAPS_TOL = 1e-2
# Momentum makes single gains erratic, so they are compared in groups of up to this.
_GROUP = 4
# Where G is flat, rounding can push surplus components about for ever. So a run also
# ends when this many sweeps together gain no more than rounding.
_STALLED_SWEEPS = 25
# The error is a difference of squared norms. It counts as at least so many roundings.
_LEAST_ERROR = 8000
_DOUBLE_EPS = float(np.finfo(np.float64).eps)

# Takes the points before and after a sweep. The result is compared with tol.
Measure = Callable[[Point, Point], float]


def factor_change(old: Point, new: Point) -> float:
    """The paper's measure: the summed relative change of the factors."""
    pairs = zip(new.factors, old.factors, strict=True)
    return sum(sqrt(squared_norm(a - b) / len(new.weights)) for a, b in pairs)


class RemainingGain:
    """The default measure: the latest gains and those to come, over the squared error.

    Those to come are the rest of a geometric series, so there is no end while gains
    rise. If G is smaller than the error, it takes the error's place.
    """

    def __init__(self, tensor: Tensor) -> None:
        self._tensor = tensor
        self._gains: list[float] = []

    def __call__(self, old: Point, new: Point) -> float:
        return self.after(gain(self._tensor, old, new), yardstick(self._tensor, new))

    def after(self, gained: float, error: float) -> float:
        """Take note of one more gain, and return the measure."""
        self._gains.append(gained)
        size = min(_GROUP, len(self._gains) // 2)
        latest = sum(self._gains[-size:])
        earlier = sum(self._gains[-2 * size : -size]) if size else inf
        if not gained:
            return 0.0
        if latest >= earlier:
            return inf
        return latest / (1 - latest / earlier) / max(error, rounding(self._tensor))


def yardstick(tensor: Tensor, point: Point) -> float:
    """Return what gains are measured against: the squared error, or G if less."""
    error = tensor.squared_norm - point.objective
    return max(
        min(error, point.objective), _LEAST_ERROR * _DOUBLE_EPS * tensor.squared_norm
    )


def rounding(tensor: Tensor) -> float:
    """Return the rounding error of G."""
    return 8 * float(np.finfo(tensor.dtype).eps) * tensor.squared_norm


def gain(tensor: Tensor, old: Point, new: Point) -> float:
    """Return the rise in G, from the weights that moved by more than their rounding.

    G itself would lose the gains of weak components in the rounding of strong ones.
    """
    before, after = np.abs(old.weights), np.abs(new.weights)
    moved = np.abs(after - before) * sqrt(tensor.squared_norm) > rounding(tensor)
    return abs(float((after - before) @ ((after + before) * moved)))


class Run:
    """One start and the sweeps from it so far, in the scaled units of the tensor."""

    def __init__(
        self, point: Point, max_iter: int, tick: Callable[[], Any] = lambda: None
    ) -> None:
        self.point, self.history = point, [point.objective]
        self.measured, self.tol = inf, 0.0  # the last two values that were compared
        self.converged = False
        self.max_iter, self._tick = max_iter, tick

    def follow(
        self, tensor: Tensor, steps: Iterable[Point], measure: Measure, tol: float
    ) -> bool:
        """Take steps until they end, `max_iter` is used up, or they have converged.

        Return whether they have, which is never if `tol` is 0.
        """
        self.converged, self.tol, first = False, tol, len(self.history) - 1
        for point in islice(steps, self.max_iter - first):
            self.measured, self.point = measure(self.point, point), point
            self.history.append(point.objective)
            self._tick()
            if tol and (self.measured <= tol or self._stalled(tensor, first)):
                self.converged = True
                break
        return self.converged

    def amend(self, point: Point) -> None:
        """Replace the latest point, without counting a sweep."""
        self.point, self.history[-1] = point, point.objective

    def jump(self, point: Point) -> None:
        """Move to a better point that was found some other way, as one more sweep."""
        self.converged = False
        if len(self.history) <= self.max_iter:
            self.point = point
            self.history.append(point.objective)
            self._tick()

    def _stalled(self, tensor: Tensor, first: int) -> bool:
        since = len(self.history) - 1 - _STALLED_SWEEPS
        change = self.history[-1] - self.history[max(since, 0)]
        return since >= first and abs(change) <= rounding(tensor)
