"""Sweeps that make many cheap steps on a small core for each two passes over X.

The core is X with its sample axis sketched, and each long feature axis cut down to
the span of its factor and of the gradient there. The current point lies in all these
subspaces, so G never falls. They hold the exact gradient too, so a point that the core
cannot improve is stationary for X.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import count
from math import prod

import numpy as np

from .._algebra.constraints import outside
from .._algebra.contractions import change_bases, squarest_split
from .._algebra.product import Matricised
from .._algebra.types import Array
from .._data.protocol import Operand, Partial, Tensor
from .matrix import is_matrix
from .saddles import escape
from .sketch import Sketch, choose_sketch
from .stopping import CORE_ALLOWANCE, RecentGains, Run, relative_gain
from .sweeps import Point, Problem, accelerated

_MIN_WORK = 2**15  # below this, a sweep's time goes to calls and not to products
_MIN_SAVING = 4
_MAX_CORE_SWEEPS = 300


class Core(Operand):
    """A small tensor in memory, whose gains are judged against the norm of X."""

    def __init__(self, array: Array, tensor: Operand, order: Sequence[int]) -> None:
        self.dtype, self.squared_norm = tensor.dtype, tensor.squared_norm
        array = np.ascontiguousarray(array, np.float64)
        self._matrix = Matricised.of(array, squarest_split(array.shape, order))

    def product(self, mode: int, factors: Mapping[int, Array]) -> Partial:
        return self._matrix.product(mode, factors)


def sketch_for(tensor: Tensor, start: Point) -> Sketch | None:
    """Return the sketch to build cores from, or None if they would not pay."""
    if tensor.work < _MIN_WORK or is_matrix(tensor.shape):
        return None
    chosen = choose_sketch(tensor, start)
    if chosen is None:
        return None
    sketch, rows = chosen
    rank = len(start.weights)
    size = rows * prod(2 * rank if _is_long(n, rank) else n for n in tensor.shape[1:])
    return sketch if _MIN_SAVING * size <= tensor.work else None


def _is_long(length: int, rank: int) -> bool:
    return length > max(3 * rank, 24)


def on_cores(
    tensor: Tensor, problem: Problem, point: Point, sketch: Sketch, tol: float
) -> Iterator[Point]:
    """Solve one core after another, for as long as they foresee the gains.

    Where the samples share no strong directions, as in noise, much of each gain only
    turns up in the pass afterwards. Ordinary sweeps with momentum then do better.
    """
    trial = problem.refit_samples(point)
    earlier = trial.factors
    for number in count(1):
        before, samples = trial.objective, sketch.covering(tensor, trial.factors)
        found = solve_core(
            problem, trial, samples, tol, earlier if number > 3 else None
        )
        earlier, trial = trial.factors, problem.refit_samples(found)
        point = max(trial, point, key=lambda point: point.objective)  # against rounding
        yield point
        gain, unforeseen = trial.objective - before, trial.objective - found.objective
        if number > 2 and gain > 1e-3 * before and unforeseen > gain / 3:
            return


def solve_core(
    problem: Problem,
    point: Point,
    samples: Array,
    tol: float,
    earlier: list[Array] | None = None,
) -> Point:
    """Sweep the core at `point` until its gains fade, and lift the feature factors."""
    bases = _feature_bases(problem, point, samples, earlier)
    small = Core(
        change_bases(samples, bases), problem.tensor, problem.constraints.order
    )
    core = replace(problem, tensor=small)
    inside = [bases[j].T @ U if j in bases else U for j, U in enumerate(point.factors)]
    run = Run(core.refit_samples(Point(point.weights, inside)), _MAX_CORE_SWEEPS)
    # A plateau ends the whole fit if it stops these sweeps, so they are held to more.
    while run.follow(small, accelerated(core, run.point), RecentGains(small), tol / 3):
        may_be_last = (
            relative_gain(small, point, run.point, True) < CORE_ALLOWANCE * tol
        )
        if not (better := may_be_last and escape(core, run.point, tol)):
            break
        run.jump(better)
    lifted = [
        bases[j] @ U if j in bases else U for j, U in enumerate(run.point.factors)
    ]
    return Point(run.point.weights, lifted)


def _feature_bases(
    problem: Problem, point: Point, samples: Array, earlier: list[Array] | None
) -> dict[int, Array]:
    """Return a basis of the factor and its gradient, for each long feature axis.

    A fit that is slow to end gains from having the `earlier` factors in it as well.
    """
    rank, U = problem.constraints.rank, dict(enumerate(point.factors))
    long = [mode for mode in U if mode and _is_long(len(U[mode]), rank)]
    if not long:
        return {}
    Y = Matricised.of(samples, 1)
    Z = Y.product(0, U).contract_others(0, U)
    U[0] = problem.constraints.project(0, Z * point.weights)
    product, bases = Y.product(1, U), {}
    for mode in long:
        basis = np.linalg.qr(U[mode]).Q
        more = [product.contract_others(mode, U)] + ([earlier[mode]] if earlier else [])
        bases[mode] = np.hstack([basis, outside(basis, np.hstack(more))])
    return bases
