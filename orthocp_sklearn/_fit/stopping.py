"""When to stop: each solver's measure of progress, and the loop that applies it."""

from collections import deque
from collections.abc import Callable, Iterable
from itertools import islice
from math import inf, sqrt
from typing import Any

import numpy as np

from .._algebra.contractions import squared_norm
from .._data.protocol import Operand
from .sweeps import Point

DEFAULT_TOL = 1e-5

# Takes the points before and after a sweep. The result is compared with tol.
Measure = Callable[[Point, Point], float]

# Where G is flat, rounding can push surplus components about for ever. So either
# solver also stops when this many sweeps together gain no more than rounding.
_STALLED_SWEEPS = 25


class Run:
    """One start and the sweeps from it so far, in the scaled units of the tensor."""

    def __init__(
        self, point: Point, max_iter: int, tick: Callable[[], Any] = lambda: None
    ) -> None:
        self.point, self.history = point, [point.objective]
        self.progress = inf  # the last measure that was compared with tol
        self.converged = False
        self._max_iter, self._tick = max_iter, tick

    def follow(
        self, tensor: Operand, steps: Iterable[Point], measure: Measure, tol: float
    ) -> bool:
        """Take steps until they end, `max_iter` is used up, or they have converged.

        Return whether they have, which is never if `tol` is 0.
        """
        noise = 2 * float(np.finfo(tensor.dtype).eps) * tensor.squared_norm
        self.converged, first = False, len(self.history) - 1
        for point in islice(steps, self._max_iter - first):
            measured, self.point = measure(self.point, point), point
            self.history.append(point.objective)
            self._tick()
            if measured < inf:
                self.progress = measured
            if tol and (measured <= tol or self._stalled(first, noise)):
                self.converged = True
                break
        return self.converged

    def _stalled(self, first: int, noise: float) -> bool:
        since = len(self.history) - 1 - _STALLED_SWEEPS
        return since >= first and self.history[-1] - self.history[since] <= noise


def factor_change(old: Point, new: Point) -> float:
    """The paper's measure: the summed relative change of the factors."""
    pairs = zip(new.factors, old.factors, strict=True)
    return sum(sqrt(squared_norm(a - b) / len(new.weights)) for a, b in pairs)


class RecentGains:
    """The measure under momentum: the largest of the last four relative gains.

    After a discarded sweep it is infinite. So it is while gains rise, as after a
    restart or near a saddle point, however small they are.
    """

    def __init__(self, tensor: Operand) -> None:
        self._tensor = tensor
        self._gains: deque[float] = deque(maxlen=4)

    def __call__(self, old: Point, new: Point) -> float:
        if new is old:
            return inf
        error = self._tensor.squared_norm - new.objective
        gain = _relative_gain(self._tensor, old, new, error)
        rising = bool(self._gains) and gain > self._gains[-1]
        self._gains.append(gain)
        if rising:
            return inf
        return max(self._gains) if gain else 0.0  # if nothing moved, the past is moot


class CoreGains:
    """The measure for sweeps that each solve a core: the gain that is still to come.

    Such a sweep does the work of tens of others, so where the gains shrink fast the
    last may be up to 30 times `tol`. Where they shrink slowly it gets less allowance.
    """

    def __init__(self, tensor: Operand) -> None:
        self._tensor, self._last = tensor, 0.0

    def __call__(self, old: Point, new: Point) -> float:
        error = self._tensor.squared_norm - new.objective
        gain = _relative_gain(self._tensor, old, new, min(error, new.objective / 3))
        last, self._last = self._last, gain
        if gain >= last:
            return inf if last else gain
        tail = gain / (
            last - gain
        )  # the rest of a geometric series, over its last term
        return gain * min(max(tail / 20, 1 / 30), 1)


def _relative_gain(tensor: Operand, old: Point, new: Point, yardstick: float) -> float:
    """Measure a gain in G against a yardstick, or against what is moving.

    A weak component can be far from settled while its gains vanish beside the error.
    So the second yardstick is the mean squared weight of the components that moved.
    """
    norm = sqrt(tensor.squared_norm)
    rounding = 8 * float(np.finfo(tensor.dtype).eps) * norm  # of one weight
    moved = np.abs(np.abs(new.weights) - np.abs(old.weights)) > rounding
    if not moved.any():
        return 0.0
    before, after = old.weights[moved] ** 2, new.weights[moved] ** 2
    gain = new.objective - old.objective
    if gain <= rounding * norm:  # G no longer resolves it, but the weights do
        gain = abs(float(np.sum(after - before)))
    moving = np.average(np.maximum(before, after), weights=np.abs(after - before))
    return gain / min(max(yardstick, 1000 * rounding * norm), 100 * float(moving))
