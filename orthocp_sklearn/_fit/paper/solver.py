"""The paper's solver: start on X, and sweep until the factors stop changing."""

from numpy.random import Generator

from ..._algebra import Array
from ..matrix import is_matrix, principal_axes
from ..stopping import PAPER_TOL, Run, factor_change
from .starts import STARTS
from .sweeps import Point, Problem, plain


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
        converged = run.follow(
            problem.tensor, plain(problem, run.point), factor_change, tol
        )
        if converged and is_matrix(problem.tensor.shape):
            run.amend(principal_axes(problem, run.point))
