"""Settling the rank and the orthonormal modes from what the user gave."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._algebra import Shape
from .._algebra.constraints import Constraints
from .arguments import check_axes, check_integer


def check_constraints(
    shape: Shape,
    rank: Any,
    n_orthogonal: Any,
    orthogonal_modes: Any,
    *,
    has_samples: bool = False,
    dims: Sequence[str] | None = None,
) -> Constraints:
    """Settle the rank and the orthonormal modes for a tensor of this shape."""
    name = "n_components" if has_samples else "rank"
    if (isinstance(rank, float | np.floating) and 0 < rank < 1) or str(rank) == "mle":
        raise ValueError(
            f"{name} must be an integer; got {rank!r}. Unlike PCA's, the components "
            "change with their number, so a share of the variance cannot choose it. "
            "Search the rank with GridSearchCV(OrthogonalCP(), {'n_components': "
            "range(1, 11)}), or compare the summed explained_variance_ratio_ of a few "
            "fits."
        )
    rank, ndim = check_integer(rank, name, 1), len(shape)
    if n_orthogonal is not None and orthogonal_modes is not None:
        raise ValueError("Give n_orthogonal or orthogonal_modes, not both.")
    if orthogonal_modes is not None:
        modes = sorted(check_axes(orthogonal_modes, "orthogonal_modes", ndim, dims))
    elif n_orthogonal is not None:
        if check_integer(n_orthogonal, "n_orthogonal", 1) > ndim:
            raise ValueError(
                f"n_orthogonal must be between 1 and {ndim}, the number of axes of "
                f"the data; got {n_orthogonal}."
            )
        modes = list(range(ndim - n_orthogonal, ndim))
    else:
        candidates = range(int(has_samples), ndim)
        modes = [mode for mode in candidates if shape[mode] >= rank]
        modes = modes or [max(candidates, key=lambda mode: shape[mode])]

    if has_samples and modes == [0]:
        raise ValueError(
            "orthogonal_modes must include a feature axis (1 or above), or transform "
            "would not be a projection. To constrain axis 0 alone, use orthogonal_cp."
        )
    for mode in modes:
        if shape[mode] < rank:
            raise ValueError(
                f"Data of shape {shape} cannot have rank {rank} with axis {mode} "
                f"orthonormal: axis {mode} has length {shape[mode]}. Lower {name} to "
                f"{shape[mode]} or less, name only longer axes in orthogonal_modes, "
                "or join short axes with MergeAxes."
            )
    return Constraints(rank, ndim, tuple(modes))


def check_streamable(constraints: Constraints) -> None:
    """Refuse a model that cannot take batches."""
    if 0 in constraints.orthogonal:
        raise ValueError(
            "partial_fit cannot keep the sample axis orthonormal, since it forgets the "
            "earlier samples. Constrain feature axes only, or use fit."
        )


def check_unchanged(name: str, before: Any, now: Any) -> None:
    """Refuse a setting that differs from that of the earlier batches."""
    if now != before:
        raise ValueError(
            f"The parameters gave {name} {before} for the earlier samples, and now "
            f"give {now}. Set them back, or start again from a clone."
        )
