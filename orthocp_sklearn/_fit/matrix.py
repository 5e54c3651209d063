"""Matrices, whose best model is known: the truncated singular value decomposition."""

from math import prod

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._algebra import Shape
from .._algebra.contractions import column_dots
from .paper.sweeps import Point, Problem


def is_matrix(shape: Shape) -> bool:
    """Return whether at most two axes are longer than one."""
    return sum(length > 1 for length in shape) <= 2


def principal_axes(problem: Problem, point: Point) -> Point:
    """Turn a model of a matrix to its singular vectors, within the same span.

    With one orthonormal mode G is the same for every such turn, so no sweep makes it.
    Each component keeps the place and the signs of the one that it is nearest to.
    """
    constraints, U = problem.constraints, dict(enumerate(point.factors))
    if constraints.rank == 1:
        return point
    fixed = constraints.orthogonal[-1]
    other = max(set(U) - {fixed}, key=lambda mode: len(U[mode]))
    signs = prod(U[mode][0] for mode in set(U) - {fixed, other})
    V = problem.tensor.product(other, U).contract_others(other, U)
    # Through QR, so that a short free axis still gives R right singular vectors.
    turn = np.linalg.svd(np.linalg.qr(V * signs, mode="r")).Vh.T
    turn = turn[:, linear_sum_assignment(np.abs(turn), maximize=True)[1]]
    turn *= np.copysign(1, np.diag(turn))
    V = (V * signs) @ turn * signs
    U[fixed], U[other] = U[fixed] @ turn, constraints.project(other, V)
    return Point(column_dots(V, U[other]), list(U.values()))
