"""Epsilon-ALS, plain and with momentum.

A solver is an endless generator of points, each with the measure of progress that its
stopping rule compares with `tol`. History, stopping and restarts are the caller's.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from math import inf, sqrt

import numpy as np

from .._algebra.constraints import Constraints
from .._algebra.contractions import column_dots, squared_norm
from .._algebra.types import Array
from .._data.protocol import Tensor


@dataclass(frozen=True)
class Point:
    """Feasible factors, their signed weights, and the objective G there."""

    weights: Array
    factors: list[Array]
    objective: float


Steps = Iterator[tuple[Point, float]]


@dataclass(frozen=True)
class Problem:
    """A tensor, the constraints on its factors, and the relative proximal term."""

    tensor: Tensor
    constraints: Constraints
    epsilon: float

    def evaluate(self, factors: list[Array]) -> Point:
        """Give feasible factors their weights and objective."""
        first = self.constraints.order[0]
        V = self.tensor.contract_others(first, dict(enumerate(factors)))
        weights = column_dots(V, factors[first])
        return Point(weights, factors, self.tensor.objective(weights, factors))

    def sweep(self, weights: Array, factors: list[Array]) -> Point:
        """Update every factor once. The given weights only serve to fill gaps."""
        tensor = self.tensor.completed(weights, factors)
        shift = self.epsilon * sqrt(self.tensor.squared_norm)
        U = dict(enumerate(factors))
        for mode in self.constraints.order:
            V = tensor.contract_others(mode, U)
            if mode == self.constraints.order[0]:
                w = column_dots(V, U[mode])
                omega = w / (sqrt(w @ w) or 1.0)
            U[mode] = self.constraints.project(mode, V * omega + shift * U[mode])
        w, factors = column_dots(V, U[mode]), list(U.values())
        return Point(w, factors, self.tensor.objective(w, factors))


def plain(problem: Problem, point: Point) -> Steps:
    """Sweep from the last point. Progress is the relative change of the factors."""
    while True:
        previous, point = point, problem.sweep(point.weights, point.factors)
        pairs = zip(point.factors, previous.factors, strict=True)
        change = sum(sqrt(squared_norm(new - old)) for new, old in pairs)
        yield point, change / sqrt(problem.constraints.rank)


def accelerated(problem: Problem, point: Point) -> Steps:
    """Sweep from an extrapolated point, and drop the momentum if G would fall.

    A discarded sweep still counts as one. Progress is the largest of the last four
    relative gains. While gains rise, as after a restart or near a saddle point, it is
    infinite, however small they are.
    """
    previous, streak = point, 0
    gains: deque[float] = deque(maxlen=4)
    while True:
        momentum = streak / (streak + 3)
        trial = problem.sweep(*_extrapolate(problem, previous, point, momentum))
        if momentum and trial.objective < point.objective:
            streak = 0
            yield point, inf
            continue
        gain = _relative_gain(problem.tensor, point, trial)
        previous, point, streak = point, trial, streak + 1
        rising = bool(gains) and gain > gains[-1]
        gains.append(gain)
        if rising:
            yield point, inf
        elif gain:
            yield point, max(gains)
        else:  # no weight moved, so earlier gains no longer matter
            yield point, 0.0


def _extrapolate(
    problem: Problem, previous: Point, point: Point, momentum: float
) -> tuple[Array, list[Array]]:
    if not momentum:
        return point.weights, point.factors
    weights = point.weights + momentum * (point.weights - previous.weights)
    pairs = zip(point.factors, previous.factors, strict=True)
    ahead = [new + momentum * (new - old) for new, old in pairs]
    return weights, problem.constraints.project_all(ahead)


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


SOLVERS = {"accelerated": accelerated, "als": plain}
DEFAULT_TOL = 1e-5
