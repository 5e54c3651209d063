"""Sweeps that make many cheap steps on a small core for each two passes over X.

The core is X with its sample axis sketched, and each long feature axis cut down to
the span of its factor and of the gradient there. The current point lies in all these
subspaces, so G never falls. They hold the exact gradient too, so a point that the core
cannot improve is stationary for X.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from math import prod

import numpy as np

from ..._algebra import Array
from ..._algebra.constraints import outside
from ..._algebra.contractions import change_bases, squarest_split
from ..._algebra.product import Matricised
from ..._data import as_tensor
from ..._data.protocol import Tensor
from ..paper.sweeps import Point, Problem
from ..stopping import RemainingGain, Run
from .matrix import is_matrix
from .momentum import with_momentum
from .saddles import escape
from .sketch import Sketch, choose_sketch

_MIN_WORK = 2**15  # below this, a sweep's time goes to calls and not to products
_MIN_SAVING = 4
_MAX_CORE_SWEEPS = 300
_CORE_TOL = 1e-5  # a plateau that stops a core ends the whole fit
_MOST_UNFORESEEN = 1 / 3


def sketch_for(tensor: Tensor, start: Point) -> Sketch | None:
    """Return the sketch to build cores from, or None if they would not pay."""
    if tensor.n_entries < _MIN_WORK or is_matrix(tensor.shape):
        return None
    chosen = choose_sketch(tensor, start)
    if chosen is None:
        return None
    sketch, rows = chosen
    rank = len(start.weights)
    size = rows * prod(2 * rank if _is_long(n, rank) else n for n in tensor.shape[1:])
    return sketch if _MIN_SAVING * size <= tensor.n_entries else None


def _is_long(length: int, rank: int) -> bool:
    return length > max(3 * rank, 24)


def on_cores(
    problem: Problem, point: Point, sketch: Sketch, tol: float
) -> Iterator[Point]:
    """Solve one core after another, for as long as they foresee the gains.

    Where the samples share no strong directions, as in noise, much of each gain only
    turns up in the pass afterwards. Ordinary sweeps with momentum then do better.
    """
    trial = problem.refit_samples(point)
    for number in count(1):
        before = trial.objective
        found = _solve_core(problem, trial, sketch.extended(trial.factors), tol)
        trial = problem.refit_samples(found)
        point = max(trial, point, key=lambda point: point.objective)  # against rounding
        yield point
        unforeseen = trial.objective - found.objective
        if number > 2 and unforeseen > _MOST_UNFORESEEN * (trial.objective - before):
            return


def _solve_core(problem: Problem, point: Point, samples: Array, tol: float) -> Point:
    """Sweep the core at `point` until it converges, and lift the feature factors."""
    bases = _feature_bases(problem, point, samples)
    array = change_bases(samples, bases).astype(np.float64, copy=False)
    small = as_tensor(array, squarest_split(array.shape, problem.constraints.order))
    # Its gains are judged against the error on X.
    small.dtype, small.squared_norm = problem.tensor.dtype, problem.tensor.squared_norm
    core = replace(problem, tensor=small)
    inside = [bases[j].T @ U if j in bases else U for j, U in enumerate(point.factors)]
    run = Run(core.refit_samples(Point(point.weights, inside)), _MAX_CORE_SWEEPS)
    own_tol = min(tol or _CORE_TOL, _CORE_TOL)
    while run.follow(
        small, with_momentum(core, run.point), RemainingGain(small), own_tol
    ):
        may_be_last = RemainingGain(small)(point, run.point) <= tol
        if not (better := may_be_last and escape(core, run.point, tol)):
            break
        run.jump(better)
    lifted = [
        bases[j] @ U if j in bases else U for j, U in enumerate(run.point.factors)
    ]
    return Point(run.point.weights, lifted)


def _feature_bases(problem: Problem, point: Point, samples: Array) -> dict[int, Array]:
    """Return a basis of the factor and its gradient, for each long feature axis."""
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
        more = outside(basis, product.contract_others(mode, U))
        bases[mode] = np.hstack([basis, more])
    return bases
