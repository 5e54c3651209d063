"""When to stop: each solver's measure of progress, and the loop that applies it."""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from math import inf, sqrt

import numpy as np

from .._algebra.contractions import squared_norm
from .._data.protocol import Tensor
from .sweeps import Point

DEFAULT_TOL = 1e-5

# Takes the points before and after a sweep. The result is compared with tol.
Measure = Callable[[Point, Point], float]

# Where G is flat, rounding can push surplus components about for ever. So either
# solver also stops when this many sweeps together gain no more than rounding.
_STALLED_SWEEPS = 25


@dataclass(frozen=True)
class Run:
    """One start and its sweeps, in the scaled units of the tensor."""

    point: Point
    history: list[float]
    progress: float  # the last measure that was compared with tol
    converged: bool


def follow(
    tensor: Tensor, point: Point, steps: Iterable[Point], measure: Measure, tol: float
) -> Run:
    """Take steps from `point` until they end or, if `tol` is not 0, have converged."""
    history, progress = [point.objective], inf
    noise = 2 * float(np.finfo(tensor.dtype).eps) * tensor.squared_norm
    for following in steps:
        measured, point = measure(point, following), following
        history.append(point.objective)
        if measured < inf:
            progress = measured
        if tol and (measured <= tol or _stalled(history, noise)):
            return Run(point, history, progress, converged=True)
    return Run(point, history, progress, converged=False)


def _stalled(history: list[float], noise: float) -> bool:
    recent = history[-_STALLED_SWEEPS - 1 :]
    return len(recent) > _STALLED_SWEEPS and recent[-1] - recent[0] <= noise


def factor_change(old: Point, new: Point) -> float:
    """The paper's measure: the summed relative change of the factors."""
    pairs = zip(new.factors, old.factors, strict=True)
    return sum(sqrt(squared_norm(a - b) / len(new.weights)) for a, b in pairs)


class RecentGains:
    """The measure under momentum: the largest of the last four relative gains.

    After a discarded sweep it is infinite. So it is while gains rise, as after a
    restart or near a saddle point, however small they are.
    """

    def __init__(self, tensor: Tensor) -> None:
        self._tensor = tensor
        self._gains: deque[float] = deque(maxlen=4)

    def __call__(self, old: Point, new: Point) -> float:
        if new is old:
            return inf
        gain = _relative_gain(self._tensor, old, new)
        rising = bool(self._gains) and gain > self._gains[-1]
        self._gains.append(gain)
        if rising:
            return inf
        return max(self._gains) if gain else 0.0  # if nothing moved, the past is moot


def _relative_gain(tensor: Tensor, old: Point, new: Point) -> float:
    """Measure a gain in G against the squared error, or against what is moving.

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
    error = max(tensor.squared_norm - new.objective, 1000 * rounding * norm)
    return gain / min(error, 100 * float(moving))
