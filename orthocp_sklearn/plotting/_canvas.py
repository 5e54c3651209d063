"""The axes that a plot draws on, and the shapes that they can show as pictures."""

from math import ceil
from typing import Any

import numpy as np

from .._limits import require_module
from .._linalg import Array, Shape


def grid_of_axes(
    axes: Any, count: int, n_columns: int, size: tuple[float, float]
) -> Array:
    """Return `count` axes: the caller's, or new ones of `size` inches each."""
    if axes is not None:
        axes = np.ravel(axes)
        if len(axes) < count:
            raise ValueError(f"This plot needs {count} axes; got {len(axes)}.")
        return axes[:count]
    pyplot = require_module("matplotlib.pyplot", "matplotlib", "plot")
    n_rows = ceil(count / n_columns)
    inches = (size[0] * n_columns, size[1] * n_rows)
    figure = pyplot.figure(figsize=inches, layout="constrained")
    return np.array(
        [figure.add_subplot(n_rows, n_columns, i + 1) for i in range(count)]
    )


def is_image_shape(shape: Shape) -> bool:
    """Return whether this is (height, width), with one or three channels or none."""
    return len(shape) == 2 or shape[2:] in ((1,), (3,))


def component_title(model: Any, number: int) -> str:
    """Name a component, with its share of the variance."""
    return f"Component {number} ({100 * model.explained_variance_ratio_[number]:.1f}%)"


def as_typed(ax: Any, *ticks: Any) -> None:
    """Keep matplotlib from reading the titles of `ax`, or these ticks, as formulas."""
    for text in ax.title, ax.xaxis.label, ax.yaxis.label, *ticks:
        text.set(parse_math=False, usetex=False)


def legend(
    ax: Any,
    handles: list[Any],
    labels: list[str],
    title: Any = None,
    outside: bool = True,
) -> None:
    """Add a legend whose labels are shown as typed, even with $ or a leading _."""
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if outside else {}
    box = ax.legend(
        handles, ["label"] * len(labels), title=title, frameon=not outside, **place
    )
    box.get_title().set(parse_math=False, usetex=False)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False, usetex=False)
