"""The two solvers: the paper's, and the default that compresses, sweeps and checks.

Each has `start`, which returns a point, and `refine`, which carries a run on from it.
"""

from dataclasses import replace
from math import inf, prod

import numpy as np
from numpy.random import Generator, default_rng

from .._constraints import Constraints
from .._limits import DOUBLE, SINGLE
from .._linalg import Array, Shape, is_matrix
from .als import Point, Problem, principal_axes
from .axes import most_explaining
from .climbing import climb, looks_symmetric
from .compression import Compression, InBases, has_few_features, on_gram_root
from .shrinking import SPARE_DIRECTIONS, Spectrum, axes_that_can_shrink, has_cheap_gram
from .sketch import FEW_STEPS, FEWEST_ENTRIES, MOST_STEPS, can_sketch, sketch_of
from .start import proven_ratio
from .stopping import (
    COARSE_TOL,
    DEFAULT_TOL,
    PAPER_TOL,
    Run,
    Steps,
    fits_single,
    gain,
    plain_steps,
    reference_error,
    resolves,
)

_LARGE = 2**20  # entries, from which a round is dear enough to take COARSE_TOL
_SINGLE_TOL = 1e-3  # the least tol, if one is given, that float32 may serve
_CORE_FRACTION = 1 / 5  # of tol, which leaves the rest for what the bases leave out
_MAX_CORE_SWEEPS = 300  # After so many, the fit is checked on the samples again.
# Images in tiles gain little in their first sweeps, and then more. Momentum takes so
# many sweeps to get past that plateau.
_PLATEAU_SWEEPS = 15
_SWEEP_OVERHEAD = 2**17  # the time of a sweep's calls, in entries of a pass


class PlainSolver:
    """A problem, and the bound on its stopping measure; None for the default."""

    def __init__(self, problem: Problem, tol: float | None) -> None:
        self.problem, self.tol = problem, tol

    def start(self, init: str | list[Array], generator: Generator) -> Point:
        """Return the start of that name, or the point with those feasible factors."""
        if isinstance(init, str):
            return self.problem.start(init, generator)
        return self.problem.evaluate(list(init))

    def refine(self, run: Run) -> None:
        """Carry a run on until it converges or uses up its sweeps."""
        problem, tol = self.problem, PAPER_TOL if self.tol is None else self.tol
        run.follow(problem, plain_steps(problem, run.point), tol)
        if run.converged and is_matrix(problem.tensor.shape):
            run.amend(principal_axes(problem, run.point))

    def in_small(self, point: Point) -> tuple[Problem, Point]:
        """Return the problem on a small array that stands for X, and a point there."""
        return self.problem, point


def gram_mode(shape: Shape, constraints: Constraints, tol: float | None) -> int | None:
    """Return the axis that the default solver will shrink first, if X is dense.

    The shrunk array stands for X in the checks, which only the default `tol` of large
    data allows.
    """
    if tol is not None or prod(shape) <= _LARGE or is_matrix(shape):
        return None
    if has_few_features(shape, constraints.rank):
        return None
    modes = axes_that_can_shrink(shape, constraints)
    return next((mode for mode in modes if has_cheap_gram(shape, mode)), None)


class AcceleratedSolver(PlainSolver):
    """One compression, made before anything else, serves all the starts.

    If the samples have few features, a root of X'X stands for X throughout, as
    `problem`, and X is projected once at the end. `gram` is the Gram matrix of the axis
    that `gram_mode` names, if it is known.
    """

    def __init__(self, problem: Problem, tol: float | None, gram: Array | None) -> None:
        super().__init__(problem, tol)
        tensor, rank = problem.tensor, problem.constraints.rank
        self._on_x = problem
        self._sweep_tol = self._round_tol = DEFAULT_TOL if tol is None else tol
        if tol is None and tensor.n_entries > _LARGE:
            self._round_tol = COARSE_TOL
        single = (tol is None or tol >= _SINGLE_TOL) and fits_single(tensor)
        self._dtype = SINGLE if single else DOUBLE
        self._compression: Compression | None = None
        self._spectrum: Spectrum | None = None
        # A matrix's start is already its best model.
        if tensor.n_entries < FEWEST_ENTRIES or is_matrix(tensor.shape):
            return
        if has_few_features(tensor.shape, rank):
            self.problem = on_gram_root(problem)
        elif tensor.is_dense and (mode := self._mode_to_shrink()):
            self._spectrum = Spectrum.of(tensor, mode, rank, gram)
        spectrum = self._spectrum
        self._compress(spectrum.first_width(problem.constraints) if spectrum else 0)

    def start(self, init: str | list[Array], generator: Generator) -> Point:
        """Start on the core, if that is proved good for X.

        No G exceeds the squared norm of X. So a start that explains the paper's share
        of that norm has at least its share of the best G.
        """
        problem, compression = self.problem, self._compression
        if compression and isinstance(init, str) and init != "random":
            point = _start_on_core(compression, init, generator)
            ratio = proven_ratio(problem.tensor.shape, problem.constraints, "svd")
            if point.objective >= ratio * problem.squared_norm:
                return point
        if isinstance(init, str) or problem is self._on_x:
            return super().start(init, generator)
        # The given sample factor does not fit a root of X'X.
        return problem.refit_samples(Point(np.ones(init[0].shape[1]), list(init)))

    def refine(self, run: Run) -> None:
        problem = self.problem
        run.follow(problem, self._rounds(run.point), self._round_tol)
        if self._spectrum and self.tol is not None:
            run.converged = False  # that was judged on the shrunk array
        if not run.converged or looks_symmetric(run):
            climb(problem, run, self._sweep_tol)
        if problem is not self._on_x:
            run.amend(self._on_x.refit_samples(replace(run.point, product=None)))

    def in_small(self, point: Point) -> tuple[Problem, Point]:
        if not (compression := self._compression):
            return self.problem, point
        return compression.on_sketch, compression.shrunk.restricted(point)

    def choose_axes(self, slack: float) -> list[Constraints]:
        """Compare the constraints' choices on one sketch, and settle on the best.

        Return that, and any others that are within the fraction `slack` of its G.
        """
        guess = self.problem.constraints
        choices = [guess.chosen(modes) for modes in guess.choices]
        if self._compression:
            each = [self._compression.under(choice) for choice in choices]
            places = most_explaining([shared.core.problem for shared in each], slack)
            self._compression = each[places[0]]
            del each
        else:
            problems = [replace(self.problem, constraints=c) for c in choices]
            places = most_explaining(problems, slack)
        best, is_x = choices[places[0]], self.problem is self._on_x
        self.problem = replace(self.problem, constraints=best)
        self._on_x = self.problem if is_x else replace(self._on_x, constraints=best)
        if self._spectrum and not places[1:]:
            needed = self._spectrum.first_width(best)
            if needed > self._spectrum.first_width(guess):  # it was cut as a free axis
                self._compress(needed)
        return [choices[place] for place in places]

    def _mode_to_shrink(self) -> int | None:
        """Samples that are too large to sketch must be shrunk, whatever that costs."""
        tensor, constraints = self.problem.tensor, self.problem.constraints
        mode = gram_mode(tensor.shape, constraints, self.tol)
        if mode or can_sketch(tensor, constraints.rank):
            return mode
        return next(iter(axes_that_can_shrink(tensor.shape, constraints)), None)

    def _compress(self, width: int) -> None:
        """Shrink an axis to `width` if there is one to shrink, and then the others."""
        problem, spectrum = self.problem, self._spectrum
        rank, total = problem.constraints.rank, problem.squared_norm
        self._compression = None  # Free the old one before the new one is made.
        shrunk = InBases.of(problem, spectrum.bases(width) if spectrum else {})
        if not can_sketch(tensor := shrunk.problem.tensor, rank):
            return
        # The eigenvalues rank the components if there are any. If no axis is long
        # enough to shrink, two steps span about as many directions as an axis has.
        short = not axes_that_can_shrink(tensor.shape, problem.constraints)
        ranked = self._round_tol == COARSE_TOL and (spectrum or short)
        steps = FEW_STEPS if ranked else MOST_STEPS
        sketch, squares = sketch_of(tensor, rank, self._dtype, steps)
        if self._dtype == DOUBLE or resolves(total - squares[:rank].sum(), total):
            self._compression = Compression.of(shrunk, sketch, squares)
            return
        del shrunk, tensor, sketch
        self._dtype = DOUBLE
        if spectrum:  # its Gram matrix was in float32 too
            self._spectrum = Spectrum.of(problem.tensor, spectrum.mode, rank, None)
        self._compress(width)

    def _rounds(self, best: Point) -> Steps:
        """Solve the shrunk array. Widen its basis if the eigenvalues say so.

        No sweep leaves a local maximum, so a wider basis gets a fresh start.
        """
        start = best
        while self._compression:
            for trial, remaining in self._on_cores(start):
                if best.product is None or trial.objective > best.objective:
                    best = trial  # a start on the core has no product, and no scores
                if width := self._wider(best):
                    break
                yield best, remaining
            else:
                return
            yield best, inf
            self._compress(width)
            if self._compression:
                start = _start_on_core(self._compression, "svd", default_rng(0))

    def _on_cores(self, start: Point) -> Steps:
        """Sweep the core, project the samples, check, and widen the core.

        This ends when a round fails to halve what the core misses, as in noise. Only
        whole bases will do then, and so the caller sweeps X.
        """
        assert self._compression
        shrunk, missed_before = self._compression.shrunk, None
        problem, point = shrunk.problem, shrunk.restricted(start)
        core_tol = _CORE_FRACTION * (self._round_tol or DEFAULT_TOL)
        if start.product is not None:  # it was made on X, and not on the core
            self._compression = self._compression.around(point)
        while True:
            solved, converged = _solve_core(self._compression, point, core_tol)
            trial, point, step = self._compression.check(solved)
            missed = gain(self._compression.on_sketch, trial, point)
            # Later sweeps together gain about as much as that one, or more where the
            # components explain little and stand less clear of the rest.
            reference = min(reference_error(problem, trial), trial.objective / 2)
            remaining = 2 * missed / reference if missed else 0.0
            yield shrunk.lifted(trial), remaining if converged else inf

            if missed_before is None:  # what the first core missed
                missed_before = trial.objective - solved.objective
            if missed >= missed_before / 2:
                return
            missed_before, self._compression = missed, self._compression.extended(step)
            del step
            self._compression = self._compression.around(trial, point)

    def _wider(self, point: Point) -> int | None:
        """Return a new width, if a direction left out could beat a component."""
        spectrum, compression = self._spectrum, self._compression
        if not (spectrum and compression and compression.shrunk.bases):
            return None
        slack = self._round_tol * reference_error(self.problem, point)
        needed = spectrum.needed_width(point, slack)
        width = compression.shrunk.bases[spectrum.mode].shape[1]
        return needed + SPARE_DIRECTIONS if needed > width else None


def _solve_core(
    compression: Compression, start: Point, tol: float
) -> tuple[Point, bool]:
    """Return the best point of the core near a start, and whether it converged."""
    core = compression.core
    inside = replace(core.restricted(start), product=None)
    run = Run(core.problem.refit_samples(inside), _MAX_CORE_SWEEPS)
    climb(core.problem, run, tol, _patience(core.problem, compression.shrunk.problem))
    return core.lifted(run.point), run.converged


def _start_on_core(compression: Compression, init: str, generator: Generator) -> Point:
    """Return a start on the core, with feature factors for X."""
    point = compression.core.problem.start(init, generator)
    point = replace(compression.core.lifted(point), product=None)
    return compression.shrunk.lifted(point)


def _patience(on_core: Problem, on_whole: Problem) -> int:
    """Return for how many sweeps a core goes on, however little it gains.

    That is enough to leave a plateau, and more if they cost less than a pass.
    """
    sweep = 2 * on_core.tensor.n_entries + _SWEEP_OVERHEAD
    return max(_PLATEAU_SWEEPS, on_whole.tensor.n_entries // sweep)
