"""Epsilon-ALS, plain or with momentum. History and stopping are the caller's."""

from collections.abc import Container, Iterator
from dataclasses import dataclass, replace
from math import prod, sqrt

import numpy as np
from numpy.random import Generator

from .._core.aliases import Array
from .._core.constraints import Constraints
from .._core.linalg import column_dots, nearest_to_identity
from .._core.threads import cached_property
from .._data.protocol import Partial, Tensor
from .start import STARTS

# The default solver scales the proximal term down for components with less than this
# fraction of G, which it would freeze.
_WEAK_FRACTION = 1e-6
# In float32, the difference of two G is off by less than this fraction of
# `Problem.rounding`.
_UNCERTAIN = 3 / 4


@dataclass(frozen=True)
class Point:
    """Feasible factors, and the signed weights that are best for them.

    A point that was lifted from a core keeps the core's sample factor and weights,
    until `Problem.refit_samples` gives it those of X.
    """

    weights: Array
    factors: list[Array]
    # A product with X that holds at this point, and may spare a pass.
    product: Partial | None = None

    @cached_property
    def objective(self) -> float:
        """G."""
        return float(self.weights @ self.weights)

    def scores(self, tensor: Tensor) -> Array:
        """Project the samples on the components. The last pass may have done that."""
        if self.product and 0 in self.product.modes:
            return self.product.contract_others(0, dict(enumerate(self.factors)))
        return tensor.project(self.factors[1:])


@dataclass(frozen=True)
class Problem:
    """A tensor, the constraints on its factors, and the relative proximal term."""

    tensor: Tensor
    constraints: Constraints
    epsilon: float
    # The squared norm of X, even if the tensor is a smaller one that stands for it.
    squared_norm: float
    # Whether to scale the proximal term down for components that it would freeze.
    spare_weak: bool = False

    @property
    def rounding(self) -> float:
        """The rounding error of G."""
        return 8 * float(np.finfo(self.tensor.dtype).eps) * self.squared_norm

    def evaluate(self, factors: list[Array], product: Partial | None = None) -> Point:
        """Give feasible factors their weights and objective."""
        first = self.constraints.order[0]
        U = dict(enumerate(factors))
        product = product or self.tensor.product(first, U)
        weights = column_dots(product.contract_others(first, U), U[first])
        return Point(weights, factors, product)

    def start(self, init: str, generator: Generator) -> Point:
        """Return the starting point of that name."""
        return self.evaluate(*STARTS[init](self.tensor, self.constraints, generator))

    def refit_samples(self, point: Point) -> Point:
        """Give the feature factors their sample factor. The old one is not read."""
        U = dict(enumerate(point.factors))
        product = point.product
        if product is None or 0 not in product.modes:
            product = self.tensor.product(0, U)
        Z = product.contract_others(0, U)
        nonzero_weights = np.where(point.weights, point.weights, 1)
        first = self.constraints.nearest(0, Z * nonzero_weights)
        return Point(column_dots(Z, first), [first, *point.factors[1:]], product)

    def sweep(
        self,
        factors: list[Array],
        product: Partial | None = None,
        modes: Container[int] | None = None,
    ) -> Point:
        """Update every factor once, or only those of `modes`."""
        order = [j for j in self.constraints.order if modes is None or j in modes]
        U = dict(enumerate(factors))
        for mode in order:
            if product is None or mode not in product.modes:
                product = self.tensor.product(mode, U)
            V = product.contract_others(mode, U)
            if mode == order[0]:
                w = column_dots(V, U[mode])
                omega = w / (sqrt(w @ w) or 1.0)
                shift = self._shift(omega)
            U[mode] = self.constraints.nearest(mode, V * omega + shift * U[mode])
        weights = column_dots(V, U[mode])
        serves_next_sweep = product is not None and order[0] in product.modes
        return Point(weights, [*U.values()], product if serves_next_sweep else None)

    def _shift(self, omega: Array) -> Array | float:
        """Return the weight of the proximal term, which is ε ‖X‖ as a rule."""
        shift = self.epsilon * sqrt(self.squared_norm)
        fractions = omega * omega
        if not self.spare_weak or fractions.min() > _WEAK_FRACTION:
            return shift
        return shift * np.minimum(fractions / _WEAK_FRACTION, 1)


def extrapolate(new: Array, old: Array, streak: int) -> Array:
    """Apply the momentum that has built up over `streak` steps."""
    return new + streak / (streak + 3) * (new - old)


def _fell(problem: Problem, old: Point, new: Point) -> bool:
    """Return whether G fell, and on a float32 core by more than its rounding.

    Rounding must not decide there, or the order of the samples would. So float32 only
    proposes a fall that is near the limit, and float64 measures it.
    """
    fall = old.objective - new.objective
    if not problem.constraints.rough:
        return fall > 0
    limit = problem.rounding
    if abs(fall - limit) < _UNCERTAIN * limit:
        exact = replace(problem, tensor=problem.tensor.in_double()).evaluate
        fall = exact(old.factors).objective - exact(new.factors).objective
    return fall > limit


def with_momentum(problem: Problem, point: Point) -> Iterator[Point]:
    """Sweep from an extrapolated point, and drop the momentum if G would fall.

    A discarded sweep is made again without momentum, and the two count as one.
    """
    previous = point
    # The factors that the latest sweep started from.
    origin = point.factors
    streak = 0
    while True:
        if streak:
            origin = _ahead(problem.constraints, point, previous, origin, streak)
            trial = problem.sweep(origin)
        if not streak or _fell(problem, point, trial):
            origin = point.factors
            streak = 0
            trial = problem.sweep(origin, point.product)
        previous = point
        point = trial
        streak += 1
        yield point


def _ahead(
    constraints: Constraints, new: Point, old: Point, origin: list[Array], streak: int
) -> list[Array]:
    """Go on from `old` past `new`, which a sweep reached from the factors `origin`.

    On a float32 core most sweeps go to turning an orthonormal factor within its own
    span, so there that sweep's turn is repeated too.
    """
    pairs = zip(new.factors, old.factors, strict=True)
    ahead = [extrapolate(now, before, streak) for now, before in pairs]
    for mode in constraints.orthogonal if constraints.rough else ():
        turn = origin[mode].T @ new.factors[mode]
        ahead[mode] += new.factors[mode] @ ((turn - turn.T) / 2)
    return [constraints.approach(mode, U) for mode, U in enumerate(ahead)]


def principal_axes(problem: Problem, point: Point) -> Point:
    """Turn a model of a matrix to its singular vectors, within the same span.

    With one orthonormal mode G is the same for every such turn, so no sweep makes it.
    Each component keeps the place and the signs of the one that it is nearest to.
    """
    constraints = problem.constraints
    U = dict(enumerate(point.factors))
    if constraints.rank == 1:
        return point
    fixed = constraints.orthogonal[-1]
    other = max(set(U) - {fixed}, key=lambda mode: len(U[mode]))
    signs = prod(U[mode][0] for mode in set(U) - {fixed, other})
    V = problem.tensor.product(other, U).contract_others(other, U)
    # Through QR, so that a short free axis still gives R right singular vectors.
    triangle = np.linalg.qr(V * signs, mode="r")
    _, turn = nearest_to_identity(np.linalg.svd(triangle).Vh.T)
    V = (V * signs) @ turn * signs
    U[fixed] = U[fixed] @ turn
    U[other] = constraints.nearest(other, V)
    return Point(column_dots(V, U[other]), list(U.values()))
