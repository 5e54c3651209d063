"""The two solvers for complete data: the sweeps of each, and what ends them."""

import numpy as np

from .._data.protocol import Tensor
from .core import on_cores, sketch_for
from .matrix import is_matrix, principal_axes
from .saddles import escape
from .sketch import Sketch
from .stopping import DEFAULT_TOL, CoreGains, RecentGains, Run, factor_change
from .sweeps import Problem, accelerated, plain


class PlainSolver:
    """The paper's epsilon-ALS."""

    def __init__(self, tensor: Tensor, problem: Problem, tol: float) -> None:
        self._tensor, self._problem, self._tol = tensor, problem, tol

    def refine(self, run: Run) -> None:
        """Carry a run on until it converges or uses up its sweeps."""
        steps = plain(self._problem, run.point)
        converged = run.follow(self._tensor, steps, factor_change, self._tol)
        if converged and is_matrix(self._tensor.shape):
            run.amend(principal_axes(self._problem, run.point))


class AcceleratedSolver(PlainSolver):
    """Sweeps on cores where they pay, and with momentum on X itself elsewhere."""

    sketch: Sketch | None = None  # one serves all starts

    def refine(self, run: Run) -> None:
        tensor, problem, tol = self._tensor, self._problem, self._tol
        self.sketch = self.sketch or sketch_for(tensor, run.point)
        while self._climb(run) and not is_matrix(tensor.shape):
            if self.sketch and not _may_hide_a_saddle(run):  # its core was checked
                return
            if (better := escape(problem, run.point, tol)) is None:
                return
            run.jump(better)

    def _climb(self, run: Run) -> bool:
        tensor, problem, tol = self._tensor, self._problem, self._tol
        if self.sketch:
            # Even for a fixed number of sweeps, cores only serve while they gain.
            enough = tol or DEFAULT_TOL
            steps = on_cores(tensor, problem, run.point, self.sketch, enough)
            if run.follow(tensor, steps, CoreGains(tensor), enough) and tol:
                return True
        steps = accelerated(problem, run.point)
        return run.follow(tensor, steps, RecentGains(tensor), tol)


def _may_hide_a_saddle(run: Run) -> bool:
    """Look for signs of a symmetry that can keep the way up out of every core.

    They are a component that is mostly exact zeros, or a start that gained nothing.
    """
    zeros = (np.mean(np.abs(U) < 1e-8, axis=0).max() for U in run.point.factors[1:])
    return max(zeros) > 0.5 or run.history[-1] <= (1 + 1e-12) * run.history[0]


SOLVERS = {"accelerated": AcceleratedSolver, "als": PlainSolver}
