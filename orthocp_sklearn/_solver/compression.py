"""X in a few directions of each axis, as in CANDELINC (Bro and Andersson, 1998).

Compression has two stages. The *sketch* is X with its sample axis shrunk, and the
*core* is the sketch with its other axes shrunk too. Every basis is orthonormal, so a
model of the core, lifted back, is a model of X with the same G. An axis whose basis
would be nearly whole is left alone.
"""

from dataclasses import replace
from math import prod

import numpy as np

from .._algebra import Array
from .._algebra.constraints import outside
from .._checks.limits import KEPT_ENTRIES
from .._data import as_tensor
from .._data.protocol import Tensor
from .._fit.matrix import is_matrix
from .._fit.paper.spectral import leading_subspace
from .._fit.paper.sweeps import Point, Problem
from .._fit.precision import SINGLE
from .sketch import n_picked, sketch_of

# The most directions that an axis starts with are so many for each component, and
# some to spare. Fewer fail the check on images, and more only slow the sweeps.
_SAMPLE_DIRECTIONS = 1.5
_FEATURE_DIRECTIONS = 2
_SPARE_DIRECTIONS = 8
# A direction is kept if it holds this share of the R-th principal component's sum of
# squares. Weights are no less than that, so no component is lost with the others.
_WEAKEST_SHARE = 0.5
_FEWEST_DIRECTIONS = 24  # a pass with fewer is no faster
_MOST_PICKED = 2**27  # entries of the samples that a sketch is made from: 512 MiB
_NEARLY_WHOLE = 0.9  # of an axis: shrinking it by less does not repay the product
_FEWEST_ENTRIES = 2**15  # below this, a sweep's time goes to calls and not to products
# The least epsilon on a float32 core. It holds back only what float32 cannot resolve,
# and keeps `rough_polar` well conditioned.
_SINGLE_EPSILON = 4e-6


def n_pseudo_samples(rank: int) -> int:
    """Return the number of directions that the sample axis starts with."""
    return max(int(_SAMPLE_DIRECTIONS * rank) + _SPARE_DIRECTIONS, _FEWEST_DIRECTIONS)


def can_shrink(tensor: Tensor, rank: int) -> bool:
    """Return whether compression has anything to offer.

    It has not for a tiny tensor, for a matrix, whose start is already its best model,
    or for sparse samples that are too large to make dense.
    """
    if tensor.n_entries < _FEWEST_ENTRIES or is_matrix(tensor.shape):
        return False
    return tensor.is_dense or _can_sketch(tensor, rank)


def _can_sketch(tensor: Tensor, rank: int) -> bool:
    count = n_picked(tensor.shape[0], n_pseudo_samples(rank))
    most = _MOST_PICKED if tensor.is_dense else max(KEPT_ENTRIES, tensor.n_entries / 2)
    return count * prod(tensor.shape[1:]) <= most


class Compression:
    """The problem on the sketch of X and on its core, and the bases between them.

    `whole` is the problem on X, or on the sketch if that has lost nothing. With
    `single`, the sketch and the core are in float32 if that resolves the components.
    """

    def __init__(self, problem: Problem, importance: Array, single: bool) -> None:
        self.whole, tensor, rank = problem, problem.tensor, problem.constraints.rank
        self._sketch, self.sketch = None, problem  # vast samples stay where they are
        if _can_sketch(tensor, rank):
            count = n_pseudo_samples(rank)
            self._sketch = sketch_of(tensor, rank, count, importance, single)
            self.sketch = self._on(as_tensor(self._sketch.samples))
            if self._sketch.basis is None:
                self.whole = self.sketch
        self._principal, core = self._shrink()
        self._bases, self.core = self._principal, self._on_core(core)

    def _shrink(self) -> tuple[dict[int, Array], Tensor]:
        """Cut each axis of the sketch to its principal directions, one after another.

        Return those and the core. Free axes tend to shrink most, so they go first.
        """
        tensor, constraints = self.sketch.tensor, self.whole.constraints
        rank, bases, least = constraints.rank, {}, 0.0
        most = max(_FEATURE_DIRECTIONS * rank + _SPARE_DIRECTIONS, _FEWEST_DIRECTIONS)
        widths = {mode: most for mode in constraints.order if mode}
        if not self._sketch:
            widths[0] = n_pseudo_samples(rank)
        else:
            squares = np.linalg.eigvalsh(self._sketch.gram())
            least = _WEAKEST_SHARE * squares[-rank] if rank <= len(squares) else 0
        for mode, width in widths.items():
            if tensor.shape[mode] <= _SPARE_DIRECTIONS // 2:
                continue
            squares, directions = leading_subspace(tensor.unfoldings(mode, {}), width)
            count = int(np.count_nonzero(squares > least))
            count = max(count, rank * (mode in constraints.orthogonal))
            at_no_cost = _FEWEST_ENTRIES * tensor.shape[mode] // tensor.n_entries
            count = min(max(count + _SPARE_DIRECTIONS // 2, at_no_cost), width)
            if count < _NEARLY_WHOLE * tensor.shape[mode]:
                bases[mode] = np.ascontiguousarray(directions[:, :count])
                tensor = tensor.in_bases({mode: bases[mode]})
        return bases, tensor

    def restricted(self, point: Point) -> Point:
        """Return the point of the core that has these feature factors."""
        bases, pairs = self._bases, enumerate(point.factors)
        factors = [bases[j].T @ U if j in bases else U for j, U in pairs]
        return self.core.refit_samples(Point(point.weights, factors))

    def lifted(self, point: Point) -> Point:
        """Turn a point of the core into one of the sketch."""
        bases, pairs = self._bases, enumerate(point.factors)
        factors = [bases[j] @ U if j in bases else U for j, U in pairs]
        return Point(point.weights, factors)

    def sweep_whole(self, point: Point) -> Point:
        """Make one sweep of X, in the precision of the sketch."""
        tensor = self.whole.tensor.approximate(self.sketch.tensor.dtype)
        return self._on(tensor).sweep(point.factors, point.product)

    def widen(self, *points: Point) -> None:
        """Add the factors of some points of X to the principal directions."""
        del self.core  # or there would be two in memory
        if self._sketch and self.whole is not self.sketch:
            del self.sketch
            count = n_pseudo_samples(self.whole.constraints.rank)
            self._sketch.widen(self.whole.tensor, points[-1].factors[0], count)
            self.sketch = self._on(as_tensor(self._sketch.samples))
        self._bases = {}
        for mode, basis in self._principal.items():
            for point in points:
                basis = np.hstack([basis, outside(basis, point.factors[mode])])
            self._bases[mode] = basis
        self.core = self._on_core(self.sketch.tensor.in_bases(self._bases))

    def _on(self, tensor: Tensor) -> Problem:
        """Return the problem on a stand-in for X, whose gains are judged as on X."""
        tensor.squared_norm = self.whole.tensor.squared_norm
        return replace(self.whole, tensor=tensor)

    def _on_core(self, tensor: Tensor) -> Problem:
        constraints, epsilon = self.whole.constraints, self.whole.epsilon
        core = self._on(tensor.in_memory(constraints.order))
        if tensor.dtype != SINGLE:
            return core
        rough = replace(constraints, rough=True)
        return Problem(core.tensor, rough, max(epsilon, _SINGLE_EPSILON))
