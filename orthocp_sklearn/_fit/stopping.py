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
CORE_ALLOWANCE = 300

# Takes the points before and after a sweep. The result is compared with tol.
Measure = Callable[[Point, Point], float]

# Where G is flat, rounding can push surplus components about for ever. So either
# solver also stops when this many sweeps together gain no more than rounding.
_STALLED_SWEEPS = 25
_LEAST_YARDSTICK = 1000  # times the rounding of G


class Run:
    """One start and the sweeps from it so far, in the scaled units of the tensor."""

    def __init__(
        self, point: Point, max_iter: int, tick: Callable[[], Any] = lambda: None
    ) -> None:
        self.point, self.history = point, [point.objective]
        self.progress = inf  # the last measure that was compared with tol
        self.converged = False
        self.max_iter, self._tick = max_iter, tick

    def follow(
        self, tensor: Operand, steps: Iterable[Point], measure: Measure, tol: float
    ) -> bool:
        """Take steps until they end, `max_iter` is used up, or they have converged.

        Return whether they have, which is never if `tol` is 0.
        """
        noise = 2 * float(np.finfo(tensor.dtype).eps) * tensor.squared_norm
        self.converged, first = False, len(self.history) - 1
        for point in islice(steps, self.max_iter - first):
            measured, self.point = measure(self.point, point), point
            self.history.append(point.objective)
            self._tick()
            if measured < inf:
                self.progress = measured
            if tol and (measured <= tol or self._stalled(first, noise)):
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

    def _stalled(self, first: int, noise: float) -> bool:
        since = len(self.history) - 1 - _STALLED_SWEEPS
        return since >= first and abs(self.history[-1] - self.history[since]) <= noise


def factor_change(old: Point, new: Point) -> float:
    """The paper's measure: the summed relative change of the factors."""
    pairs = zip(new.factors, old.factors, strict=True)
    return sum(sqrt(squared_norm(a - b) / len(new.weights)) for a, b in pairs)


class RecentGains:
    """The measure under momentum: the largest of the last four relative gains.

    After a discarded sweep it is infinite. So it is while gains rise, as after a
    restart or near a saddle point, however small they are. A gain a hundred times
    below the bound needs no others to confirm it.
    """

    on_core = False

    def __init__(self, tensor: Operand) -> None:
        self._tensor = tensor
        self._gains: deque[float] = deque(maxlen=4)

    def __call__(self, old: Point, new: Point) -> float:
        if new is old and not self.on_core:
            return inf
        return self.judge(relative_gain(self._tensor, old, new, self.on_core))

    def judge(self, gain: float) -> float:
        """Take note of the latest relative gain, and return the measure."""
        last = self._gains[-1] if self._gains else None
        self._gains.append(gain)
        if last is None:
            return gain
        return inf if gain > last else self._falling(gain, last)

    def _falling(self, gain: float, last: float) -> float:
        return min(max(self._gains), 100 * gain)


class CoreGains(RecentGains):
    """The measure for sweeps that each solve a core: the gain that is still to come.

    Such a sweep does the work of tens of others, so where the gains shrink fast the
    last may be up to 300 times `tol`. Where they shrink slowly it gets less allowance.
    """

    on_core = True

    def _falling(self, gain: float, last: float) -> float:
        # The rest of a geometric series, over its last term.
        tail = gain / (last - gain) if gain < last else inf
        return gain * min(max(tail / 50, 1 / CORE_ALLOWANCE), 1)


def relative_gain(
    tensor: Operand, old: Point, new: Point, on_core: bool = False
) -> float:
    """Measure a gain in G against the squared error, or against what is moving.

    A weak component can be far from settled while its gains vanish beside the error,
    so the second yardstick is the mean squared weight of the components that moved.
    Both are tighter for a sweep on a core, whose gain is then given an allowance.
    """
    norm = sqrt(tensor.squared_norm)
    rounding = 8 * float(np.finfo(tensor.dtype).eps) * norm  # of one weight
    moved = np.abs(np.abs(new.weights) - np.abs(old.weights)) > rounding
    if not moved.any():
        return 0.0
    before, after = old.weights[moved] ** 2, new.weights[moved] ** 2
    changes, gain = after - before, new.objective - old.objective
    if gain <= rounding * norm:  # G no longer resolves it, but the weights do
        gain = abs(float(changes.sum()))
    sizes = np.abs(changes)
    moving = float(np.maximum(before, after) @ sizes / sizes.sum())
    error = tensor.squared_norm - new.objective
    if on_core:
        error = min(error, new.objective / 10)
        moving *= sizes.sum() / sizes.max() / 5  # for about how many moved
    return gain / max(min(error, 100 * moving), _LEAST_YARDSTICK * rounding * norm)
