"""The history of a fit."""

from typing import Any

import numpy as np

from .._decomposition import OrthogonalCPResult
from .._pipelines import split_pipeline
from ._canvas import grid_of_axes, legend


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
    if isinstance(model, OrthogonalCPResult):
        history = model.objective_history
    else:
        history = split_pipeline(model)[0].objective_history_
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
        lines = [line for line in ax.lines if not line.get_label().startswith("_child")]
        legend(ax, lines, [line.get_label() for line in lines], outside=False)
    return ax
