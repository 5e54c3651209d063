"""The default solver: the compression proposes a fit, and a pass over X decides."""

from collections.abc import Callable
from dataclasses import replace
from math import inf, prod

import numpy as np

from .._core.aliases import Array
from .._core.linalg import Product, column_dots, khatri_rao
from .als import Point, Problem
from .climbing import climb, looks_symmetric
from .compression import Compression, InBases, compress
from .plan import Plan
from .sketch import FEWEST_ENTRIES
from .stopping import COARSE_TOL, Run, Steps, gain, reference_error

# The core is swept to this fraction of tol. The rest is for what the bases leave out.
_CORE_FRACTION = 1 / 5
# After so many sweeps of the core, the fit is checked on X again.
_MAX_CORE_SWEEPS = 300
# Images in tiles gain little in their first sweeps, and then more. Momentum takes so
# many sweeps to get past that plateau.
_PLATEAU_SWEEPS = 15
# An entry of the core costs about this many entries of a pass over X. The core gets
# more sweeps until they cost one pass; without them, large sets of images lose 0.1% of
# G.
_CORE_ENTRY_COST = 16
# How many times the gain of the check's one sweep is taken to be left. A coarse tol
# heeds only large gains. Those are steps out of the bases, and all later sweeps gain
# about as much again.
_GAINS_IF_COARSE = 2
# A finer tol also heeds a component that creeps through noise, and gains as much in
# each of many sweeps.
_GAINS_IF_FINE = 10

# Makes a fit's start again for a wider compression, and gives that a core to hold it.
Restart = Callable[[Compression], tuple[Compression, Point]]


def refine(
    problem: Problem,
    compression: Compression | None,
    plan: Plan,
    run: Run,
    restart: Restart,
) -> None:
    """Carry a run on until it converges on X, or uses up its sweeps."""
    if compression:
        rounds = _rounds(problem, compression, plan, run.point, restart)
        run.follow(problem, rounds, plan.tol)
    if not run.converged or looks_symmetric(run):
        climb(problem, run, plan.tol)


def _rounds(
    problem: Problem,
    compression: Compression,
    plan: Plan,
    start: Point,
    restart: Restart,
) -> Steps:
    """Propose, check on X, and add what the check found to the compression.

    This ends when a round fails to halve what the compression misses, as in noise,
    or when the first round proposes less than a start on X already had.
    """
    best = None
    origin = start
    missed_before = inf
    n_gains_to_come = _GAINS_IF_COARSE if plan.tol >= COARSE_TOL else _GAINS_IF_FINE
    if made_on_x(start):
        best = start
        compression = compression.around(start)
    while True:
        with plan.threads():
            compression, proposed, converged = _proposal(
                compression, origin, plan, restart
            )
            checked, swept, scores_and_sums = _check(problem, proposed, plan)
        if best is None or checked.objective > best.objective:
            best = checked
        if best is start:
            return
        # The swept point has the precision of the core, and so is judged by that.
        missed = gain(compression.core.problem, checked, swept)
        # More is left to gain where the components explain little, and so stand less
        # clear of the rest.
        reference = min(reference_error(problem, checked), checked.objective / 2)
        remaining = n_gains_to_come * missed / reference if missed else 0.0
        yield best, remaining if converged else inf

        # Without Z'X, another round would only propose the same.
        if scores_and_sums is None or missed >= missed_before / 2:
            return
        compression = compression.extended(*scores_and_sums).around(checked, swept)
        origin = replace(swept, product=None)
        missed_before = missed
        # Both hold arrays as large as Z'X, which must be freed before the next is made.
        del swept, scores_and_sums


def made_on_x(start: Point) -> bool:
    """Return whether a start has its scores on X. One lifted from a core has none."""
    return start.product is not None


def _proposal(
    compression: Compression, start: Point, plan: Plan, restart: Restart
) -> tuple[Compression, Point, bool]:
    """Sweep the core, replace any weak components there, and sweep the sketch once.

    Return the compression, which may have had to be widened, feature factors for X,
    and whether the core converged.
    """
    problem = compression.problem
    sketched = compression.sketched
    core = compression.core
    inside = core.restricted(sketched.restricted(start))
    run = Run(core.problem.refit_samples(inside), _MAX_CORE_SWEEPS)
    tol = _CORE_FRACTION * (plan.tol or plan.default_tol)
    cost = _CORE_ENTRY_COST * (prod(core.problem.tensor.shape) + FEWEST_ENTRIES)
    patience = max(_PLATEAU_SWEEPS, prod(problem.tensor.shape) // cost)
    patience = min(patience, _MAX_CORE_SWEEPS // 2)
    climb(core.problem, run, tol, patience)
    while run.converged and (better := _weakest_replaced(core.problem, run.point, tol)):
        run.jump(better)
        # The sweeps before the replacement count towards this patience too.
        climb(core.problem, run, tol, _PLATEAU_SWEEPS)
    on_sketch = sketched.problem.sweep(core.lifted(run.point).factors)
    point = sketched.lifted(on_sketch)
    slack = plan.tol * reference_error(problem, point)
    width = compression.needed_width(point, slack)
    if width and (wider := compress(problem, plan, compression.spectrum, width)):
        # No sweep leaves a local maximum, so a wider basis gets a fresh start.
        return _proposal(*restart(wider), plan, restart)
    return compression, point, run.converged and not width


def _weakest_replaced(problem: Problem, point: Point, tol: float) -> Point | None:
    """Swap the weakest component for the best that the others leave, if that gains.

    Two components can start on the same one of several that are equally strong. One is
    then pushed on to something weaker, and no sweep brings it back.
    """
    constraints = problem.constraints
    weakest = np.abs(point.weights).argmin()
    bases = {}
    for mode in set(constraints.orthogonal) - {0}:
        others = np.delete(point.factors[mode], weakest, axis=1)
        bases[mode] = np.linalg.qr(others, "complete").Q[:, constraints.rank - 1 :]
    rank_one = replace(problem, constraints=replace(constraints, rank=1))
    rest = InBases.of(rank_one, bases)
    start = rest.problem.start("svd", np.random.default_rng(0))
    found = rest.lifted(rest.problem.sweep(start.factors))
    least = max(tol * reference_error(problem, point), problem.rounding)
    if found.objective <= point.weights[weakest] ** 2 + least:
        return None
    factors = [factor.copy() for factor in point.factors]
    for factor, column in zip(factors, found.factors, strict=True):
        factor[:, [weakest]] = column
    swapped = problem.refit_samples(Point(point.weights, factors))
    return swapped if swapped.objective > point.objective + least else None


def _check(
    problem: Problem, point: Point, plan: Plan
) -> tuple[Point, Point, tuple[Array, Array] | None]:
    """Read X for the scores Z of some feature factors, and for Z'X.

    Return the point with its best sample factor, the point one sweep on, and (Z, Z'X).
    Z'X has the sketch's precision, so the swept point can only guide the next round.
    If Z'X has no room, None takes the place of that pair.
    """
    if not plan.can_sketch(problem.tensor.shape, problem.constraints.rank):
        # A plain sweep needs no room for Z'X.
        checked = problem.refit_samples(point)
        return checked, problem.sweep(checked.factors, checked.product), None
    components = khatri_rao(point.factors[1:], problem.tensor.dtype)
    dtype = plan.sketch_dtype
    Z, sums = problem.tensor.power_step(components, dtype)
    del components
    checked = problem.refit_samples(replace(point, product=Product(Z.T, (0,))))
    # The sample factor is Z times a small matrix, so Z'X gives its product with X.
    lengths = np.linalg.norm(Z, axis=0)
    lengths[lengths == 0] = 1
    if 0 in problem.constraints.orthogonal:
        mixing = np.linalg.lstsq(Z / lengths, checked.factors[0])[0].T / lengths
        stack = np.tensordot(mixing.astype(dtype), sums, 1)
    else:
        signs = np.sign(column_dots(Z, checked.factors[0]))
        scales = (signs / lengths).astype(dtype)
        stack = sums * scales.reshape(-1, *[1] * (sums.ndim - 1))
    product = Product(stack, tuple(range(1, sums.ndim)))
    return checked, problem.sweep(checked.factors, product, product.modes), (Z, sums)
