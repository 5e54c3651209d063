"""The samples, drawn at their scores."""

from math import ceil
from typing import Any

import numpy as np

from .._core.aliases import Array
from .._pipelines import samples_of, split_pipeline, through
from ._canvas import component_title, grid_of_axes
from ._groups import groups_of


def plot_scores(model: Any, X: Any, groups: Any = None, *, axes: Any = None) -> Array:
    """Draw the samples at their scores, two components to a panel.

    Parameters
    ----------
    model : fitted OrthogonalCP, or a Pipeline with one
    X : array-like of shape (n_samples, ...)
    groups : array-like of shape (n_samples,), or str, optional
        What to colour the samples by, or the name of such a coordinate of X. A
        DataArray or Series is aligned with X by its labels.
        More than 20 distinct numbers get a colour bar.
    axes : sequence of matplotlib Axes, optional
        One for each two components.

    Returns
    -------
    ndarray of Axes
    """
    samples = samples_of(model, X)
    model, earlier = split_pipeline(model)
    Z = np.asarray(model.transform(through(earlier, X)))
    groups = groups_of(groups, samples, len(Z))
    rank = Z.shape[1]
    count = ceil(Z.shape[1] / 2)
    axes = grid_of_axes(axes, count, min(count, 3), (3.9, 3.4))
    style = {"s": 24 if len(Z) < 200 else 12, "alpha": 0.8, "linewidths": 0}
    for first, ax in zip(range(0, rank, 2), axes, strict=True):
        # An odd last component goes with the one before it.
        y = min(first + 1, rank - 1)
        across = Z[:, y - 1] if y else np.arange(len(Z))
        dots = groups.scatter(ax, across, Z[:, y], **style)
        xlabel = component_title(model, y - 1) if y else "Sample"
        ax.set(xlabel=xlabel, ylabel=component_title(model, y))
        ax.spines[["top", "right"]].set_visible(False)
    groups.explain(dots, axes[min(count, 3) - 1], axes)
    return axes
