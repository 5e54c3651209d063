"""Which axes the parameters make orthonormal, and advice where those will not do."""

from collections.abc import Sequence
from itertools import combinations
from math import prod, sqrt
from typing import Any

import numpy as np

from ._core.aliases import Shape
from ._core.constraints import Constraints
from ._core.validation import check_axes, check_integer
from ._core.warnings import DefaultAxesWarning, warn_once
from ._steps.tile_axes import MOST_CHANNELS, TileAxes

# A fraction of the squared error. It is low, since the check finds only a part of what
# a whole fit would gain.
_CLEAR_GAIN = 0.025
# Freeing an axis adds about R**2 / 2 parameters, which fit noise too. This multiple of
# R**2 over the entries is more than noise or imputed means gave on planted tensors.
_CHANCE = 16
_POOR_AXES = (
    "By default OrthogonalCP makes every feature axis orthonormal, and on this data "
    "one orthonormal axis would leave clearly less error. To use it as you would PCA, "
    'pass center=True and orthogonal_modes="auto". For images, cut them into tiles '
    "too: make_pipeline(TileAxes(), OrthogonalCP(n_components, center=True, "
    'orthogonal_modes="auto")). To keep the default axes without this warning, name '
    "them, as in orthogonal_modes=(1, 2); the fitted orthogonal_modes_ lists them."
)


class RankTooHighError(ValueError):
    """An axis that must be orthonormal is shorter than the rank."""


def check_constraints(
    shape: Shape,
    rank: Any,
    n_orthogonal: Any,
    orthogonal_modes: Any,
    *,
    has_samples: bool = False,
    can_choose: bool = False,
    dims: Sequence[str] | None = None,
) -> Constraints:
    """Settle the rank and the orthonormal modes for a tensor of this shape.

    With `can_choose`, "auto" leaves the modes for the fit to settle.
    """
    name = "n_components" if has_samples else "rank"
    rank = _check_rank(rank, name)
    ndim = len(shape)
    axes = range(int(has_samples), ndim)
    if can_choose and isinstance(orthogonal_modes, str) and orthogonal_modes == "auto":
        return _to_choose(shape, rank, n_orthogonal, axes)
    if n_orthogonal is not None and orthogonal_modes is not None:
        raise ValueError(
            "Give n_orthogonal or orthogonal_modes, not both. To use or search one of "
            "them, set the other to None"
            + (", or orthogonal_modes to 'auto'." if can_choose else ".")
        )
    if orthogonal_modes is not None:
        if can_choose and isinstance(orthogonal_modes, str):
            raise ValueError(
                "orthogonal_modes must be 'auto' or a non-empty sequence of integers "
                f"or dims, such as (1,); got {orthogonal_modes!r}."
            )
        modes = sorted(check_axes(orthogonal_modes, "orthogonal_modes", ndim, dims))
    elif n_orthogonal is not None:
        modes = list(range(ndim - _check_count(n_orthogonal, ndim, "axes"), ndim))
    else:
        modes = [mode for mode in axes if shape[mode] >= rank]
        if not modes:
            raise _too_few_axes(shape, rank, 1, axes)
    if has_samples and modes == [0]:
        raise ValueError(
            "orthogonal_modes must include a feature axis (1 or above), or transform "
            "would not be a projection. To constrain axis 0 alone, use orthogonal_cp."
        )
    if shape[shortest := min(modes, key=shape.__getitem__)] < rank:
        raise RankTooHighError(
            f"Data of shape {shape} cannot have rank {rank} with axis {shortest} "
            f"orthonormal: axis {shortest} has length {shape[shortest]}. Lower "
            f"{name} to {shape[shortest]} or less."
        )
    return Constraints(rank, ndim, tuple(modes))


def _check_rank(rank: Any, name: str) -> int:
    if (isinstance(rank, float | np.floating) and 0 < rank < 1) or str(rank) == "mle":
        raise ValueError(
            f"{name} must be an integer; got {rank!r}. Unlike PCA's, the components "
            "change with their number, so explained variance cannot choose it. "
            "Search the rank with GridSearchCV and metrics.stability_scorer, or "
            "compare the summed explained_variance_ratio_ of a few fits."
        )
    return check_integer(rank, name, 1)


def _check_count(n_orthogonal: Any, most: int, kind: str) -> int:
    if (count := check_integer(n_orthogonal, "n_orthogonal", 1)) > most:
        raise ValueError(
            f"n_orthogonal must be between 1 and {most}, the number of {kind} of the "
            f"data; got {count}."
        )
    return count


def _to_choose(shape: Shape, rank: int, n_orthogonal: Any, axes: range) -> Constraints:
    kind = "feature axes" if axes.start else "axes"
    count = 1 if n_orthogonal is None else _check_count(n_orthogonal, len(axes), kind)
    long = [mode for mode in reversed(axes) if shape[mode] >= rank]
    choices = [modes[::-1] for modes in combinations(long, count)]
    if not choices:
        raise _too_few_axes(shape, rank, count, axes)
    # The longest axes usually win. Of equal ones, the last is the cheapest to shrink.
    guess = max(reversed(choices), key=lambda modes: prod(shape[m] for m in modes))
    return Constraints(
        rank, len(shape), guess, choices=(*choices,) if choices[1:] else ()
    )


def _too_few_axes(shape: Shape, rank: int, count: int, axes: range) -> ValueError:
    axis = sorted(axes, key=lambda mode: -shape[mode])[count - 1]
    kind, name = ("feature ax", "n_components") if axes.start else ("ax", "rank")
    needed = f"one {kind}is" if count == 1 else f"{count} {kind}es"
    # For samples, the highest rank that works may fit poorly: see `call_for_samples`.
    limit = "" if axes.start else f" to {shape[axis]} or less"
    return RankTooHighError(
        f"Data of shape {shape} cannot have rank {rank}. That needs {needed} of length "
        f"{rank} or more, and axis {axis} has length {shape[axis]}. "
        f"Lower {name}{limit}."
    )


def call_for_samples(shape: Shape, rank: int, flat: bool) -> str:
    """Show calls that fit samples of this shape. They were given `flat`, or shaped."""
    lengths = shape[1:]

    def model(rank: int, *more: str) -> str:
        arguments = str(rank), "center=True", 'orthogonal_modes="auto"', *more
        return f"OrthogonalCP({', '.join(arguments)})"

    def after(step: str) -> str:
        X = f"np.reshape(X, {(-1, *lengths)})" if flat else "X"
        return f"`make_pipeline({step}, {model(rank)}).fit({X})`"

    # A rank that is too high for one axis can explain far less than a lower one does.
    long = [length for length in lengths if length > MOST_CHANNELS]
    most = min(rank, min(long, default=max(lengths)))
    alone = f"`{model(most, *[f'sample_shape={lengths}'] if flat else [])}.fit(X)`"
    if most == rank:
        return f"For just one orthonormal axis that is long enough, use {alone}."
    advice = f"A call that works is {alone}."
    if len(lengths) > 1 and rank <= max(TileAxes()._new_shape(lengths)):
        tiles = after("TileAxes()")
        return f"Or cut the samples into tiles, or into smaller ones: {tiles}. {advice}"
    if rank <= prod(lengths):
        merge = f"MergeAxes({tuple(range(1, len(shape)))})"
        return f"{advice} Joining the axes allows more, and is PCA: {after(merge)}."
    return advice


def call_for_tensor(shape: Shape, rank: int) -> str:
    """Show a call of `orthogonal_cp` that fits a tensor of this shape."""
    most = min(rank, max(shape))
    call = f'`orthogonal_cp(X, {most}, orthogonal_modes="auto")`'
    if most == rank:
        return f"For just one orthonormal axis that is long enough, use {call}."
    return f"A call that works is {call}."


def warn_if_axes_are_poor(
    root_of_gain: float, error: float, shape: Shape, rank: int
) -> None:
    """Warn if freeing an axis would take much off the squared `error`, beyond chance.

    Both are norms, so that their squares need not be in range.
    """
    chance = _CHANCE * rank**2 / prod(shape)
    if root_of_gain > sqrt(_CLEAR_GAIN + chance) * error:
        warn_once(_POOR_AXES, DefaultAxesWarning)


def warn_of_short_axis(shape: Shape, rank: int, axis: int) -> None:
    """Warn that a lower rank would explain more, with this axis orthonormal."""
    warn_once(
        f"With n_components={rank}, axis {axis} of X is too short to be orthonormal, "
        f"and the model explains less than it would with n_components={shape[axis]}. "
        "Use that rank. For more components, cut the samples into tiles, or into "
        f"smaller ones: make_pipeline(TileAxes(), OrthogonalCP({rank}, center=True, "
        'orthogonal_modes="auto")). To keep this model without the warning, name its '
        "axis in orthogonal_modes.",
        DefaultAxesWarning,
    )


def check_streamable(constraints: Constraints) -> None:
    """Refuse a model that cannot take batches."""
    if 0 in constraints.orthogonal:
        raise ValueError(
            "partial_fit cannot keep the sample axis orthonormal, since it forgets the "
            "earlier samples. Constrain feature axes only, or use fit."
        )
