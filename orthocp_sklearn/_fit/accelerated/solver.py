"""The default solver: start on a sketch and sweep cores, or else sweep X itself."""

from dataclasses import replace
from math import prod

import numpy as np
from numpy.random import Generator

from ..._algebra import Array
from ..._checks.limits import BLOCK_ENTRIES
from ..._data import as_tensor
from ..._data.protocol import Tensor
from ..matrix import is_matrix
from ..paper.solver import PlainSolver
from ..paper.starts import proven_ratio
from ..paper.sweeps import Point, Problem
from ..stopping import COARSE_TOL, DEFAULT_TOL, RemainingGain, Run
from .core import MAX_CORE_SWEEPS, Cores, pays
from .momentum import with_momentum
from .saddles import escape, looks_symmetric
from .sketch import (
    Importance,
    Sketch,
    gram_root,
    has_few_features,
    has_room,
    n_rows,
    sketch_of,
)

# A subsample of so many for each feature gives nearly the factors of all the samples.
# It stands in for them if it is at most a quarter of them.
_SAMPLES_PER_FEATURE = 6


class AcceleratedSolver(PlainSolver):
    """One sketch, made before anything else, serves all the starts."""

    def __init__(
        self, problem: Problem, tol: float | None, importance: Importance
    ) -> None:
        super().__init__(problem, tol)
        self._whole = problem
        self._subsample: Tensor | None = None
        self._sketch = self._sketch_first(importance)
        if self._sketch and self._sketch.basis is None:  # X can wait until the end
            self.problem = replace(problem, tensor=as_tensor(self._sketch.samples))

    def _sketch_first(self, importance: Importance) -> Sketch | None:
        """Return the sketch to build cores from, or None if they would not pay."""
        tensor, rank = self.problem.tensor, self.problem.constraints.rank
        n_samples, n_features = tensor.shape[0], prod(tensor.shape[1:])
        if is_matrix(tensor.shape):
            return None
        few = has_few_features(tensor, rank) and pays(tensor, rank, n_features)
        if few and (root := gram_root(tensor, rank)):
            return root
        count = min(2 * n_rows(rank), n_samples)
        if not (pays(tensor, rank, count) and has_room(tensor, count)):
            return None
        count = _SAMPLES_PER_FEATURE * n_features
        if not few and 4 * count <= n_samples and has_room(tensor, count):
            self._subsample = as_tensor(importance.subsample(tensor, count))
            return Sketch(np.empty((0, *tensor.shape[1:])), np.empty((n_samples, 0)))
        single = self.tol is None or self.tol >= COARSE_TOL
        return sketch_of(tensor, rank, importance, single)

    def start(self, init: str | list[Array], generator: Generator) -> Point:
        """Start on the sketch or the subsample, if that is proved good for X.

        No G exceeds the squared norm of X. So a start that explains the paper's share
        of that norm has at least its share of the best G.
        """
        problem, sketch = self.problem, self._sketch
        if not isinstance(init, str) and problem is not self._whole:
            return problem.refit_samples(Point(np.ones(init[0].shape[1]), list(init)))
        if (
            not isinstance(init, str)
            or init == "random"
            or not sketch
            or sketch.basis is None
        ):
            return super().start(init, generator)
        if self._subsample:
            equal = np.ones(self._subsample.shape[0])
            solver = AcceleratedSolver(
                replace(problem, tensor=self._subsample),
                self.tol or None,
                Importance(equal / len(equal)),
            )
            run = Run(solver.start(init, generator), MAX_CORE_SWEEPS)
            solver.refine(run)
            point = problem.refit_samples(replace(run.point, product=None))
        else:
            small = PlainSolver(
                replace(problem, tensor=as_tensor(sketch.samples)), None
            )
            point = small.start(init, generator)
            point = Point(
                point.weights, [sketch.basis @ point.factors[0], *point.factors[1:]]
            )
        ratio = proven_ratio(problem.tensor.shape, problem.constraints, "svd")
        proved = point.objective >= ratio * problem.tensor.squared_norm
        return point if proved else super().start(init, generator)

    def refine(self, run: Run) -> None:
        self._climb(run)
        if self.problem is not self._whole:
            run.amend(self._whole.refit_samples(replace(run.point, product=None)))

    def _climb(self, run: Run) -> None:
        problem, tensor, tol = self.problem, self.problem.tensor, self.tol
        fine = coarse = DEFAULT_TOL if tol is None else tol
        if tol is None and tensor.n_entries > BLOCK_ENTRIES:  # passes are dear
            coarse = COARSE_TOL
        while True:
            if self._sketch:
                cores = Cores(problem, self._sketch, coarse)
                run.follow(tensor, cores.steps(run.point), cores.measure, coarse)
                if run.converged and not looks_symmetric(run):  # its core was checked
                    return
            if not run.converged:
                steps = with_momentum(problem, run.point)
                run.follow(tensor, steps, RemainingGain(tensor), fine)
            if not run.converged or is_matrix(tensor.shape):
                return
            if (better := escape(problem, run.point, fine)) is None:
                return
            run.jump(better)
