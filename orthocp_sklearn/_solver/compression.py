"""X in a few directions of each axis, by a sequentially truncated HOSVD.

The *shrunk array* is X with one feature axis cut to a basis (see `shrinking`). The
*sketch* is that with its sample axis cut (see `sketch`), and the *core* is the sketch
with every feature axis cut. All the bases are orthonormal, so a model of the core,
lifted back, is a model of X with the same G.
"""

from dataclasses import dataclass, replace
from math import prod

import numpy as np
from numpy.random import Generator

from .._core.aliases import Array
from .._core.complement import orthogonal_complement
from .._core.constraints import Constraints
from .._core.limits import SINGLE
from .._data import as_tensor
from .als import Point, Problem
from .plan import Plan
from .shrinking import SPARE_DIRECTIONS, Spectrum
from .sketch import FEWEST_ENTRIES, Sketch, n_rows, sketch_of, step_width
from .spectral import leading_subspace

# A basis with this fraction of the length of the sketch's axis saves nothing.
_NEARLY_WHOLE = 0.9
# The core keeps a direction that holds this fraction of the R-th principal component's
# sum of squares. Weaker ones seldom matter, and the check finds those that do.
_WEAKEST_FRACTION = 0.5
# The least epsilon on a float32 core. It holds back only what float32 cannot resolve,
# and keeps `rough_polar` well conditioned.
_SINGLE_EPSILON = 4e-6
# X'X squares the weights, and with them the rounding of any below this fraction of G.
_GRAM_RESOLUTION = 1e-8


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
        """Express a point's feature factors in the bases. Any product is dropped."""
        return _mapped(point, {mode: basis.T for mode, basis in self.bases.items()})

    def lifted(self, point: Point) -> Point:
        """Take a point's feature factors out of the bases."""
        return _mapped(point, self.bases)


def _mapped(point: Point, matrices: dict[int, Array]) -> Point:
    pairs = enumerate(point.factors)
    factors = [matrices[j] @ U if j in matrices else U for j, U in pairs]
    return Point(point.weights, factors)


@dataclass(frozen=True)
class Compression:
    """A sketch of X, and the sketch's core."""

    # The problem on X.
    problem: Problem
    # The spectrum of the axis that may be shrunk.
    spectrum: Spectrum | None
    sketch: Sketch
    # The squared norms that the sketch's rows had at first, descending.
    squares: Array
    # The problem on the sketch, in the basis of any shrunk axis.
    sketched: InBases
    # The problem on the core. Its bases are those of the core within the sketch.
    core: InBases
    # The bases that the core had at first.
    principal: dict[int, Array]

    @classmethod
    def of(
        cls,
        problem: Problem,
        spectrum: Spectrum | None,
        bases: dict[int, Array],
        sketch: Sketch,
        squares: Array,
    ) -> "Compression":
        """Make the core of a sketch, whose rows are expressed in `bases`."""
        rank = problem.constraints.rank
        sketched = InBases(_on(problem, sketch.rows), bases)
        least = _WEAKEST_FRACTION * squares[rank - 1] if rank <= len(squares) else 0.0
        core = _principal_core(sketched.problem, least)
        return cls(
            problem, spectrum, sketch, squares, sketched, _rough(core), core.bases
        )

    def under(self, constraints: Constraints) -> "Compression":
        """Return the same sketch, with the core that other constraints need."""
        own = self.problem.constraints
        if constraints == own.chosen(own.orthogonal):
            return self
        problem = replace(self.problem, constraints=constraints)
        return self.of(
            problem, self.spectrum, self.sketched.bases, self.sketch, self.squares
        )

    def start(self, init: str, generator: Generator) -> Point:
        """Return a start on the core, with feature factors for X."""
        point = self.core.problem.start(init, generator)
        return self.sketched.lifted(self.core.lifted(point))

    def needed_width(self, point: Point, slack: float) -> int:
        """Return a new width for the shrunk axis, or 0 if its basis will do.

        No component outside the basis holds more than the largest eigenvalue left out.
        That may exceed the weakest component of the point only by `slack`.
        """
        if not (self.spectrum and (bases := self.sketched.bases)):
            return 0
        needed = self.spectrum.n_above(np.min(point.weights**2) + slack)
        too_narrow = needed > bases[self.spectrum.mode].shape[1]
        return needed + SPARE_DIRECTIONS if too_narrow else 0

    def extended(self, scores: Array, sums: Array) -> "Compression":
        """Add Z'X to the sketch. The core is then out of date, so call `around`.

        A sketch of the shrunk array cannot hold Z'X, and gives way to it.
        """
        problem = self.problem
        sketch = self.sketch
        if self.sketched.bases:
            sketch = Sketch.spanning(scores, sums)
            return self.of(problem, None, {}, sketch, sketch.spectrum[0])
        count = n_rows(problem.tensor.shape, problem.constraints.rank)
        sketch = sketch.strongest(count) if len(sketch.rows) > count else sketch
        sketch = sketch.extended(scores, sums)
        return replace(
            self, sketch=sketch, sketched=InBases(_on(problem, sketch.rows), {})
        )

    def around(self, *points: Point) -> "Compression":
        """Make a core of the principal directions and these points' feature factors."""
        bases = {}
        inside = [self.sketched.restricted(point) for point in points]
        for mode, basis in self.principal.items():
            for point in inside:
                fresh = orthogonal_complement(basis, point.factors[mode])
                basis = np.hstack([basis, fresh])
            bases[mode] = basis
        return replace(self, core=_rough(InBases.of(self.sketched.problem, bases)))


def compress(
    problem: Problem, plan: Plan, spectrum: Spectrum | None, width: int | None = None
) -> Compression | None:
    """Shrink the spectrum's axis to `width`, or to its first width, and then the rest.

    Return None if the sketch would have no room.
    """
    tensor = problem.tensor
    constraints = problem.constraints
    bases = {}
    if spectrum:
        bases = spectrum.bases(width or spectrum.first_width(constraints))
    shape = tuple(
        bases[j].shape[1] if j in bases else n for j, n in enumerate(tensor.shape)
    )
    if not plan.can_sketch(shape, constraints.rank):
        return None
    if bases:
        tensor = tensor.approximate(plan.sketch_dtype)
        tensor = tensor.in_bases(bases, constraints.order)
    tol = plan.tol or plan.default_tol
    sketch, squares = sketch_of(tensor, constraints.rank, plan.sketch_dtype, tol)
    del tensor
    return Compression.of(problem, spectrum, bases, sketch, squares)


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
    rank = problem.constraints.rank
    bases = {}
    most = step_width(2 * rank)
    for mode in problem.constraints.order:
        tensor = problem.tensor
        length = problem.tensor.shape[mode]
        if not mode or length <= SPARE_DIRECTIONS:
            continue
        squares, directions = leading_subspace(tensor.unfoldings(mode, {}), most)
        count = int(np.count_nonzero(squares > least))
        if mode in problem.constraints.orthogonal:
            count = max(count, rank)
        at_no_cost = FEWEST_ENTRIES * length // prod(tensor.shape)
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
        # Float32 cannot resolve components that are weak enough to be spared.
        spare_weak=False,
    )
    return InBases(rough, core.bases)
