"""Each group's mean score along one axis, such as time."""

from itertools import cycle
from typing import Any

import numpy as np
from scipy import stats

from .._core.aliases import Array
from .._pipelines import is_few, samples_of, split_pipeline
from ..inspection._samples import scores_by_slice
from ._canvas import component_title, grid_of_axes
from ._groups import MARKERS, groups_of
from ._slices import explain_shading, label_ticks, places_to_scale, shade_slices

_LEVEL = 0.95


def plot_trajectories(
    model: Any, X: Any, axis: int | str, groups: Any = None, *, axes: Any = None
) -> Array:
    """Draw each group's mean of `inspection.trajectories`, a panel for each component.

    The band is the 95% confidence interval of the mean at each visit, from Student's t.
    It takes the loadings as given, and needs three samples. A visit is hatched if, in
    some group, at most a third as many samples have it as have that group's best
    observed one. After `SmoothAxes`, a point counts only the people who came nearest to
    it.

    Parameters
    ----------
    model : fitted OrthogonalCP, or a Pipeline with one
    X : array-like of shape (n_samples, ...)
    axis : int or str
        A feature axis of what the OrthogonalCP was given, by number or as a dim.
    groups : array-like of shape (n_samples,) or str, optional
        The group of each sample, or the name of such a coordinate of X. Without it
        there is one group, whose mean is near zero if the model is centred.
    axes : sequence of matplotlib Axes, optional
        One per component.

    Returns
    -------
    ndarray of Axes
    """
    scores, (dim, labels) = scores_by_slice(model, X, axis)
    n_samples, length, rank = scores.shape
    groups = groups_of(groups, samples_of(model, X), n_samples)
    if groups.values is not None:
        raise ValueError(
            "groups has too many different numbers to draw a line for each. Bin them "
            "first, as with pandas.qcut."
        )
    members = (groups.members or {"": np.arange(n_samples)}).values()
    summaries = [_summary(scores[rows]) for rows in members]
    few = np.any([is_few(counts[:, 0]) for counts, _, _ in summaries], axis=0)
    empty = ~np.any([counts[:, 0] for counts, _, _ in summaries], axis=0)
    places = places_to_scale(labels, length)
    x, names = (np.arange(length), labels) if places is None else (places, None)
    order = np.argsort(x)
    axes = grid_of_axes(axes, rank, 2 if rank == 4 else min(rank, 3), (4.2, 3.2))
    for number, ax in enumerate(axes):
        lines = []
        for (_, means, margins), marker in zip(summaries, cycle(MARKERS)):
            # A line skips the visits of other groups, and breaks where nobody came.
            at = order[(empty | ~np.isnan(means[:, number]))[order]]
            mean = means[at, number]
            margin = margins[at, number]
            lines += ax.plot(x[at], mean, marker=marker, markersize=3)
            style = {"color": lines[-1].get_color(), "alpha": 0.2, "linewidth": 0}
            ax.fill_between(x[at], mean - margin, mean + margin, **style)
        shade_slices(ax, x, few)
        ax.spines[["top", "right"]].set_visible(False)
        title = component_title(split_pipeline(model)[0], number)
        ax.set(title=title, xlabel=dim or "Index", ylabel="Score")
        label_ticks(ax, names, x)
        explain_shading(ax, few)
    groups.explain(lines, axes[-1], axes)
    return axes


def _summary(scores: Array) -> tuple[Array, Array, Array]:
    """Return the count, the mean and the margin of error over the observed samples."""
    counts = np.count_nonzero(~np.isnan(scores), axis=0)
    # A point may have one sample, or none.
    with np.errstate(invalid="ignore", divide="ignore"):
        means = np.nansum(scores, axis=0) / counts
        variances = np.nansum((scores - means) ** 2, axis=0) / (counts - 1)
        standard_errors = np.sqrt(variances / counts)
        margins = stats.t.ppf((1 + _LEVEL) / 2, counts - 1) * standard_errors
    # With two samples the band is so wide that it would flatten every line.
    return counts, means, np.where(counts > 2, margins, np.nan)
