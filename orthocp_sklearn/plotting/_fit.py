"""The factors and the history of a fit, drawn as curves."""

from collections.abc import Sequence
from math import ceil
from typing import Any

import numpy as np

from .._algebra import Array
from .._checks.arguments import check_axes
from .._decomposition import OrthogonalCPResult
from ._canvas import grid_of_axes
from ._models import split_pipeline

_MAX_LINES = 6  # more components than this are drawn as a heat map


def plot_factors(
    model: Any, *, modes: Sequence[int | str] | None = None, axes: Any = None
) -> Array:
    """Draw each factor: as lines up to rank 6, and as a heat map above that.

    Parameters
    ----------
    model : fitted OrthogonalCP, a Pipeline with one, or the result of `orthogonal_cp`
    modes : sequence of int or str, optional
        The axes of X whose factors to draw; by default all. After a fit on a
        DataArray, its dims name them, and its coordinates label the ticks.
    axes : sequence of matplotlib Axes, optional
        One per factor drawn.

    Returns
    -------
    ndarray of Axes
    """
    model = _unwrap(model)
    factors = model.factors if isinstance(model, OrthogonalCPResult) else model.factors_
    labels = getattr(model, "_labels", None) or ()
    if len(labels) != len(factors):  # none, or those of flat samples
        labels = [(None, None)] * len(factors)
    dims = [dim for dim, _ in labels if dim is not None]
    modes = check_axes(
        range(len(factors)) if modes is None else modes, "modes", len(factors), dims
    )
    axes = grid_of_axes(axes, len(modes), len(modes), (3.8, 3.4))
    rank = factors[0].shape[1]
    for mode, ax in zip(modes, axes, strict=True):
        factor = factors[mode]
        if rank <= _MAX_LINES:
            for number, column in enumerate(factor.T):
                ax.plot(column, linewidth=1.2, label=str(number))
            ax.set_ylabel("Loading")
        else:
            limit = np.abs(factor).max()
            image = ax.imshow(
                factor.T, "RdBu_r", aspect="auto", interpolation="nearest"
            )
            image.set_clim(-limit, limit)
            ax.figure.colorbar(image, ax=ax, label="Loading")
            ax.set_ylabel("Component")
            ax.locator_params(axis="y", integer=True)
        orthonormal = mode in getattr(model, "orthogonal_modes_", ())
        dim, coordinates = labels[mode]
        title = f"Axis {mode}" if dim is None else dim
        xlabel = "Index" if coordinates is None else dim
        ax.set(title=title + " (orthonormal)" * orthonormal, xlabel=xlabel)
        ax.locator_params(axis="x", integer=True, nbins=5)
        if coordinates is not None:
            _label_ticks(ax, coordinates)
    if rank <= _MAX_LINES:
        axes[-1].legend(title="Component", loc="upper left", bbox_to_anchor=(1, 1))
    return axes


def plot_convergence(model: Any, *, label: str | None = None, ax: Any = None) -> Any:
    """Draw how far each sweep's G is below the final G, on a logarithmic scale.

    Parameters
    ----------
    model : fitted OrthogonalCP, a Pipeline with one, or the result of `orthogonal_cp`
    label : str, optional
        For the legend, when several fits share the axes.
    ax : matplotlib Axes, optional

    Returns
    -------
    Axes
    """
    model = _unwrap(model)
    record = isinstance(model, OrthogonalCPResult)
    history = model.objective_history if record else model.objective_history_
    ax = grid_of_axes(ax, 1, 1, (5, 3.5))[0]
    gap = 1 - history / history[-1] if history[-1] else np.zeros(len(history))
    ax.plot(np.where(gap > 0, gap, np.nan), marker=".", markersize=4, label=label)
    if (gap > 0).any():
        ax.set_yscale("log")
    elif len(ax.lines) == 1:
        note = "G did not rise after the start"
        ax.text(0.5, 0.5, note, ha="center", transform=ax.transAxes)
    ax.set(xlabel="Sweep", ylabel="1 - G / final G")
    ax.locator_params(axis="x", integer=True)
    ax.grid(alpha=0.3)
    if label is not None:
        ax.legend()
    return ax


def _label_ticks(ax: Any, coordinates: Array) -> None:
    count = len(coordinates)
    named = coordinates.dtype.kind == "U" and count <= 12
    places = np.arange(0, count, 1 if named else ceil(count / 5))
    chosen = coordinates[places]
    if chosen.dtype.kind == "M":
        texts = list(np.datetime_as_string(chosen, unit="auto"))
    else:
        texts = [
            f"{value:g}" if chosen.dtype.kind == "f" else str(value) for value in chosen
        ]
    slanted = sum(map(len, texts)) > 25
    ax.set_xticks(
        places, texts, rotation=40 * slanted, ha="right" if slanted else "center"
    )


def _unwrap(model: Any) -> Any:
    return model if isinstance(model, OrthogonalCPResult) else split_pipeline(model)[0]
