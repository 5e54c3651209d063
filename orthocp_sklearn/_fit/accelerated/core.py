"""Sweeps that make many cheap steps on a small core for each two passes over X.

The core is X with its sample axis sketched, and each long feature axis cut down to
the span of its factor and of the gradient there. These subspaces hold the current
point and the exact gradient, to within the tolerance. So a point that the core cannot
improve is stationary for X.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from math import inf, prod

import numpy as np

from ..._algebra import Array
from ..._algebra.constraints import outside
from ..._algebra.contractions import change_bases, squarest_split
from ..._algebra.product import Matricised
from ..._data import as_tensor
from ..._data.protocol import Tensor
from ..paper.sweeps import Point, Problem
from ..stopping import RemainingGain, Run, gain, yardstick
from .momentum import with_momentum
from .saddles import escape
from .sketch import Sketch

_MIN_ENTRIES = 2**15  # below this, a sweep's time goes to calls and not to products
_MIN_SAVING = 4  # the size of X over that of a core which is worth building
_SHORT_AXIS = 24  # up to here, or three times the rank, an axis is not worth cutting
_CORE_TOL = 3e-5  # a plateau that stops a core ends the whole fit
MAX_CORE_SWEEPS = 300  # then it is time to look at X again
_MOST_UNFORESEEN = 1 / 3  # of a gain, from the third core on; beyond it, cores give up


def pays(tensor: Tensor, rank: int, n_rows: int) -> bool:
    """Return whether the core of a sketch with so many rows is small beside X."""
    size = n_rows * prod(2 * rank if _is_long(n, rank) else n for n in tensor.shape[1:])
    return tensor.n_entries >= max(_MIN_ENTRIES, _MIN_SAVING * size)


def _is_long(length: int, rank: int) -> bool:
    return length > max(3 * rank, _SHORT_AXIS)


class Cores:
    """Sweeps that each solve a core and project X, and their measure for `tol`."""

    def __init__(self, problem: Problem, sketch: Sketch, tol: float) -> None:
        self._problem, self._sketch, self._tol = problem, sketch, tol
        self._unforeseen = self._last_gain = 0.0
        self._cut = False  # whether the last core had a feature axis cut down

    def steps(self, point: Point) -> Iterator[Point]:
        """Solve one core after another, for as long as they foresee the gains.

        Where the samples share no strong directions, as in noise, much of each gain
        only turns up in the pass afterwards. Ordinary sweeps then do better.
        """
        problem, trial = self._problem, point
        for number in count(1):
            self._sketch.extend(problem.tensor, trial.factors[0])
            before, found = trial, self._solve(trial, first=number == 1)
            trial = problem.refit_samples(found)
            self._unforeseen = max(trial.objective - found.objective, 0)
            # The trial can be worse by the tolerance. A start has had no pass yet.
            point = (
                max(trial, point, key=lambda p: p.objective) if point.product else trial
            )
            yield point
            gained = trial.objective - before.objective
            if number > 2 and self._unforeseen > _MOST_UNFORESEEN * gained:
                return

    def measure(self, old: Point, new: Point) -> float:
        """Estimate the gain to come, over the yardstick of `RemainingGain`.

        What the sketch lacked shows in what the pass added to the core's G. What a cut
        axis lacked does not, and is taken to be the rest of a geometric series.
        """
        tensor = self._problem.tensor
        earlier, latest = self._last_gain, gain(tensor, old, new)
        self._last_gain, to_come = latest, self._unforeseen
        if self._cut:
            if earlier and latest >= earlier:
                return inf
            to_come += latest**2 / (earlier - latest) if earlier else latest
        return to_come / yardstick(tensor, new) if latest else 0.0

    def _solve(self, point: Point, first: bool) -> Point:
        """Sweep the core at `point` to convergence, and lift the feature factors."""
        problem, samples = self._problem, self._sketch.samples
        tol = min(self._tol or _CORE_TOL, _CORE_TOL)
        bases = _feature_bases(
            problem, point, samples, tol * yardstick(problem.tensor, point)
        )
        self._cut = bool(bases)
        array = change_bases(samples, bases)
        small = as_tensor(array, squarest_split(array.shape, problem.constraints.order))
        small.squared_norm = problem.tensor.squared_norm  # to judge gains as on X
        core = replace(problem, tensor=small)
        inside = [
            bases[j].T @ U if j in bases else U for j, U in enumerate(point.factors)
        ]
        run = Run(core.refit_samples(Point(point.weights, inside)), MAX_CORE_SWEEPS)
        # With a cut axis, the first core is hardly ever the last, and is not checked.
        checked = self._tol and not (first and bases)
        while run.follow(
            small, with_momentum(core, run.point), RemainingGain(small), tol
        ):
            if not (better := checked and escape(core, run.point, self._tol)):
                break
            run.jump(better)
        lifted = [
            bases[j] @ U if j in bases else U for j, U in enumerate(run.point.factors)
        ]
        return Point(run.point.weights, lifted)


def _feature_bases(
    problem: Problem, point: Point, samples: Array, least: float
) -> dict[int, Array]:
    """Return a basis of the factor and its gradient, for each axis that is to be cut.

    The columns of a free factor can be much alike. So its basis leaves out directions
    that hold no more than `least` of G.
    """
    constraints, U = problem.constraints, dict(enumerate(point.factors))
    free = [j for j in constraints.free if j and len(U[j]) > _SHORT_AXIS]
    long = [
        j for j in constraints.orthogonal if j and _is_long(len(U[j]), constraints.rank)
    ]
    if not free + long:
        return {}
    Y = Matricised.of(samples, 1)
    Z = Y.product(0, U).contract_others(0, U)
    U[0] = constraints.project(0, Z * point.weights)
    product, bases = Y.product(1, U), {}
    for mode in free + long:
        basis, gradient = np.linalg.qr(U[mode]).Q, product.contract_others(mode, U)
        bases[mode] = np.hstack([basis, outside(basis, gradient)])
        if mode in free:
            inside = bases[mode].T @ np.hstack([U[mode] * point.weights, gradient])
            directions, values, _ = np.linalg.svd(inside, full_matrices=False)
            count = max(np.count_nonzero(values**2 > least), 1)
            bases[mode] = bases[mode] @ directions[:, :count]
    return bases
