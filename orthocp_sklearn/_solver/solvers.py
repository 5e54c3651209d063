"""The two solvers: the paper's, and the default that compresses, sweeps and checks.

Each has `start`, which returns a point, and `refine`, which carries a run on from it.
"""

from dataclasses import replace
from itertools import islice
from math import inf, isclose

import numpy as np
from numpy.random import Generator

from .._constraints import unit_columns
from .._linalg import Array, column_dots, is_matrix
from .als import Point, Problem, principal_axes, with_momentum
from .compression import Compression, can_compress
from .start import STARTS, proven_ratio
from .stopping import (
    COARSE_TOL,
    DEFAULT_TOL,
    PAPER_TOL,
    RemainingGain,
    Run,
    Steps,
    factor_change,
    gain,
    plain_steps,
    reference_error,
    rounding,
)

_LARGE = 2**20  # entries, from which a round is dear enough to take COARSE_TOL
_SINGLE_TOL = 1e-3  # the least tol, if one is given, that float32 may serve
_CORE_SHARE = 1 / 5  # of tol, which leaves the rest for what the bases leave out
_MAX_CORE_SWEEPS = 300  # then it is time to look at X again
# Pictures in tiles gain little in their first sweeps, and then more. Momentum takes so
# many sweeps to get past that plateau.
_PLATEAU_SWEEPS = 20
_SWEEP_OVERHEAD = 2**18  # the time of a sweep's calls, in entries of a pass
_AT_REST = _CORE_SHARE * DEFAULT_TOL  # a measure this small is no mere plateau

_NUDGE = 0.3  # the length of the push on each column: enough to gain in a few sweeps
_TRIAL_SWEEPS = 8  # to climb back past the saddle point
_DRAWN_BACK = 0.01  # a change of the factors that shows that the push has died away


class PlainSolver:
    """A problem, and the bound on its stopping measure; None for the default."""

    def __init__(self, problem: Problem, tol: float | None) -> None:
        self.problem, self.tol = problem, tol

    def start(self, init: str | list[Array], generator: Generator) -> Point:
        """Return the start of that name, or the point with those feasible factors."""
        problem = self.problem
        if isinstance(init, str):
            return problem.evaluate(
                *STARTS[init](problem.tensor, problem.constraints, generator)
            )
        return problem.evaluate(list(init))

    def refine(self, run: Run) -> None:
        """Carry a run on until it converges or uses up its sweeps."""
        problem, tol = self.problem, PAPER_TOL if self.tol is None else self.tol
        run.follow(problem.tensor, plain_steps(problem, run.point), tol)
        if run.converged and is_matrix(problem.tensor.shape):
            run.amend(principal_axes(problem, run.point))


class AcceleratedSolver(PlainSolver):
    """One compression, made before anything else, serves all the starts.

    If the samples have few features, the sketch is a root of X'X and has lost nothing.
    It then stands for X throughout, as `problem`, and X is projected once at the end.
    """

    def __init__(self, problem: Problem, tol: float | None, importance: Array) -> None:
        super().__init__(problem, tol)
        self._on_x, self._compression = problem, None
        self._sweep_tol = self._round_tol = DEFAULT_TOL if tol is None else tol
        if tol is None and problem.tensor.n_entries > _LARGE:
            self._round_tol = COARSE_TOL
        if can_compress(problem.tensor, problem.constraints.rank):
            single = tol is None or tol >= _SINGLE_TOL
            self._compression = Compression(problem, importance, single)
            self.problem = self._compression.on_whole

    def start(self, init: str | list[Array], generator: Generator) -> Point:
        """Start on the core, if that is proved good for X.

        No G exceeds the squared norm of X. So a start that explains the paper's share
        of that norm has at least its share of the best G.
        """
        problem, compression = self.problem, self._compression
        if compression and isinstance(init, str) and init != "random":
            point = PlainSolver(compression.on_core, None).start(init, generator)
            ratio = proven_ratio(problem.tensor.shape, problem.constraints, "svd")
            if point.objective >= ratio * problem.tensor.squared_norm:
                return compression.lifted(point)
        if isinstance(init, str) or problem is self._on_x:
            point = super().start(init, generator)
        else:  # the given sample factor does not fit a root of X'X
            point = problem.refit_samples(Point(np.ones(init[0].shape[1]), list(init)))
        if compression:
            compression.widen(point)
        return point

    def refine(self, run: Run) -> None:
        problem, compression = self.problem, self._compression
        if compression:
            rounds = self._rounds(compression, run.point)
            run.follow(problem.tensor, rounds, self._round_tol)
        if not (compression and run.converged) or _looks_symmetric(run):
            _climb(problem, run, self._sweep_tol)
        if problem is not self._on_x:
            run.amend(self._on_x.refit_samples(replace(run.point, product=None)))

    def _rounds(self, compression: Compression, point: Point) -> Steps:
        """Sweep the core, project X, check, and widen the bases.

        The rounds end when one fails to halve what the bases miss, as in noise. Only
        whole bases will do then, and so the caller sweeps X.
        """
        problem, resume_from, missed_before = self.problem, point, None
        core_tol = _CORE_SHARE * (self._round_tol or DEFAULT_TOL)
        while True:
            on_core = Run(compression.restricted(resume_from), _MAX_CORE_SWEEPS)
            _climb(compression.on_core, on_core, core_tol, _patience(compression))
            swept = compression.on_sketch.sweep(
                compression.lifted(on_core.point).factors
            )
            trial = problem.refit_samples(replace(swept, product=None))
            is_projected = point.product is not None  # a start on the core is not
            if not is_projected or trial.objective > point.objective:
                point = trial  # otherwise it is worse, by rounding

            # This sweep may be in float32, so its point only guides the next round.
            resume_from = compression.sweep_whole(trial)
            missed = gain(compression.on_sketch.tensor, trial, resume_from)
            # Later sweeps together gain about as much as that one, or more where the
            # components explain little and stand less clear of the rest.
            reference = min(reference_error(problem.tensor, point), point.objective / 2)
            remaining = 2 * missed / reference if missed else 0.0
            yield point, remaining if on_core.converged else inf

            if missed_before is None:  # what the first core missed
                missed_before = trial.objective - on_core.point.objective
            if missed >= missed_before / 2:
                return
            missed_before = missed
            compression.widen(trial, resume_from)


def _patience(compression: Compression) -> int:
    """Return for how many sweeps a core goes on unless it is at rest.

    That is enough to leave a plateau, and more if they cost less than a pass over X.
    """
    sweep = 2 * compression.on_core.tensor.n_entries + _SWEEP_OVERHEAD
    return max(_PLATEAU_SWEEPS, compression.on_whole.tensor.n_entries // sweep)


def _climb(problem: Problem, run: Run, tol: float, patience: int = 0) -> None:
    """Sweep with momentum until the run converges, and go on from any saddle point.

    Within its first `patience` sweeps, the run only converges if it is at rest.
    """
    tensor = problem.tensor

    def steps(point: Point) -> Steps:
        remaining = RemainingGain(tensor)
        for swept in with_momentum(problem, point):
            left = remaining.after(
                gain(tensor, point, swept), reference_error(tensor, swept)
            )
            too_early = left > _AT_REST and len(run.history) < patience
            yield (point := swept), inf if too_early else left

    while True:
        if not run.converged:
            run.follow(tensor, steps(run.point), tol)
        # A core that is still creeping upwards is at no saddle point.
        creeping = patience and _AT_REST < run.measured <= tol
        if not run.converged or creeping or is_matrix(tensor.shape):
            return
        if (better := _leave_saddle(problem, run.point, tol)) is None:
            return
        run.jump(better)


def _leave_saddle(problem: Problem, point: Point, tol: float) -> Point | None:
    """Push a resting point aside and sweep. Return a better point, if there is one.

    Sweeps come to rest at a saddle point as they do at a maximum. Only data with an
    exact symmetry leads to one, but sparse, binary and mirrored data do.
    """
    error = problem.tensor.squared_norm - point.objective
    least = max(tol * min(error, point.objective), 2 * rounding(problem.tensor))
    if error <= least:  # nothing is left to gain
        return None
    for last, _ in islice(plain_steps(problem, _nudged(problem, point)), _TRIAL_SWEEPS):
        if last.objective > point.objective + least:
            return last
        if factor_change(point, last) < _DRAWN_BACK:
            break
    return None


def _looks_symmetric(run: Run) -> bool:
    """Look for signs of a symmetry that can keep the way up out of every core.

    They are a component that is mostly exact zeros, or a start that gained nothing.
    """
    zeros = (np.isclose(U, 0).mean(axis=0).max() for U in run.point.factors[1:])
    return max(zeros) > 0.5 or isclose(run.history[-1], run.history[0])


def _nudged(problem: Problem, point: Point) -> Point:
    generator = np.random.default_rng(0)  # deterministic fits must stay so
    # The sample factor is left alone, so that the order of the samples cannot matter.
    factors = point.factors[:1]
    for mode, factor in enumerate(point.factors[1:], 1):
        push = unit_columns(generator.standard_normal(factor.shape))
        push *= np.copysign(_NUDGE, column_dots(push, factor))  # nor the signs
        factors.append(problem.constraints.nearest(mode, factor + push))
    return Point(point.weights, factors)
