"""The solvers for data with gaps: fill them, sweep the filled tensor, and repeat."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._algebra.contractions import column_dots, squared_norm
from .._algebra.types import Array
from .._data.protocol import Basis, Samples, Tensor
from .core import sketch_for, solve_core
from .filling import fill, first_basis
from .matrix import is_matrix, principal_axes
from .saddles import escape
from .solvers import AcceleratedSolver
from .stopping import (
    DEFAULT_TOL,
    CoreGains,
    RecentGains,
    Run,
    factor_change,
    relative_gain,
)
from .sweeps import Point, Problem, extrapolate


class PlainEM:
    """One plain sweep for each filling."""

    def __init__(
        self, samples: Samples, tensor: Tensor, problem: Problem, tol: float
    ) -> None:
        self._samples, self._levels = samples, tensor
        self._problem, self._tol = problem, tol

    def refine(self, run: Run) -> None:
        """Carry a run on until it converges or uses up its sweeps."""
        self._begin(run)

        def steps() -> Iterator[Point]:
            while True:
                swept = self._sweep()
                yield self._fill(self._basis_after(swept), swept.weights)

        run.follow(self._levels, steps(), factor_change, self._tol)

    def _begin(self, run: Run) -> None:
        """Make the first filling, and put the run's point on it."""
        basis = first_basis(self._samples, self._levels, run.point)
        run.amend(self._fill(basis, run.point.weights))

    def _fill(self, basis: Basis, weights: Array) -> Point:
        self._basis = basis
        assert self._levels.anchors is not None
        self.filling = fill(
            self._samples, self._levels.anchors, self._problem, basis, weights
        )
        return self.filling.point

    def _filled_problem(self) -> Problem:
        return replace(self._problem, tensor=self.filling.tensor)

    def _sweep(self) -> Point:
        problem, point = self._filled_problem(), self.filling.point
        swept = problem.sweep(point.factors, point.product)
        matrix = is_matrix(self._samples.shape)
        return principal_axes(problem, swept) if matrix else swept

    def _basis_after(self, swept: Point) -> Basis:
        """Return the next model. Each variance follows its component's weight."""
        basis, point = self.filling.basis(), self.filling.point
        gains = (swept.weights**2 - point.weights**2) / self.filling.expected.mass
        explained = np.maximum(basis.explained + gains, 0)
        return replace(basis, factors=swept.factors[1:], explained=explained)


class AcceleratedEM(PlainEM):
    """A core for each filling where that pays, and momentum on the whole model."""

    def refine(self, run: Run) -> None:
        settled, tol = self._settle_on_levels(run), self._tol
        rule = CoreGains if self._sketch else RecentGains
        self._begin(run)
        point, filling = run.point, self.filling
        error = min(
            filling.tensor.squared_norm - point.objective,
            100 * np.min(point.weights**2),
        )
        run.converged = settled and filling.expected.energy <= 30 * tol * error
        if run.converged:  # the gaps are too few to move the factors
            return
        while True:
            gains = rule(self._levels)
            steps = self._steps(gains)
            if not run.follow(self._levels, steps, lambda *_: self._measure, tol):
                return
            if self._sketch or is_matrix(self._samples.shape):
                return
            if (better := escape(self._filled_problem(), run.point, tol)) is None:
                return
            run.converged = False
            if len(run.history) > run.max_iter:  # the filling must stay with the point
                return
            run.jump(self._fill(self._basis_after(better), better.weights))

    def _settle_on_levels(self, run: Run) -> bool:
        """Where cores pay, solve the first tensor, and return whether that converged.

        Fills from a model hold its factors where they are, so this goes much further.
        """
        solver = AcceleratedSolver(
            self._levels, self._problem, self._tol or DEFAULT_TOL
        )
        self._sketch = solver.sketch = sketch_for(self._levels, run.point)
        if self._sketch:
            max_iter, run.max_iter = run.max_iter, run.max_iter // 2
            solver.refine(run)
            run.max_iter = max_iter
        return run.converged

    def _steps(self, gains: RecentGains) -> Iterator[Point]:
        previous, streak = self._basis, 0
        while True:
            filling, swept = self.filling, self._sweep()
            basis = self._basis_after(swept)
            gain = relative_gain(filling.tensor, filling.point, swept, gains.on_core)
            # A step covers only the observed share of the way that is left. On cores,
            # the gains soon fall far below the error that the gaps themselves cause.
            scale = filling.expected.observed**2
            scale *= 1 + 30 * (1 - filling.expected.observed) * bool(self._sketch)
            self._measure = gains.judge(max(gain, self._drift(basis)) / scale)
            # Nothing is sure to rise, so the momentum goes when a step runs against it.
            if self._agreement(previous, basis, swept.weights) < 0:
                streak = 0
            ahead = self._extrapolate(previous, basis, streak)
            previous, streak = basis, streak + 1
            yield self._fill(ahead, swept.weights)

    def _sweep(self) -> Point:
        if not self._sketch:
            return super()._sweep()
        point = self.filling.point
        samples = self._sketch.covering(self.filling.tensor, point.factors)
        return solve_core(
            self._filled_problem(), point, samples, self._tol or DEFAULT_TOL
        )

    def _drift(self, new: Basis) -> float:
        """Return the largest squared relative change of the mean and the variances."""
        old = self._basis
        change = _log_variances(self.filling.basis()) - _log_variances(old)
        drift = float(np.max(change**2))
        if old.mean is None or new.mean is None:
            return drift
        shift = squared_norm((new.mean - old.mean) / new.scale)
        return max(drift, shift / (new.noise * new.n_features))

    def _agreement(self, previous: Basis, new: Basis, weights: Array) -> float:
        """Return the inner product of the last sweep with the whole last step."""
        triples = zip(new.factors, self._basis.factors, previous.factors, strict=True)
        total = sum(column_dots(U - V, U - W) @ weights**2 for U, V, W in triples)
        if not (new.mean is None or self._basis.mean is None or previous.mean is None):
            step, way = (
                (new.mean - other) / new.scale
                for other in (self._basis.mean, previous.mean)
            )
            total += self.filling.expected.mass * (step @ way)
        return float(total)

    def _extrapolate(self, old: Basis, new: Basis, streak: int) -> Basis:
        if not streak:
            return new
        pairs = enumerate(zip(new.factors, old.factors, strict=True), 1)
        project = self._problem.constraints.project
        factors = [project(mode, extrapolate(*pair, streak)) for mode, pair in pairs]
        mean = new.mean
        if mean is not None and old.mean is not None:
            mean = extrapolate(mean, old.mean, streak)
        explained = extrapolate(new.explained, old.explained, streak)
        explained = np.clip(explained, new.explained / 2, new.explained * 2)
        return replace(new, factors=factors, mean=mean, explained=explained)


def _log_variances(basis: Basis) -> Array:
    return np.log(np.maximum([*basis.explained, 0], basis.noise))


EM_SOLVERS = {"accelerated": AcceleratedEM, "als": PlainEM}
