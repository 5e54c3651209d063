"""X in a few directions of each axis, by a sequentially truncated HOSVD.

The *shrunk array* is X with one feature axis cut to a basis (see `shrinking`). The
*sketch* is that with its sample axis cut (see `sketch`), and the *core* is the sketch
with every feature axis cut. All the bases are orthonormal, so a model of the core,
lifted back, is a model of X with the same G.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np

from .._constraints import Constraints, orthogonal_complement
from .._data import as_tensor
from .._limits import SINGLE
from .._linalg import Array, Product, Shape, khatri_rao
from .als import Point, Problem
from .shrinking import SPARE_DIRECTIONS
from .sketch import FEWEST_ENTRIES, Sketch, n_rows, step_width
from .spectral import leading_subspace

_NEARLY_WHOLE = 0.9  # of an axis of the sketch: a basis that long saves nothing
# The core keeps a direction that holds this fraction of the R-th principal component's
# sum of squares. Weaker ones seldom matter, and the check finds those that do.
_WEAKEST_FRACTION = 0.5
# The least epsilon on a float32 core. It holds back only what float32 cannot resolve,
# and keeps `rough_polar` well conditioned.
_SINGLE_EPSILON = 4e-6
# X'X squares the weights, and with them the rounding of any below this fraction of G.
_GRAM_RESOLUTION = 1e-8
# Up to so many features for each direction of a step, X'X takes fewer operations.
_FEW_FEATURES = 10


def has_few_features(shape: Shape, rank: int) -> bool:
    """Return whether X'X costs less than the passes that would make a sketch."""
    most = _FEW_FEATURES * step_width(rank)
    return rank <= prod(shape[1:]) <= min(most, shape[0] / 4)


def on_gram_root(problem: Problem) -> Problem:
    """Return the problem on a square root of X'X, unless rounding spoils that.

    The root has a pseudo-sample for each feature, and has lost nothing.
    """
    values, vectors = np.linalg.eigh(problem.tensor.gram())
    if values[-problem.constraints.rank] <= _GRAM_RESOLUTION * problem.squared_norm:
        return problem
    root = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
    return _on(problem, root.reshape(-1, *problem.tensor.shape[1:]))


@dataclass(frozen=True)
class InBases:
    """A problem with some feature axes in orthonormal bases, given as columns."""

    problem: Problem
    bases: dict[int, Array]

    @classmethod
    def of(cls, problem: Problem, bases: dict[int, Array]) -> "InBases":
        if not bases:
            return cls(problem, bases)
        tensor = problem.tensor.in_bases(bases, problem.constraints.order)
        return cls(replace(problem, tensor=tensor), bases)

    def restricted(self, point: Point) -> Point:
        """Express a point's feature factors in the bases."""
        return _mapped(point, {mode: basis.T for mode, basis in self.bases.items()})

    def lifted(self, point: Point) -> Point:
        """Take a point's feature factors out of the bases."""
        return _mapped(point, self.bases)


def _mapped(point: Point, matrices: dict[int, Array]) -> Point:
    pairs = enumerate(point.factors)
    factors = [matrices[j] @ U if j in matrices else U for j, U in pairs]
    # The samples' scores are the same in any basis, but other products are not.
    scores = point.product if point.product and point.product.modes == (0,) else None
    return Point(point.weights, factors, scores)


class Check(NamedTuple):
    """What one pass over the shrunk array says of some feature factors."""

    projected: Point  # with the sample factor that is best for them
    # One sweep on from there. It has the sketch's precision and no sample factor of
    # any use, so it can only guide the next round.
    swept: Point
    step: tuple[Array, Array]  # the scores Z, and Z'X


@dataclass(frozen=True)
class Compression:
    """The shrunk array, its sketch, and the sketch's core."""

    shrunk: InBases
    sketch: Sketch
    core: InBases
    principal: dict[int, Array]  # the bases that the core had at first
    squares: Array  # the squared norms that the sketch's rows had at first, descending

    @classmethod
    def of(cls, shrunk: InBases, sketch: Sketch, squares: Array) -> "Compression":
        """Make the core."""
        rank = shrunk.problem.constraints.rank
        least = _WEAKEST_FRACTION * squares[rank - 1] if rank <= len(squares) else 0.0
        core = _principal_core(_on(shrunk.problem, sketch.rows), least)
        return cls(shrunk, sketch, _rough(core), core.bases, squares)

    def under(self, constraints: Constraints) -> "Compression":
        """Return the same sketch, with the core that other constraints need."""
        problem = self.shrunk.problem
        shrunk = replace(self.shrunk, problem=replace(problem, constraints=constraints))
        if constraints.orthogonal != problem.constraints.orthogonal:
            return Compression.of(shrunk, self.sketch, self.squares)
        core = replace(
            self.core, problem=replace(self.core.problem, constraints=constraints)
        )
        return replace(self, shrunk=shrunk, core=_rough(core))

    @cached_property
    def on_sketch(self) -> Problem:
        return _on(self.shrunk.problem, self.sketch.rows)

    def check(self, point: Point) -> Check:
        """Sweep the sketch once. Then project and sweep all samples, in one pass."""
        point = self.on_sketch.sweep(point.factors)
        problem, dtype = self.shrunk.problem, self.sketch.rows.dtype
        components = khatri_rao(point.factors[1:], problem.tensor.dtype)
        Z, sums = problem.tensor.power_step(components, dtype)
        del components
        projected = problem.refit_samples(replace(point, product=Product(Z.T, (0,))))
        # These pseudo-samples span the sample factor, so they sweep as all would.
        spanning = _on(problem, Sketch.spanning(Z, sums).rows)
        before = spanning.refit_samples(replace(projected, product=None))
        swept = spanning.sweep(before.factors, before.product)
        return Check(projected, swept, (Z, sums))

    def extended(self, step: tuple[Array, Array]) -> "Compression":
        """Add a check's step to the sketch. The core is then out of date."""
        problem, sketch = self.shrunk.problem, self.sketch
        count = n_rows(problem.tensor.shape, problem.constraints.rank)
        sketch = sketch.strongest(count) if len(sketch.rows) > count else sketch
        return replace(self, sketch=sketch.extended(*step))

    def around(self, *points: Point) -> "Compression":
        """Make a core of the principal directions and these points' feature factors."""
        bases = {}
        for mode, basis in self.principal.items():
            for point in points:
                fresh = orthogonal_complement(basis, point.factors[mode])
                basis = np.hstack([basis, fresh])
            bases[mode] = basis
        return replace(self, core=_rough(InBases.of(self.on_sketch, bases)))


def _on(problem: Problem, rows: Array) -> Problem:
    """Return the problem on pseudo-samples, padded with zeros where R needs room."""
    constraints = problem.constraints
    lacking = np.zeros((rows.ndim, 2), int)
    for mode in 0, *constraints.orthogonal:
        lacking[mode, 1] = max(constraints.rank - rows.shape[mode], 0)
    padded = np.pad(rows, lacking) if np.any(lacking) else rows
    return replace(problem, tensor=as_tensor(padded))


def _principal_core(problem: Problem, least: float) -> InBases:
    """Cut each feature axis to its directions that hold more than `least`.

    Free axes tend to shrink most, so they go first.
    """
    rank, bases = problem.constraints.rank, {}
    most = step_width(2 * rank)
    for mode in problem.constraints.order:
        tensor, length = problem.tensor, problem.tensor.shape[mode]
        if not mode or length <= SPARE_DIRECTIONS:
            continue
        squares, directions = leading_subspace(tensor.unfoldings(mode, {}), most)
        count = int(np.count_nonzero(squares > least))
        if mode in problem.constraints.orthogonal:
            count = max(count, rank)
        at_no_cost = FEWEST_ENTRIES * length // tensor.n_entries
        count = min(max(count + SPARE_DIRECTIONS, at_no_cost), most)
        if count < _NEARLY_WHOLE * length:
            bases[mode] = np.ascontiguousarray(directions[:, :count])
            problem = InBases.of(problem, {mode: bases[mode]}).problem
    return InBases(problem, bases)


def _rough(core: InBases) -> InBases:
    """Ask of a float32 core only what float32 can resolve."""
    problem = core.problem
    if problem.tensor.dtype != SINGLE:
        return core
    rough = replace(
        problem,
        constraints=replace(problem.constraints, rough=True),
        epsilon=max(problem.epsilon, _SINGLE_EPSILON),
        spare_weak=False,  # Float32 cannot resolve the components that it spares.
    )
    return InBases(rough, core.bases)
