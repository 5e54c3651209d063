"""The axes that a plot draws on, and the shapes that they can show as pictures."""

from math import ceil
from typing import Any

import numpy as np

from .._algebra import Array, Shape
from .._checks.limits import require_module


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
