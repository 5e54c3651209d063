"""How much a model can explain at most, and how much the start must reach."""

from collections.abc import Sequence
from typing import Any

from ._core.validation import check_flag, check_shape
from ._data import open_samples
from ._data.inputs import recognise
from ._orthogonal_modes import check_constraints
from ._solver.spectral import leading_energy
from ._solver.start import proven_ratio

__all__ = ["guaranteed_ratio", "upper_bound"]


def upper_bound(
    tensor: Any,
    rank: int,
    orthogonal_modes: Sequence[int | str] | None = None,
    *,
    center: bool = False,
) -> float:
    """Return a bound on the explained sum of squares of any feasible model.

    It is the smallest, over the orthonormal modes, of the sum of the `rank` largest
    squared singular values of that mode's unfolding. Where those are too closely
    packed to find, on an axis over 6,000 long, the squared norm stands in for them.

    Parameters
    ----------
    tensor : array-like of order 2 or more
        Any kind of array that `OrthogonalCP` takes, without missing entries.
    rank : int
    orthogonal_modes : sequence of int, optional
        By default every axis that is long enough, as in `orthogonal_cp`. For an
        estimator, pass its `orthogonal_modes_`.
    center : bool, default=False
        Subtract the mean over axis 0 first, as ``OrthogonalCP(center=True)`` does.

    Examples
    --------
    >>> upper_bound([[3.0, 0.0], [0.0, 4.0]], 1, (1,))
    16.0
    """
    given = recognise(tensor, "tensor")
    samples = open_samples(given)
    constraints = check_constraints(
        samples.shape, rank, None, orthogonal_modes, dims=given.dims
    )
    summary = samples.summarize(constraints, check_flag(center, "center"))
    if summary.n_missing.any():
        raise ValueError(
            "upper_bound needs a tensor without missing entries. Impute them first, "
            "for example with inverse_transform(transform(X))."
        )
    data = samples.tensor(constraints, summary, center)
    sums = (
        leading_energy(data.unfoldings(mode, {}), constraints.rank)
        for mode in constraints.orthogonal
    )
    return min(data.squared_norm, *sums) * data.scale * data.scale


def guaranteed_ratio(
    shape: Sequence[int],
    rank: int,
    orthogonal_modes: Sequence[int] | None = None,
    init: str = "svd",
) -> float:
    """Return the fraction of the best explained sum of squares that a start reaches.

    This is the theorem of arXiv:2012.14594, and holds on any tensor. For "random_row"
    and "random_projection" it holds in expectation.

    Parameters
    ----------
    shape : sequence of int
    rank : int
    orthogonal_modes : sequence of int, optional
        As in `upper_bound`.
    init : {"svd", "max_row", "random_row", "random_projection"}, default="svd"
        Or "hosvd" with one orthonormal mode, where it is the same start.

    Examples
    --------
    >>> guaranteed_ratio((100, 8, 8), 4, (1, 2))
    0.03125
    """
    shape = check_shape(shape, "shape", 2)
    constraints = check_constraints(shape, rank, None, orthogonal_modes)
    proven = ["svd", "max_row", "random_row", "random_projection"]
    if len(constraints.orthogonal) == 1:
        proven.append("hosvd")
    if not isinstance(init, str) or init not in proven:
        raise ValueError(
            f"No ratio is proven for init={init!r} here; use one of {proven}."
        )
    return proven_ratio(shape, constraints, init)
