"""The strongest labels of one axis, drawn as named bars."""

from typing import Any

import numpy as np

from .._core.aliases import Array
from .._core.validation import check_integer
from .._pipelines import (
    attended_by_slice,
    axis_labels,
    check_axis,
    is_few,
    split_pipeline,
)
from ._canvas import as_typed, component_title, grid_of_axes, shortened, sign_colours
from ._intervals import limits_of
from ._slices import explain_shading, shade_slices

# The letters of a name beside a bar, for which the figure is made wider.
_LONGEST_NAME = 40
_INCHES_A_LETTER = 0.065


def plot_loadings(
    model: Any,
    axis: int | str,
    *,
    top: int = 15,
    axes: Any = None,
    intervals: Any = None,
) -> Array:
    """Draw the strongest labels of one axis as named bars, a panel for each component.

    A label is hatched if few samples had it, as in `plot_factors`.

    Parameters
    ----------
    model : fitted OrthogonalCP, or a Pipeline with one
    axis : int or str
        The axis, by number or as a dim of the DataArray that was fitted.
    top : int, default=15
        How many labels to show for each component: those of largest magnitude.
    axes : sequence of matplotlib Axes, optional
        One per component.
    intervals : pandas.DataFrame, optional
        The result of `inspection.bootstrap`, to draw as error bars.

    Returns
    -------
    ndarray of Axes
    """
    model, earlier = split_pipeline(model)
    mode = check_axis(model, axis)
    top = check_integer(top, "top", 1)
    factor = model.factors_[mode]
    dim, labels = axis_labels(model, earlier)[mode]
    limits = limits_of(intervals, mode, dim, labels, factor)
    few = is_few(attended_by_slice(model, earlier, mode))
    strongest = np.argsort(-np.abs(factor), axis=0, kind="stable")[:top].T
    if labels is None:
        labels = np.arange(len(factor))
    elif labels.dtype.kind == "M":
        labels = np.datetime_as_string(labels, unit="auto")
    shown = np.unique(strongest)
    texts = dict(zip(shown, shortened(labels[shown], _LONGEST_NAME), strict=True))
    width = 2.4 + _INCHES_A_LETTER * max(map(len, texts.values()))
    size = (width, 1 + 0.19 * strongest.shape[1])
    rank = factor.shape[1]
    axes = grid_of_axes(axes, rank, 2 if rank == 4 else min(rank, 3), size)
    for number, (rows, ax) in enumerate(zip(strongest, axes, strict=True)):
        rows = rows[np.argsort(factor[rows, number])]
        values = factor[rows, number]
        places = np.arange(len(rows))
        ax.barh(places, values, color=sign_colours(values))
        if limits is not None:
            ax.hlines(places, *limits[:, rows, number], color="black", linewidth=1)
        shade_slices(ax, places, few[rows], upright=False)
        ax.set_yticks(places, [texts[row] for row in rows], fontsize="small")
        ax.axvline(0, color="black", linewidth=0.8)
        xlabel = f"Loading on {f'axis {mode}' if dim is None else dim}"
        ax.set(
            title=component_title(model, number),
            xlabel=xlabel,
            ylim=(-0.6, len(rows) - 0.4),
        )
        explain_shading(ax, few[rows])
        ax.spines[["top", "right"]].set_visible(False)
        as_typed(ax, *ax.get_yticklabels())
    return axes
