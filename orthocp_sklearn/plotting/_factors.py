"""The factors of a fit, drawn along their axes or as named bars."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._decomposition import OrthogonalCPResult
from .._limits import require_module
from .._linalg import Array
from .._pipelines import axis_labels, check_axis, factors_of, split_pipeline
from .._validation import check_axes, check_integer
from ._canvas import as_typed, component_title, grid_of_axes, legend, shortened

_MAX_LINES = 6  # more components than this are drawn as a heat map
_MOST_NAMES = 24  # more ticks with names would overlap
_MOST_MARKERS = 60  # more would hide their line
_LONGEST_NAME = 40  # letters beside a bar, for which the figure is made wider
_LONGEST_TICK = 18  # letters below a plot: more would take over half of its height
_INCHES_A_LETTER = 0.065
_MARKERS = "os^DvP"


def plot_factors(
    model: Any, *, modes: Sequence[int | str] | None = None, axes: Any = None
) -> Array:
    """Draw each factor: as a series for each component, or above rank 6 as a heat map.

    Numbers and dates are drawn to scale. Names have no order, so their points are not
    joined, and nor are the samples'. For many names, see `plot_loadings`.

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
    if not isinstance(model, OrthogonalCPResult):
        model = split_pipeline(model)[0]
    factors, labels = factors_of(model), axis_labels(model)
    dims = [dim for dim, _ in labels if dim is not None]
    modes = [modes] if isinstance(modes, str) else modes
    modes = check_axes(
        range(len(factors)) if modes is None else modes, "modes", len(factors), dims
    )
    axes = grid_of_axes(axes, len(modes), len(modes), (3.8, 3.4))
    rank = factors[0].shape[1]
    for mode, ax in zip(modes, axes, strict=True):
        factor, (dim, coordinates) = factors[mode], labels[mode]
        places = _places(coordinates, len(factor))
        if mode == 0 and places is not None and places.dtype.kind in "iu":
            places = None  # whole numbers only name the samples
        named = coordinates is not None and places is None
        dated = places is not None and places.dtype.kind == "M"
        unordered = named or (
            mode == 0 and not dated and not isinstance(model, OrthogonalCPResult)
        )
        x = np.arange(len(factor)) if places is None else places
        order = np.argsort(x, kind="stable")
        if rank <= _MAX_LINES:
            _draw_series(ax, x[order], factor[order], unordered, named)
        else:
            _draw_map(ax, x[order], factor[order], to_scale=places is not None)
        title = f"Axis {mode}" if dim is None else dim
        orthonormal = mode in getattr(model, "orthogonal_modes_", ())
        xlabel = "Index" if coordinates is None or dim is None else dim
        ax.set(title=title + " (orthonormal)" * orthonormal, xlabel=xlabel)
        _label_ticks(ax, coordinates if named else None, x)
    if rank <= _MAX_LINES:
        legend(
            axes[-1], axes[-1].lines[-rank:], list(map(str, range(rank))), "Component"
        )
    return axes


def _places(coordinates: Array | None, length: int) -> Array | None:
    """Return the coordinates, if they are distinct numbers or times."""
    if coordinates is None or coordinates.dtype.kind not in "iufmM":
        return None
    if len(np.unique(coordinates)) < length or np.isnan(coordinates).any():
        return None
    days = coordinates.dtype.kind == "m"
    return coordinates / np.timedelta64(1, "D") if days else coordinates


def _draw_series(
    ax: Any, x: Array, factor: Array, unordered: bool, named: bool
) -> None:
    few, rank = len(x) <= _MOST_MARKERS, factor.shape[1]
    for number, column in enumerate(factor.T):
        aside = 0.6 * (number - (rank - 1) / 2) / rank  # so that points do not hide
        ax.plot(
            x + aside if named else x,
            column,
            linestyle="none" if unordered else "-",
            linewidth=1.2,
            marker=_MARKERS[number] if few or unordered else "none",
            markersize=4 if few else 1.5,
        )
    ax.set_ylabel("Loading")
    ax.grid(axis="y", alpha=0.3)


def _draw_map(ax: Any, x: Array, factor: Array, to_scale: bool) -> None:
    limit, rows = np.abs(factor).max(), np.arange(factor.shape[1])
    style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    if to_scale and len(x) > 1:
        image = ax.pcolormesh(x, rows, factor.T, shading="nearest", **style)
        ax.invert_yaxis()
    else:
        image = ax.imshow(factor.T, aspect="auto", interpolation="nearest", **style)
    ax.figure.colorbar(image, ax=ax, label="Loading")
    ax.set_ylabel("Component")
    ax.locator_params(axis="y", integer=True)


def _label_ticks(ax: Any, names: Array | None, x: Array) -> None:
    if names is not None and len(names) > _MOST_NAMES:
        ax.set(xticks=[], xlabel=f"{ax.get_xlabel()} ({len(names):,} names)")
    elif names is not None:
        texts = shortened(names, _LONGEST_TICK)
        upright = sum(map(len, texts)) > 25
        ax.set_xticks(x, texts, rotation=90 * upright, fontsize="small")
    elif x.dtype.kind == "M":
        dates = require_module("matplotlib.dates", "matplotlib", "plot")
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(maxticks=7))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        ax.locator_params(axis="x", integer=x.dtype.kind != "f", nbins=5)
    as_typed(ax, *(() if names is None else ax.get_xticklabels()))


def plot_loadings(
    model: Any, axis: int | str, *, top: int = 15, axes: Any = None
) -> Array:
    """Draw the strongest labels of one axis as named bars, a panel for each component.

    Parameters
    ----------
    model : fitted OrthogonalCP, or a Pipeline with one
    axis : int or str
        The axis, by number or as a dim of the DataArray that was fitted.
    top : int, default=15
        How many labels to show for each component: those of largest magnitude.
    axes : sequence of matplotlib Axes, optional
        One per component.

    Returns
    -------
    ndarray of Axes
    """
    model, earlier = split_pipeline(model)
    mode, top = check_axis(model, axis), check_integer(top, "top", 1)
    factor, (dim, labels) = model.factors_[mode], axis_labels(model, earlier)[mode]
    strongest = np.argsort(-np.abs(factor), axis=0, kind="stable")[:top].T
    if labels is None:
        labels = np.arange(len(factor))
    elif labels.dtype.kind == "M":
        labels = np.datetime_as_string(labels, unit="auto")
    shown = np.unique(strongest)
    texts = dict(zip(shown, shortened(labels[shown], _LONGEST_NAME), strict=True))
    width = 2.4 + _INCHES_A_LETTER * max(map(len, texts.values()))
    size, rank = (width, 1 + 0.19 * strongest.shape[1]), factor.shape[1]
    axes = grid_of_axes(axes, rank, 2 if rank == 4 else min(rank, 3), size)
    for number, (rows, ax) in enumerate(zip(strongest, axes, strict=True)):
        rows = rows[np.argsort(factor[rows, number])]
        values, places = factor[rows, number], np.arange(len(rows))
        ax.barh(places, values, color=np.where(values < 0, "#2166ac", "#b2182b"))
        ax.set_yticks(places, [texts[row] for row in rows], fontsize="small")
        ax.axvline(0, color="black", linewidth=0.8)
        xlabel = f"Loading on {f'axis {mode}' if dim is None else dim}"
        ax.set(
            title=component_title(model, number),
            xlabel=xlabel,
            ylim=(-0.6, len(rows) - 0.4),
        )
        ax.spines[["top", "right"]].set_visible(False)
        as_typed(ax, *ax.get_yticklabels())
    return axes
