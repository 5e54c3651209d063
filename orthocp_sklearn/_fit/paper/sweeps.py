"""Epsilon-ALS. History, stopping and restarts are the caller's."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import sqrt

import numpy as np

from ..._algebra import Array
from ..._algebra.constraints import Constraints
from ..._algebra.contractions import column_dots
from ..._data.protocol import Partial, Tensor

# The default solver scales the proximal term down for components with less than this
# share of G, which it would freeze.
_WEAK_SHARE = 1e-6


@dataclass(frozen=True)
class Point:
    """Feasible factors, and the signed weights that are best for them."""

    weights: Array
    factors: list[Array]
    product: Partial | None = None  # one that holds here, and may spare a pass

    @cached_property
    def objective(self) -> float:
        """G."""
        return float(self.weights @ self.weights)


@dataclass(frozen=True)
class Problem:
    """A tensor, the constraints on its factors, and the relative proximal term."""

    tensor: Tensor
    constraints: Constraints
    epsilon: float
    spare_weak: bool = False  # scale that term down for components it would freeze

    def evaluate(self, factors: list[Array], product: Partial | None = None) -> Point:
        """Give feasible factors their weights and objective."""
        first, U = self.constraints.order[0], dict(enumerate(factors))
        product = product or self.tensor.product(first, U)
        weights = column_dots(product.contract_others(first, U), U[first])
        return Point(weights, factors, product)

    def refit_samples(self, point: Point) -> Point:
        """Give the feature factors their sample factor. The old one is not read."""
        U, product = dict(enumerate(point.factors)), point.product
        if product is None or 0 not in product.modes:
            product = self.tensor.product(0, U)
        Z = product.contract_others(0, U)
        first = self.constraints.project(
            0, Z * np.where(point.weights, point.weights, 1)
        )
        return Point(column_dots(Z, first), [first, *point.factors[1:]], product)

    def sweep(self, factors: list[Array], product: Partial | None = None) -> Point:
        """Update every factor once."""
        order, U = self.constraints.order, dict(enumerate(factors))
        for mode in order:
            if product is None or mode not in product.modes:
                product = self.tensor.product(mode, U)
            V = product.contract_others(mode, U)
            if mode == order[0]:
                w = column_dots(V, U[mode])
                omega = w / (sqrt(w @ w) or 1.0)
                shift = self._shift(omega)
            U[mode] = self.constraints.project(mode, V * omega + shift * U[mode])
        useful = product is not None and order[0] in product.modes
        return Point(
            column_dots(V, U[mode]), [*U.values()], product if useful else None
        )

    def _shift(self, omega: Array) -> Array | float:
        shift = self.epsilon * sqrt(self.tensor.squared_norm)
        shares = omega * omega
        if not self.spare_weak or shares.min() > _WEAK_SHARE:
            return shift
        return shift * np.minimum(shares / _WEAK_SHARE, 1)


def plain(problem: Problem, point: Point) -> Iterator[Point]:
    """Sweep from the last point."""
    while True:
        point = problem.sweep(point.factors, point.product)
        yield point
