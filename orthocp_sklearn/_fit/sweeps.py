"""Epsilon-ALS, plain and with momentum.

A solver is an endless generator of points. History, stopping and restarts are the
caller's.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import sqrt

from .._algebra.constraints import Constraints
from .._algebra.contractions import column_dots
from .._algebra.types import Array
from .._data.protocol import Operand, Partial


@dataclass(frozen=True)
class Point:
    """Feasible factors, their signed weights, and the objective G there."""

    weights: Array
    factors: list[Array]
    objective: float
    product: Partial | None = None  # one that holds here, and may spare a pass


@dataclass(frozen=True)
class Problem:
    """A tensor, the constraints on its factors, and the relative proximal term."""

    tensor: Operand
    constraints: Constraints
    epsilon: float

    def evaluate(self, factors: list[Array], product: Partial | None = None) -> Point:
        """Give feasible factors their weights and objective."""
        first, U = self.constraints.order[0], dict(enumerate(factors))
        product = product or self.tensor.product(first, U)
        weights = column_dots(product.contract_others(first, U), U[first])
        return self._point(weights, factors, product)

    def sweep(
        self, weights: Array, factors: list[Array], product: Partial | None = None
    ) -> Point:
        """Update every factor once. The given weights only serve to fill gaps."""
        tensor = self.tensor.completed(weights, factors)
        shift = self.epsilon * sqrt(self.tensor.squared_norm)
        U = dict(enumerate(factors))
        for mode in self.constraints.order:
            if product is None or mode not in product.modes:
                product = tensor.product(mode, U)
            V = product.contract_others(mode, U)
            if mode == self.constraints.order[0]:
                w = column_dots(V, U[mode])
                omega = w / (sqrt(w @ w) or 1.0)
            U[mode] = self.constraints.project(mode, V * omega + shift * U[mode])
        return self._point(column_dots(V, U[mode]), list(U.values()), product)

    def _point(
        self, weights: Array, factors: list[Array], product: Partial | None
    ) -> Point:
        useful = product and self.constraints.order[0] in product.modes
        product = product if useful and self.tensor.complete else None
        return Point(weights, factors, self.tensor.objective(weights, factors), product)


def plain(problem: Problem, point: Point) -> Iterator[Point]:
    """Sweep from the last point."""
    while True:
        point = problem.sweep(point.weights, point.factors, point.product)
        yield point


def accelerated(problem: Problem, point: Point) -> Iterator[Point]:
    """Sweep from an extrapolated point, and drop the momentum if G would fall.

    A discarded sweep still counts as one, and yields the last point again.
    """
    previous, streak = point, 0
    while True:
        if streak:
            momentum = streak / (streak + 3)
            trial = problem.sweep(*_extrapolate(problem, previous, point, momentum))
        else:
            trial = problem.sweep(point.weights, point.factors, point.product)
        if streak and trial.objective < point.objective:
            streak = 0
        else:
            previous, point, streak = point, trial, streak + 1
        yield point


def _extrapolate(
    problem: Problem, previous: Point, point: Point, momentum: float
) -> tuple[Array, list[Array]]:
    weights = point.weights + momentum * (point.weights - previous.weights)
    pairs = zip(point.factors, previous.factors, strict=True)
    ahead = (new + momentum * (new - old) for new, old in pairs)
    return weights, [problem.constraints.approach(*pair) for pair in enumerate(ahead)]
