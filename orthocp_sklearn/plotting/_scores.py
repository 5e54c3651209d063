"""The samples, drawn at their coordinates."""

from itertools import cycle
from math import ceil
from typing import Any

import numpy as np

from .._data.per_sample import by_sample
from .._linalg import Array
from .._pipelines import samples_of, split_pipeline, through
from ..datasets._table_labels import natural_key
from ._canvas import as_typed, component_title, grid_of_axes, legend, shortened

_MOST_GROUPS = 20  # beyond this, numbers get a colour bar
_LONGEST_NAME = 24  # letters in the legend, beside a panel that must keep its room
_MARKERS = "os^DvPX"  # seven, against ten colours, so no two groups look alike


def plot_scores(model: Any, X: Any, groups: Any = None, *, axes: Any = None) -> Array:
    """Draw the samples at their coordinates, two components to a panel.

    Parameters
    ----------
    model : fitted OrthogonalCP, or a Pipeline with one
    X : array-like of shape (n_samples, ...)
    groups : array-like of shape (n_samples,), or str, optional
        What to colour the samples by, or the name of such a coordinate of X. A
        DataArray or Series is lined up with X by its labels.
        More than 20 distinct numbers get a colour bar.
    axes : sequence of matplotlib Axes, optional
        One for each two components.

    Returns
    -------
    ndarray of Axes
    """
    index = samples_of(model, X)
    model, earlier = split_pipeline(model)
    Z = np.asarray(model.transform(through(earlier, X)))
    title, values, members = _groups(groups, X, index, len(Z))
    rank, count = Z.shape[1], ceil(Z.shape[1] / 2)
    axes = grid_of_axes(axes, count, min(count, 3), (3.9, 3.4))
    style = {"s": 24 if len(Z) < 200 else 12, "alpha": 0.8, "linewidths": 0}
    for first, ax in zip(range(0, rank, 2), axes, strict=True):
        y = min(first + 1, rank - 1)  # an odd last one goes with the one before it
        across = Z[:, y - 1] if y else np.arange(len(Z))
        if members is None:
            dots = [ax.scatter(across, Z[:, y], c=values, **style)]
        else:
            dots = [
                ax.scatter(across[rows], Z[rows, y], marker=marker, **style)
                for rows, marker in zip(members.values(), cycle(_MARKERS))
            ]
        xlabel = component_title(model, y - 1) if y else "Sample"
        ax.set(xlabel=xlabel, ylabel=component_title(model, y))
        ax.spines[["top", "right"]].set_visible(False)
    if members is not None:
        legend(
            axes[min(count, 3) - 1],
            dots,
            shortened(list(members), _LONGEST_NAME),
            title,
        )
    elif values is not None:
        as_typed(ax.figure.colorbar(dots[0], ax=axes, label=title).ax)
    return axes


def _groups(
    groups: Any, X: Any, index: Any, n_samples: int
) -> tuple[Any, Any, dict[str, Array] | None]:
    """Return a title, and either numbers for a colour bar or the rows of each group."""
    if groups is None:
        return None, None, None
    if isinstance(groups, str):
        if groups not in (names := list(getattr(X, "coords", ()))):
            raise ValueError(
                f"groups names {groups!r}, but the coordinates of X are {names}. Pass "
                "a group for each sample instead."
            )
        groups = X.coords[groups]
    title = getattr(groups, "name", None)
    order = getattr(getattr(groups, "dtype", None), "categories", ())
    values = np.asarray(by_sample(groups, index, "groups", X, by_row_number=True))
    if values.shape != (n_samples,):
        raise ValueError(
            f"groups must have shape ({n_samples},), one for each sample; got "
            f"{values.shape}."
        )
    if values.dtype.kind in "iuf" and len(np.unique(values)) > _MOST_GROUPS:
        return title, values, None
    texts = np.array([str(value) for value in values])
    names = [str(name) for name in order if str(name) in texts]
    names += sorted(set(texts.tolist()) - set(names), key=lambda x: (natural_key(x), x))
    return title, None, {name: np.flatnonzero(texts == name) for name in names}
