"""The two solvers: which sweeps each makes, and by which rule it stops."""

from .._data.protocol import Tensor
from .core import on_cores, sketch_for
from .sketch import Sketch
from .stopping import DEFAULT_TOL, CoreGains, RecentGains, Run, factor_change
from .sweeps import Problem, accelerated, plain


class PlainSolver:
    """The paper's epsilon-ALS."""

    def __init__(self, tensor: Tensor, problem: Problem, tol: float) -> None:
        self._tensor, self._problem, self._tol = tensor, problem, tol

    def refine(self, run: Run) -> None:
        """Carry a run on until it converges or uses up its sweeps."""
        run.follow(
            self._tensor, plain(self._problem, run.point), factor_change, self._tol
        )


class AcceleratedSolver(PlainSolver):
    """Sweeps on cores where they pay, and with momentum on X itself elsewhere."""

    _sketch: Sketch | None = None  # one serves all starts

    def refine(self, run: Run) -> None:
        tensor, problem, tol = self._tensor, self._problem, self._tol
        self._sketch = self._sketch or sketch_for(tensor, run.point)
        if self._sketch:
            # Even for a fixed number of sweeps, cores only serve while they gain.
            enough = tol or DEFAULT_TOL
            steps = on_cores(problem, run.point, self._sketch, enough)
            if run.follow(tensor, steps, CoreGains(tensor), enough) and tol:
                return
        run.follow(tensor, accelerated(problem, run.point), RecentGains(tensor), tol)


SOLVERS = {"accelerated": AcceleratedSolver, "als": PlainSolver}
