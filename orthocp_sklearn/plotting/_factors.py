"""The factors of a fit, drawn along their axes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.aliases import Array
from .._core.validation import check_axes
from .._data.inputs import named_samples
from .._decomposition import OrthogonalCPResult
from .._pipelines import (
    attended_by_slice,
    axis_labels,
    factors_of,
    is_few,
    observed_by_slice,
    split_pipeline,
)
from ._canvas import (
    as_typed,
    component_title,
    grid_of_axes,
    legend,
    sign_colours,
)
from ._groups import Groups, groups_of
from ._intervals import limits_of
from ._slices import explain_shading, label_ticks, places_to_scale, shade_slices

_LAYOUTS = "overlay", "grid"
# More components than this are drawn as a heat map.
_MAX_LINES = 6
# More markers would hide their line.
_MOST_MARKERS = 60
# More bars are thinner than a line, and slow to draw.
_MOST_BARS = 100
_MARKERS = "os^DvP"
_Axes = Sequence[int | str] | str | None


def plot_factors(
    model: Any,
    *,
    modes: _Axes = None,
    axes: Any = None,
    layout: str = "overlay",
    groups: Any = None,
    bars: _Axes = None,
    intervals: Any = None,
) -> Array:
    """Draw the factor of each axis.

    Numbers and dates are drawn to scale. Names have no order, so their points are not
    joined, and nor are the samples', or many loadings that jump about and have
    intervals. For many names, see `plot_loadings`.

    A slice is hatched if at most a third as many samples had it as had the best
    observed one, because its loadings rest on little. After `SmoothAxes`, only real
    visits count. A slice that no sample had is left blank.

    Parameters
    ----------
    model : fitted OrthogonalCP, a Pipeline with one, or the result of `orthogonal_cp`
    modes : sequence of int or str, optional
        The axes of X whose factors to draw; by default all. After a fit on a
        DataArray, its dims name them, and its coordinates label the ticks.
    axes : sequence of matplotlib Axes, optional
        One per factor drawn; for the grid, that many for each component.
    layout : {"overlay", "grid"}, default="overlay"
        "overlay" gives each axis a panel, with a series for each component, or above
        rank 6 a heat map. "grid" gives each component a row and each axis a column.
    groups : array-like of shape (n_samples,), optional
        For the grid: what to colour the dots of the training samples by. A DataArray
        or Series is aligned with the labels of the DataArray that was fitted.
    bars : sequence of int or str, optional
        For the grid: the axes to draw as bars, besides those with text labels.
    intervals : pandas.DataFrame, optional
        The result of `inspection.bootstrap`, to draw as bands or error bars.

    Returns
    -------
    ndarray of Axes
        For the grid, of shape (n_components, number of axes drawn).
    """
    if not (isinstance(layout, str) and layout in _LAYOUTS):
        raise ValueError(f"layout must be one of {list(_LAYOUTS)}; got {layout!r}.")
    if layout != "grid" and (groups is not None or bars is not None):
        raise ValueError('groups and bars are for layout="grid". Pass that too.')
    if isinstance(groups, str):
        raise ValueError(
            f"A model does not keep the coordinate {groups!r}. Pass its values, as in "
            f"groups=X[{groups!r}]."
        )
    earlier: list[Any] = []
    if not isinstance(model, OrthogonalCPResult):
        model, earlier = split_pipeline(model)
    modes = range(len(factors_of(model))) if modes is None else modes
    panels = [
        _Axis.of(model, earlier, mode, intervals)
        for mode in _numbers(model, modes, "modes")
    ]
    if layout == "overlay":
        return _draw_overlay(panels, axes)
    bars = () if bars is None or np.size(bars) == 0 else _numbers(model, bars, "bars")
    if groups is not None and (0 in bars or all(axis.mode for axis in panels)):
        raise ValueError(
            "groups colours the dots of axis 0. Put it in modes, and not in bars."
        )
    n_samples = len(factors_of(model)[0])
    groups = groups_of(groups, named_samples(*axis_labels(model)[0]), n_samples)
    return _draw_grid(model, panels, axes, groups, bars)


def _numbers(model: Any, modes: Any, name: str) -> tuple[int, ...]:
    labels = axis_labels(model)
    dims = [dim for dim, _ in labels if dim is not None]
    return check_axes(
        [modes] if isinstance(modes, str) else modes, name, len(labels), dims
    )


@dataclass(frozen=True)
class _Axis:
    """One axis of the data, and where along a panel its entries go."""

    mode: int
    factor: Array
    x: Array
    # Whether `x` holds the coordinates, and not just 0, 1, 2 and so on.
    to_scale: bool
    # The coordinates, if they are not drawn to scale.
    names: Array | None
    samples: bool
    title: str
    label: str
    # (2, length, rank): the ends of the intervals.
    limits: Array | None
    # Whether few samples had each slice.
    few: Array

    @classmethod
    def of(cls, model: Any, earlier: list[Any], mode: int, intervals: Any) -> "_Axis":
        factor = factors_of(model)[mode]
        dim, coordinates = axis_labels(model, earlier)[mode]
        places = places_to_scale(coordinates, len(factor))
        if mode == 0 and places is not None and places.dtype.kind in "iu":
            # Whole numbers only name the samples.
            places = None
        is_result = isinstance(model, OrthogonalCPResult)
        orthonormal = model.orthogonal_modes if is_result else model.orthogonal_modes_
        title = f"Axis {mode}" if dim is None else dim
        observed = observed_by_slice(model, mode)
        blank = np.where(observed > 0, 0, np.nan)[:, None]
        limits = limits_of(intervals, mode, dim, coordinates, factor)
        return cls(
            mode,
            factor + blank,
            x=np.arange(len(factor)) if places is None else places,
            to_scale=places is not None,
            names=coordinates if places is None else None,
            samples=mode == 0 and not is_result,
            title=f"{title} (orthonormal)" if mode in (orthonormal or ()) else title,
            label="Index" if coordinates is None or dim is None else dim,
            limits=None if limits is None else limits + blank,
            few=is_few(attended_by_slice(model, earlier, mode)),
        )

    def draw_interval(
        self, ax: Any, number: int, colour: Any, aside: float | None
    ) -> None:
        """Draw a component's intervals as a band, or as bars so far `aside`."""
        if self.limits is None:
            return
        order = np.argsort(self.x, kind="stable")
        x = self.x[order]
        low, high = self.limits[:, order, number]
        if aside is None:
            ax.fill_between(x, low, high, color=colour, alpha=0.2, linewidth=0)
        else:
            width = 1 if len(x) <= _MOST_BARS else 0.3
            ax.vlines(
                x + aside if aside else x,
                low,
                high,
                color=colour,
                linewidth=width,
                zorder=3,
            )

    @property
    def crowded(self) -> bool:
        """Whether a line or bars would hide the intervals, as for many species.

        Loadings whose neighbours are alike, as in a spectrum, make a readable curve.
        """
        if self.limits is None or len(self.x) <= _MOST_MARKERS:
            return False
        factor = np.nan_to_num(self.in_order()[1])
        jumps = np.sum(np.diff(factor, axis=0) ** 2)
        return self.names is not None or bool(jumps > len(factor) * factor.var(0).sum())

    def in_order(self) -> tuple[Array, Array]:
        """Return `x` and the factor, from left to right."""
        order = np.argsort(self.x, kind="stable")
        return self.x[order], self.factor[order]


def _draw_overlay(panels: list[_Axis], axes: Any) -> Array:
    axes = grid_of_axes(axes, len(panels), len(panels), (3.8, 3.4))
    rank = panels[0].factor.shape[1]
    for axis, ax in zip(panels, axes, strict=True):
        named = axis.names is not None
        if rank <= _MAX_LINES:
            undated_samples = axis.samples and axis.x.dtype.kind != "M"
            unordered = named or axis.crowded or undated_samples
            _draw_series(ax, axis, unordered)
        elif axis.limits is not None:
            raise ValueError(
                f"Above rank {_MAX_LINES} the overlay is a heat map, which has no room "
                'for intervals. Pass layout="grid".'
            )
        else:
            _draw_map(ax, *axis.in_order(), axis.to_scale)
        ax.set(title=axis.title, xlabel=axis.label)
        label_ticks(ax, axis.names, axis.x)
        shade_slices(ax, axis.x, axis.few)
        explain_shading(ax, axis.few)
    if rank <= _MAX_LINES:
        legend(
            axes[-1], axes[-1].lines[-rank:], list(map(str, range(rank))), "Component"
        )
    return axes


def _draw_grid(
    model: Any, panels: list[_Axis], axes: Any, groups: Groups, bars: Sequence[int]
) -> Array:
    rank = panels[0].factor.shape[1]
    width = len(panels)
    grouped = groups.values is not None or groups.members is not None
    # The titles and the names need their room once.
    size = 3.4, 1.15 + 1.3 / rank
    if np.ndim(axes) == 2 and np.shape(axes) != (rank, width):
        raise ValueError(f"axes must have shape {(rank, width)}; got {np.shape(axes)}.")
    axes = grid_of_axes(axes, rank * width, width, size).reshape(rank, width)
    for axis, column in zip(panels, axes.T, strict=True):
        as_dots = axis.samples or (axis.mode == 0 and grouped)
        for number, ax in enumerate(column):
            if as_dots and axis.mode not in bars:
                style = {"s": 20 if len(axis.x) < 200 else 8, "linewidths": 0}
                dots = groups.scatter(ax, axis.x, axis.factor[:, number], **style)
                if not number:
                    groups.explain(dots, axes[0, -1], axes)
            else:
                _draw_one(ax, axis, number, axis.names is not None or axis.mode in bars)
            shade_slices(ax, axis.x, axis.few)
            ax.axhline(0, color="grey", linewidth=0.6, zorder=0)
            ax.spines[["top", "right"]].set_visible(False)
            if number:
                ax.sharex(column[0])
                ax.sharey(column[0])
            ax.tick_params(labelbottom=number == rank - 1)
        column[0].autoscale()
        column[0].set_title(axis.title)
        column[-1].set_xlabel(axis.label)
        label_ticks(column[-1], axis.names, axis.x)
        explain_shading(column[-1], axis.few)
        as_typed(column[0])
    for number, ax in enumerate(axes[:, 0]):
        is_result = isinstance(model, OrthogonalCPResult)
        title = f"Component {number}" if is_result else component_title(model, number)
        ax.set_ylabel(title.replace(" (", "\n("))
    return axes


def _draw_one(ax: Any, axis: _Axis, number: int, as_bars: bool) -> None:
    x, factor = axis.in_order()
    y = factor[:, number]
    if axis.crowded:
        axis.draw_interval(ax, number, "0.6", 0)
        ax.scatter(x, y, s=4, c=sign_colours(y), linewidths=0, zorder=4)
        return
    axis.draw_interval(ax, number, "0.15", 0 if as_bars else None)
    if not as_bars:
        marker = "o" if len(x) <= _MOST_MARKERS else "none"
        ax.plot(x, y, color="0.15", linewidth=1.2, marker=marker, markersize=3)
    elif len(x) <= _MOST_BARS:
        if x.dtype.kind == "M":
            # In whole days, a narrow bar would have no width.
            x = x.astype("M8[us]")
        width = 0.8 * np.diff(x).min() if len(x) > 1 else 0.8
        ax.bar(x, y, width, color=sign_colours(y))
    else:
        ax.vlines(x, 0, y, colors=sign_colours(y), linewidth=0.8)


def _draw_series(ax: Any, axis: _Axis, unordered: bool) -> None:
    x, factor = axis.in_order()
    named = axis.names is not None
    few = len(x) <= _MOST_MARKERS
    rank = factor.shape[1]
    for number, column in enumerate(factor.T):
        # The components are set aside from each other, so that no point hides another.
        aside = 0.6 * (number - (rank - 1) / 2) / rank
        (line,) = ax.plot(
            x + aside if named else x,
            column,
            linestyle="none" if unordered else "-",
            linewidth=1.2,
            marker=_MARKERS[number] if few or unordered else "none",
            markersize=4 if few else 1.5,
        )
        as_bars = 0.0 if axis.crowded else None
        if named:
            as_bars = aside
        axis.draw_interval(ax, number, line.get_color(), as_bars)
    ax.set_ylabel("Loading")
    ax.grid(axis="y", alpha=0.3)


def _draw_map(ax: Any, x: Array, factor: Array, to_scale: bool) -> None:
    limit = np.nanmax(np.abs(factor))
    rows = np.arange(factor.shape[1])
    style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    if to_scale and len(x) > 1:
        image = ax.pcolormesh(x, rows, factor.T, shading="nearest", **style)
        ax.invert_yaxis()
    else:
        image = ax.imshow(factor.T, aspect="auto", interpolation="nearest", **style)
    ax.figure.colorbar(image, ax=ax, label="Loading")
    ax.set_ylabel("Component")
    ax.locator_params(axis="y", integer=True)
