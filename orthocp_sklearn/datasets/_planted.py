"""The paper's generator of tensors with known factors."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np

from .._core.aliases import Array
from .._core.constraints import unit_columns
from .._core.limits import require_memory, safe_scale
from .._core.linalg import Components
from .._core.validation import check_generator, check_number, check_shape
from .._orthogonal_modes import check_constraints


def make_orthogonal_cp(
    shape: Sequence[int],
    rank: int,
    *,
    n_orthogonal: int | None = None,
    orthogonal_modes: Sequence[int] | None = None,
    noise: float = 0.0,
    weights: Any = None,
    random_state: Any = None,
) -> tuple[Array, tuple[Array, list[Array]]]:
    """Draw ``B / ||B|| + noise * N / ||N||`` for an orthogonal CP tensor B.

    As in arXiv:2012.14594, the weights, the factors and N are uniform on [-1, 1]
    before the factors are orthonormalised or normalised.

    Parameters
    ----------
    shape : sequence of int
    rank : int
    n_orthogonal, orthogonal_modes
        As in `orthogonal_cp`.
    noise : float, default=0
        The norm of the noise; that of the signal is 1.
    weights : array-like of shape (rank,), optional
        Relative weights to use. Drawn ones can be arbitrarily close to zero, and
        such a component is lost in any noise.
    random_state : int, RandomState or Generator, optional

    Returns
    -------
    tensor : ndarray of the given shape
    (weights, factors) : tuple
        The noise-free part, with non-negative, descending weights.

    Examples
    --------
    >>> X, (weights, factors) = make_orthogonal_cp((9, 8, 7), 3, random_state=0)
    >>> X.shape, factors[2].shape
    ((9, 8, 7), (7, 3))
    """
    shape = check_shape(shape, "shape", 2)
    constraints = check_constraints(shape, rank, n_orthogonal, orthogonal_modes)
    noise = check_number(noise, "noise")
    generator = check_generator(random_state)
    require_memory(
        16 * prod(shape), f"A tensor of shape {shape}", "Choose a smaller one."
    )
    if weights is None:
        weights = generator.uniform(-1, 1, rank)
    weights = np.asarray(weights)
    real = weights.dtype.kind in "iuf" and np.isfinite(weights).all()
    if not (real and weights.shape == (rank,) and weights.any()):
        raise ValueError(
            f"weights must be {rank} finite numbers, not all zero; got {weights!r}."
        )
    # The factors are symmetric about zero, so they can absorb the signs.
    weights = np.sort(np.abs(weights.astype(np.float64)))[::-1]
    weights = weights / safe_scale(weights[0], weights.dtype)
    # The norm of the weights is ||B||.
    weights /= np.linalg.norm(weights)
    draws = [generator.uniform(-1, 1, (length, rank)) for length in shape]
    factors = [
        np.linalg.svd(draw, full_matrices=False).U
        if mode in constraints.orthogonal
        else unit_columns(draw)
        for mode, draw in enumerate(draws)
    ]
    tensor = Components(factors[1:], shape[0], np.float64).expand(factors[0] * weights)
    if noise:
        disturbance = generator.uniform(-1, 1, shape)
        disturbance *= noise / np.linalg.norm(disturbance)
        tensor += disturbance
    return tensor, (weights, factors)
