"""The default solver: sweeps on cores where they pay, and on X itself elsewhere."""

from ..paper.sweeps import Problem
from ..stopping import COARSE_TOL, DEFAULT_TOL, RemainingGain, Run
from .core import on_cores, sketch_for
from .matrix import is_matrix
from .momentum import with_momentum
from .saddles import escape, looks_symmetric


def accelerated(problem: Problem, run: Run, tol: float | None) -> None:
    """Carry a run on until it converges or uses up its sweeps."""
    tensor, sketch = problem.tensor, sketch_for(problem.tensor, run.point)
    fine, coarse = (DEFAULT_TOL, COARSE_TOL) if tol is None else (tol, tol)
    while True:
        if sketch:
            steps = on_cores(problem, run.point, sketch, coarse)
            # If it ends here, its last core has been checked for a saddle point.
            run.follow(tensor, steps, RemainingGain(tensor), coarse)
            if run.converged and not looks_symmetric(run):
                return
        if not run.converged:
            steps = with_momentum(problem, run.point)
            run.follow(tensor, steps, RemainingGain(tensor), fine)
        if not run.converged or is_matrix(tensor.shape):
            return
        if (better := escape(problem, run.point, fine)) is None:
            return
        run.jump(better)
