"""X as all the starts of a fit share it: summarised, centred and compressed."""

from dataclasses import dataclass, replace
from typing import TypeGuard

import numpy as np
from numpy.random import Generator

from .._core.aliases import Array
from .._core.constraints import Constraints
from .._core.limits import SINGLE
from .._core.linalg import is_matrix
from .._data.protocol import Samples
from .als import Point, Problem, principal_axes
from .compression import Compression, compress, on_gram_root
from .incomplete import Incomplete, require_observed
from .options import Options
from .plan import Plan
from .rounds import made_on_x, refine
from .shrinking import Spectrum
from .start import proven_ratio
from .stopping import Run, plain_steps, single_resolves


@dataclass(frozen=True)
class Prepared:
    """A plan, and the problems and the compression that it asks for."""

    plan: Plan
    # The samples, in which those that are wholly missing have no weight.
    samples: Samples
    incomplete: Incomplete | None
    # The problem on X, with any missing values at their first imputed ones.
    on_x: Problem
    # The problem that is solved: `on_x`, or that on a root of X'X.
    problem: Problem
    compression: Compression | None

    def under(self, choice: Constraints, compression: Compression | None) -> "Prepared":
        """Settle the orthonormal axes, given the compression that was made for them."""
        on_x = replace(self.on_x, constraints=choice)
        if not self.plan.accelerated:
            return replace(self, on_x=on_x, problem=on_x, compression=None)
        problem = replace(self.problem, constraints=choice)
        guess = self.problem.constraints
        spectrum = compression.spectrum if compression else None
        if spectrum and spectrum.first_width(choice) > spectrum.first_width(guess):
            # The shrunk axis was cut as a free one, which left too little for an
            # orthonormal one.
            compression = compress(problem, self.plan, spectrum)
        return replace(self, on_x=on_x, problem=problem, compression=compression)

    def start(self, init: str | list[Array], generator: Generator) -> Point:
        """Return the start of that name, or the point with those feasible factors."""
        problem = self.problem
        if not isinstance(init, str):
            if problem.tensor is self.on_x.tensor:
                return problem.evaluate(list(init))
            # The given sample factor does not fit a root of X'X.
            return problem.refit_samples(Point(np.ones(init[0].shape[1]), list(init)))
        if self.compression and _starts_on_core(init):
            with self.plan.threads():
                point = self.compression.start(init, generator)
            # No G exceeds the squared norm of X. So a start that explains the paper's
            # fraction of that norm has at least that fraction of the best G.
            ratio = proven_ratio(problem.tensor.shape, problem.constraints, "svd")
            if point.objective >= ratio * problem.squared_norm:
                return point
        return problem.start(init, generator)

    def solve(self, run: Run, init: str | list[Array], generator: Generator) -> None:
        """Carry a run on from `init`, until it converges or uses up its sweeps."""
        problem = self.problem
        plan = self.plan
        start = run.point

        def restart(wider: Compression) -> tuple[Compression, Point]:
            if _starts_on_core(init):
                return wider, wider.start(init, generator)
            return wider.around(start), start

        if plan.accelerated:
            if self.compression and _starts_on_core(init) and made_on_x(start):
                # The core's start fell short, so its proposal must beat a sweep of X.
                swept = problem.sweep(start.factors, start.product)
                run.jump(problem.refit_samples(swept))
            refine(problem, self.compression, plan, run, restart)
        else:
            run.follow(problem, plain_steps(problem, run.point), plan.tol)
            if run.converged and is_matrix(problem.tensor.shape):
                run.amend(principal_axes(problem, run.point))
        still_on_core = self.compression and len(run.history) == 1
        if still_on_core or problem.tensor is not self.on_x.tensor:
            run.amend(self.on_x.refit_samples(replace(run.point, product=None)))


def _starts_on_core(init: str | list[Array]) -> TypeGuard[str]:
    """Given factors and random ones do not depend on the data, or on its core."""
    return isinstance(init, str) and init != "random"


def prepare(
    samples: Samples,
    constraints: Constraints,
    center: bool,
    options: Options,
    plan: Plan,
) -> Prepared | None:
    """Read X and compress it. Return None as soon as float32 is seen not to do."""
    single = plan.sketch_dtype == SINGLE
    mode = plan.shrunk_mode
    rank = constraints.rank
    gram_mode = mode if single else None
    summary = samples.summarize(constraints, center, gram_mode, plan.dtype)
    samples, summary = require_observed(samples, summary)
    incomplete = Incomplete(samples, summary) if summary.n_missing.any() else None
    imputed = incomplete.first_imputed(center) if incomplete else None
    tensor = samples.tensor(constraints, summary, center, imputed, plan.dtype)
    if single and not single_resolves(tensor, 0):
        return None
    if incomplete:
        # Even with tol=0 the first fit must end, and leave sweeps for EM.
        plan = replace(plan, tol=plan.tol or plan.default_tol)
    on_x = Problem(
        tensor,
        constraints,
        options.epsilon,
        tensor.squared_norm,
        spare_weak=plan.accelerated,
    )
    problem = on_gram_root(on_x) if plan.gram_root else on_x
    spectrum = Spectrum.of(tensor, mode, rank, summary.gram) if mode else None
    compression = compress(problem, plan, spectrum) if plan.compress else None
    most = compression.squares[:rank].sum() if compression else 0.0
    if single and not single_resolves(tensor, most):
        return None
    return Prepared(plan, samples, incomplete, on_x, problem, compression)
