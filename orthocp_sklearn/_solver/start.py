"""Feasible starting points: Algorithm 1 of arXiv:2012.14594, HOSVD, and random."""

from collections.abc import Callable
from functools import partial
from math import prod

import numpy as np
from numpy.random import Generator

from .._core.aliases import Array, Shape
from .._core.constraints import Constraints, unit_columns
from .._core.limits import require_memory
from .._data.protocol import Partial, Tensor, Unfoldings
from .spectral import leading_singular_pairs

# The paper's get_v_from_M, for all components at once: M_1..M_R -> [v_1 .. v_R].
Procedure = Callable[[Unfoldings, Generator], Array]
# The factors, and the product for the first mode in order if it was made on the way.
Started = tuple[list[Array], Partial | None]
Start = Callable[[Tensor, Constraints, Generator], Started]


def procedure_a(matrices: Unfoldings, generator: Generator) -> Array:
    """v = M y, for the leading right singular vector y."""
    squares, vectors = leading_singular_pairs(matrices, 1)
    return (vectors[:, :, 0] * np.sqrt(squares)).T


def procedure_b(matrices: Unfoldings, generator: Generator) -> Array:
    """v = M y, for the direction y of the longest row."""
    squares = matrices.squared_row_norms()
    return _along_rows(matrices, squares, squares.argmax(axis=1))


def procedure_c(matrices: Unfoldings, generator: Generator) -> Array:
    """v = M y, for the direction y of a random non-zero row."""
    squares = matrices.squared_row_norms()
    rounding = np.finfo(matrices.dtype).eps * squares.max(axis=1, keepdims=True)
    tickets = np.where(squares > rounding, generator.random(squares.shape), -1)
    return _along_rows(matrices, squares, tickets.argmax(axis=1))


def procedure_d(matrices: Unfoldings, generator: Generator) -> Array:
    """v = M y, for y uniform on the unit sphere."""
    count, _, m = matrices.shape
    require_memory(24 * count * m, "init='random_projection'", "Use another init.")
    directions = unit_columns(generator.standard_normal((count, m)).T)
    return matrices.dot(directions.T[:, :, None])[:, :, 0].T


def _along_rows(matrices: Unfoldings, squares: Array, rows: Array) -> Array:
    components = np.arange(len(rows))
    selectors = np.zeros((*squares.shape, 1))
    selectors[components, rows] = 1
    lengths = np.sqrt(squares[components, rows])
    return matrices.outer_dot(selectors)[:, :, 0].T / np.where(lengths, lengths, 1)


def _leading_vectors(tensor: Tensor, mode: int, rank: int) -> Array:
    return leading_singular_pairs(tensor.unfoldings(mode, {}), rank)[1][0]


def _split_and_gather(
    tensor: Tensor,
    constraints: Constraints,
    known: dict[int, Array],
    procedure: Procedure,
    generator: Generator,
) -> Started:
    """Find the factors not yet `known`, from the last mode in order to the first.

    On the free modes this is Algorithm 1 with R = 1 and Procedure A, run on the
    tensors of all components side by side.
    """
    factors = dict(known)
    product = None
    for mode in reversed(constraints.order):
        if mode in factors:
            continue
        if mode == constraints.order[0]:
            product = tensor.product(mode, factors)
            vectors = product.contract_others(mode, factors)
        else:
            extract = procedure if mode in constraints.orthogonal else procedure_a
            vectors = extract(tensor.unfoldings(mode, factors), generator)
        factors[mode] = constraints.nearest(mode, vectors)
    return [factors[mode] for mode in range(constraints.ndim)], product


def algorithm_1(
    procedure: Procedure, tensor: Tensor, constraints: Constraints, generator: Generator
) -> Started:
    """Take one truncated SVD, then split and gather for every other mode."""
    last = constraints.order[-1]
    known = {last: _leading_vectors(tensor, last, constraints.rank)}
    return _split_and_gather(tensor, constraints, known, procedure, generator)


def hosvd(tensor: Tensor, constraints: Constraints, generator: Generator) -> Started:
    """Take a truncated SVD for each orthonormal mode, then rank-one fits."""
    known = {
        mode: _leading_vectors(tensor, mode, constraints.rank)
        for mode in constraints.orthogonal
    }
    return _split_and_gather(tensor, constraints, known, procedure_a, generator)


def random_factors(
    tensor: Tensor, constraints: Constraints, generator: Generator
) -> Started:
    """Draw uniformly from the feasible set."""
    draws = [generator.standard_normal((n, constraints.rank)) for n in tensor.shape]
    return constraints.all_nearest(draws), None


def proven_ratio(shape: Shape, constraints: Constraints, init: str) -> float:
    """Return the fraction of the best G that the paper proves Algorithm 1 to reach."""
    lengths = [shape[mode] for mode in constraints.order]
    n_free = len(constraints.free)
    denominator = prod(min(lengths[j], prod(lengths[:j])) for j in range(1, n_free))
    for j in range(n_free, len(shape) - 1):
        # The first mode has nothing before it, so its β is 1 for every procedure.
        by_columns = j == 0 or init == "random_projection"
        inverse_beta = prod(lengths[:j]) if by_columns else lengths[j]
        denominator *= constraints.rank * inverse_beta
    return 1 / denominator


STARTS: dict[str, Start] = {
    "svd": partial(algorithm_1, procedure_a),
    "max_row": partial(algorithm_1, procedure_b),
    "random_row": partial(algorithm_1, procedure_c),
    "random_projection": partial(algorithm_1, procedure_d),
    "hosvd": hosvd,
    "random": random_factors,
}
