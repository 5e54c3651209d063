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
from .._algebra.contractions import change_bases, column_dots, squarest_split
from .._algebra.product import Matricised
from .._algebra.types import Array
from .._data.protocol import Operand, Partial, Tensor
from .sketch import Sketch, choose_sketch
from .stopping import RecentGains, Run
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
    if tensor.work < _MIN_WORK or len(tensor.shape) == 2 or not tensor.complete:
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
    problem: Problem, point: Point, sketch: Sketch, tol: float
) -> Iterator[Point]:
    """Solve one core after another, for as long as they foresee the gains.

    Where the samples share no strong directions, as in noise, much of each gain only
    turns up in the pass afterwards. Ordinary sweeps with momentum then do better.
    """
    trial = _refit_samples(problem, point.weights, point.factors, point.product)
    earlier = trial.factors
    for number in count(1):
        before, samples = trial.objective, sketch.covering(trial.factors)
        bases = _feature_bases(problem, trial, samples, earlier if number > 3 else None)
        found, earlier = _solve_core(problem, trial, samples, bases, tol), trial.factors
        trial = _refit_samples(problem, found.weights, found.factors, None)
        point = max(trial, point, key=lambda point: point.objective)  # against rounding
        yield point
        gain, unforeseen = trial.objective - before, trial.objective - found.objective
        if number > 2 and gain > 1e-3 * before and unforeseen > gain / 3:
            return


def _refit_samples(
    problem: Problem, weights: Array, factors: list[Array], product: Partial | None
) -> Point:
    """Give feature factors their sample factor. The one in `factors` is not read."""
    U = dict(enumerate(factors))
    if product is None or 0 not in product.modes:
        product = problem.tensor.product(0, U)
    Z = product.contract_others(0, U)
    first = problem.constraints.project(0, Z * np.where(weights, weights, 1.0))
    weights = column_dots(Z, first)
    return Point(weights, [first, *factors[1:]], float(weights @ weights), product)


def _solve_core(
    problem: Problem, point: Point, samples: Array, bases: dict[int, Array], tol: float
) -> Point:
    """Sweep the core at `point` until its gains fade, and lift the feature factors."""
    order = problem.constraints.order
    core = replace(
        problem, tensor=Core(change_bases(samples, bases), problem.tensor, order)
    )
    inside = [bases[j].T @ U if j in bases else U for j, U in enumerate(point.factors)]
    run = Run(_refit_samples(core, point.weights, inside, None), _MAX_CORE_SWEEPS)
    # A plateau ends the whole fit if it stops these sweeps, so they are held to more.
    steps = accelerated(core, run.point)
    run.follow(core.tensor, steps, RecentGains(core.tensor), tol / 3)
    lifted = [
        bases[j] @ U if j in bases else U for j, U in enumerate(run.point.factors)
    ]
    return Point(run.point.weights, lifted, run.point.objective)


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
