"""`orthogonal_cp`, and the record that it and the estimator are built on."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import sqrt
from typing import Any

import numpy as np

from ._core.aliases import Array
from ._data import open_samples
from ._data.inputs import recognise
from ._orthogonal_modes import RankTooHighError, call_for_tensor, check_constraints
from ._solver.fit import Fit, check_convergence, decompose
from ._solver.options import check_options


@dataclass(frozen=True, eq=False)
class OrthogonalCPResult:
    """The outcome of `orthogonal_cp`.

    Attributes
    ----------
    weights : ndarray of shape (rank,)
        Non-negative and descending.
    factors : list of ndarray of shape (length, rank)
        One per axis. In all but the first, the entry of largest magnitude of each
        column is positive.
    objective_history : ndarray of shape (n_iter + 1,)
        The explained sum of squares, at the start and after each sweep.
    n_iter : int
        The number of sweeps.
    converged : bool
        Whether the fit met `tol`, with components that the arithmetic could resolve.
    orthogonal_modes : tuple of int or None
        The orthonormal axes, ascending. None in a result saved before they were kept.
    """

    weights: Array
    factors: list[Array]
    objective_history: Array
    n_iter: int
    converged: bool
    orthogonal_modes: tuple[int, ...] | None = None


def to_result(fit: Fit, dtype: np.dtype[Any], unit: float = 1.0) -> OrthogonalCPResult:
    """Express a fit in the units and precision of the caller's data and weights."""
    run = fit.run
    scale = fit.tensor.scale * sqrt(unit)
    if float(run.point.weights[0]) * scale > float(np.finfo(dtype).max):
        raise ValueError(
            f"The data is so large that its weights overflow {dtype}. "
            "Divide it by a constant."
        )
    return OrthogonalCPResult(
        weights=(run.point.weights * scale).astype(dtype),
        factors=[np.ascontiguousarray(f, dtype) for f in run.point.factors],
        objective_history=np.array(run.history) * scale * scale,
        n_iter=len(run.history) - 1,
        converged=run.converged,
        orthogonal_modes=fit.constraints.orthogonal,
    )


def orthogonal_cp(
    tensor: Any,
    rank: int,
    *,
    n_orthogonal: int | None = None,
    orthogonal_modes: Sequence[int | str] | str | None = None,
    init: Any = "svd",
    n_init: int = 1,
    solver: str = "accelerated",
    epsilon: float = 1e-8,
    tol: float | None = None,
    max_iter: int = 2000,
    random_state: Any = None,
    verbose: int = 0,
) -> OrthogonalCPResult:
    """Approximate a tensor that has no sample axis by an orthogonal CP model.

    Parameters
    ----------
    tensor : array-like of order 2 or more
        Any kind of array that `OrthogonalCP` takes. NaN marks a missing entry.
    rank : int
        The number of components, R.
    n_orthogonal : int, optional
        Make the last `n_orthogonal` axes orthonormal.
    orthogonal_modes : "auto" or sequence of int or str, optional
        Or name any non-empty set of axes, by number or as dims of a DataArray. "auto"
        takes the axis, or the `n_orthogonal` axes, whose model explains most. With
        neither, every axis at least `rank` long is orthonormal, the first included.
    init, n_init, solver, epsilon, tol, max_iter, random_state, verbose
        As in `OrthogonalCP`.

    Returns
    -------
    OrthogonalCPResult

    Examples
    --------
    >>> import numpy as np
    >>> tensor = np.zeros((2, 2, 2))
    >>> tensor[0, 0, 1], tensor[1, 1, 0] = 3, 4
    >>> orthogonal_cp(tensor, 2).weights.round(6)
    array([4., 3.])
    """
    arguments = dict(locals())
    given = recognise(tensor, "tensor")
    samples = open_samples(given)
    try:
        constraints = check_constraints(
            samples.shape,
            rank,
            n_orthogonal,
            orthogonal_modes,
            can_choose=True,
            dims=given.dims,
        )
    except RankTooHighError as error:
        raise ValueError(f"{error} {call_for_tensor(samples.shape, rank)}") from None
    options = check_options(samples.shape, constraints, arguments)
    fit = decompose(samples, constraints, False, options)
    check_convergence(fit, options, samples.dtype)
    return to_result(fit, samples.dtype)
