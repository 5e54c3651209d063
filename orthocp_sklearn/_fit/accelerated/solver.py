"""The default solver: compress X, sweep the core, and check the result on X."""

from collections.abc import Iterator
from dataclasses import replace
from math import inf

import numpy as np
from numpy.random import Generator

from ..._algebra import Array
from ..._solver.compression import Compression, can_shrink
from ..matrix import is_matrix
from ..paper.solver import PlainSolver
from ..paper.starts import proven_ratio
from ..paper.sweeps import Point, Problem
from ..stopping import COARSE_TOL, DEFAULT_TOL, RemainingGain, Run, gain, yardstick
from .momentum import with_momentum
from .saddles import escape, looks_symmetric

_LARGE = 2**20  # entries, from which a round is dear enough to take COARSE_TOL
_SINGLE_TOL = 1e-3  # the least tol, if one is given, that float32 may serve
_CORE_SHARE = 1 / 5  # of tol, which leaves the rest for what the bases leave out
_MAX_CORE_SWEEPS = 300  # then it is time to look at X again
_PLATEAU_SWEEPS = 20  # momentum takes so long to leave the plateau where tiles start
_SWEEP_OVERHEAD = 2**18  # the time of a sweep's calls, in entries of a pass
_AT_REST = _CORE_SHARE * DEFAULT_TOL


class AcceleratedSolver(PlainSolver):
    """One compression, made before anything else, serves all the starts."""

    def __init__(self, problem: Problem, tol: float | None, importance: Array) -> None:
        super().__init__(problem, tol)
        self._given, self._compression, self._remaining = problem, None, inf
        self._sweep_tol = self._round_tol = DEFAULT_TOL if tol is None else tol
        if tol is None and problem.tensor.n_entries > _LARGE:
            self._round_tol = COARSE_TOL
        if can_shrink(problem.tensor, problem.constraints.rank):
            single = tol is None or tol >= _SINGLE_TOL
            self._compression = Compression(problem, importance, single)
            self.problem = self._compression.whole

    def start(self, init: str | list[Array], generator: Generator) -> Point:
        """Start on the core, if that is proved good for X.

        No G exceeds the squared norm of X. So a start that explains the paper's share
        of that norm has at least its share of the best G.
        """
        problem, compression = self.problem, self._compression
        if compression and isinstance(init, str) and init != "random":
            point = PlainSolver(compression.core, None).start(init, generator)
            ratio = proven_ratio(problem.tensor.shape, problem.constraints, "svd")
            if point.objective >= ratio * problem.tensor.squared_norm:
                return compression.lifted(point)
        if isinstance(init, str) or problem is self._given:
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
            run.follow(problem.tensor, rounds, self._measure, self._round_tol)
        if not (compression and run.converged) or looks_symmetric(run):
            _climb(problem, run, self._sweep_tol)
        if problem is not self._given:
            run.amend(self._given.refit_samples(replace(run.point, product=None)))

    def _rounds(self, compression: Compression, point: Point) -> Iterator[Point]:
        """Sweep the core, project X, check, and widen the bases.

        The rounds end when one fails to halve what the bases miss, as in noise. Only
        whole bases will do then, and so the caller sweeps X.
        """
        problem, checked, earlier = self.problem, point, None
        core_tol = _CORE_SHARE * (self._round_tol or DEFAULT_TOL)
        while True:
            on_core = Run(compression.restricted(checked), _MAX_CORE_SWEEPS)
            _climb(compression.core, on_core, core_tol, _patience(compression))
            swept = compression.sketch.sweep(compression.lifted(on_core.point).factors)
            trial = problem.refit_samples(replace(swept, product=None))
            # The trial can be worse by rounding. A start has had no pass yet.
            if point.product is None or trial.objective > point.objective:
                point = trial

            checked = compression.sweep_whole(trial)
            missed = gain(compression.sketch.tensor, trial, checked)
            # Later sweeps together gain about as much as that one, or more where the
            # components explain little and stand less clear of the rest.
            scale = min(yardstick(problem.tensor, point), point.objective / 2)
            remaining = 2 * missed / scale if missed else 0.0
            self._remaining = remaining if on_core.converged else inf
            yield point

            if earlier is None:
                earlier = trial.objective - on_core.point.objective
            if missed >= earlier / 2:
                return
            earlier = missed
            compression.widen(trial, checked)

    def _measure(self, old: Point, new: Point) -> float:
        return self._remaining


def _patience(compression: Compression) -> int:
    """Return for how many sweeps a core goes on unless it is at rest.

    That is enough to leave a plateau, and more if they cost less than a pass over X.
    """
    sweep = 2 * compression.core.tensor.n_entries + _SWEEP_OVERHEAD
    return max(_PLATEAU_SWEEPS, compression.whole.tensor.n_entries // sweep)


def _climb(problem: Problem, run: Run, tol: float, patience: int = 0) -> None:
    """Sweep with momentum until the run converges, and go on from any saddle point.

    Within its first `patience` sweeps, the run only converges if it is at rest.
    """
    tensor = problem.tensor

    def measure(old: Point, new: Point) -> float:
        left = remaining(old, new)
        return inf if left > _AT_REST and len(run.history) < patience else left

    while True:
        if not run.converged:
            remaining = RemainingGain(tensor)
            run.follow(tensor, with_momentum(problem, run.point), measure, tol)
        # A core that is still creeping upwards is at no saddle point.
        creeping = patience and _AT_REST < run.measured <= tol
        if not run.converged or creeping or is_matrix(tensor.shape):
            return
        if (better := escape(problem, run.point, tol)) is None:
            return
        run.jump(better)
