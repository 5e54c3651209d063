"""The scores along the way: of the sweeps of a fit, and of the cells of a search."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._core.limits import require_module
from .._decomposition import OrthogonalCPResult
from .._pipelines import split_pipeline
from ._canvas import as_typed, grid_of_axes, legend


def plot_convergence(model: Any, *, label: str | None = None, ax: Any = None) -> Any:
    """Draw how far each sweep's explained sum of squares is below the final one.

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
        note = "The fit did not improve after the start"
        ax.text(0.5, 0.5, note, ha="center", transform=ax.transAxes)
    ax.set(xlabel="Sweep", ylabel="1 - explained / finally explained")
    ax.locator_params(axis="x", integer=True)
    ax.grid(alpha=0.3)
    if label is not None:
        lines = [line for line in ax.lines if not line.get_label().startswith("_child")]
        legend(ax, lines, [line.get_label() for line in lines], outside=False)
    return ax


def plot_grid_search(
    search: Any, *, x: str = "n_components", y: str | None = None, ax: Any = None
) -> Any:
    """Draw the mean test score over two parameters as a heat map.

    Where other parameters vary too, a cell shows the best of them, and the title names
    them. The best cell is outlined, and a cell that failed or was not tried is blank.

    Parameters
    ----------
    search : fitted GridSearchCV
        With several scorers, the one named by `refit` is drawn.
    x, y : str
        Parameter names, with or without a Pipeline's prefix. By default the rows are
        the values of `n_orthogonal` and `orthogonal_modes`.
    ax : matplotlib Axes, optional

    Returns
    -------
    Axes
    """
    check_is_fitted(search, "cv_results_")
    candidates = search.cv_results_["params"]
    metric = search.refit if search.multimetric_ else "score"
    if not isinstance(metric, str):
        raise ValueError("With several scorers, set refit to the name of one to draw.")
    row_names = ("n_orthogonal", "orthogonal_modes") if y is None else (y,)
    x_title, xs = _tick_labels(candidates, (x,), required=True)
    y_title, ys = _tick_labels(candidates, row_names, required=y is not None)
    columns, rows = _in_order(xs), _in_order(ys)
    grid = np.full((len(rows), len(columns)), np.nan)
    cells = [rows.index(label) for label in ys], [columns.index(label) for label in xs]
    np.fmax.at(grid, cells, search.cv_results_[f"mean_test_{metric}"])

    size = 3.2 + 0.8 * len(columns), max(2.6, 1.2 + 0.5 * len(rows))
    (ax,) = grid_of_axes(ax, 1, 1, size)
    image = ax.imshow(grid, aspect="auto", cmap="viridis")
    ax.figure.colorbar(image, ax=ax, label=f"Mean test {metric}")
    patches = require_module("matplotlib.patches", "matplotlib", "plot")
    best = np.fmax.reduce(grid, axis=None)
    for row, column in np.argwhere(np.isfinite(grid)):
        value = grid[row, column]
        text = f"{value:,.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:#.4g}"
        colour = "black" if image.norm(value) > 0.55 else "white"
        ax.text(column, row, text, ha="center", va="center", color=colour, size="small")
        if value == best:
            corner = (column - 0.5, row - 0.5)
            outline = {"fill": False, "ec": "red", "lw": 2, "clip_on": False}
            ax.add_patch(patches.Rectangle(corner, 1, 1, **outline))
    ax.set_xticks(range(len(columns)), columns)
    ax.set_yticks(range(len(rows)), rows)
    ax.set(xlabel=x_title, ylabel=y_title)
    if others := _other_parameters(candidates, (x, *row_names)):
        ax.set_title("The best over\n" + "\n".join(others), fontsize="medium")
    as_typed(ax, *ax.get_xticklabels(), *ax.get_yticklabels())
    return ax


def _in_order(labels: list[str]) -> list[str]:
    """Return the distinct labels: numbers ascending, then the others as they came."""

    def number(label: str) -> float:
        try:
            return float(label)
        except ValueError:
            return np.inf

    return sorted(dict.fromkeys(labels), key=number)


def _other_parameters(
    candidates: list[dict[str, Any]], shown: Sequence[str]
) -> list[str]:
    """Return the parameters that vary between the candidates, but are not drawn."""
    keys = sorted({key for candidate in candidates for key in candidate})
    return [
        key
        for key in keys
        if not any(f"__{key}".endswith(f"__{name}") for name in shown)
        and len({repr(candidate.get(key)) for candidate in candidates}) > 1
    ]


def _tick_labels(
    candidates: list[dict[str, Any]], names: Sequence[str], required: bool
) -> tuple[str, list[str]]:
    """Return an axis title, and a label for each candidate."""
    keys = sorted({key for candidate in candidates for key in candidate})
    found = {k: name for name in names for k in keys if f"__{k}".endswith(f"__{name}")}
    if len(found) > len(set(found.values())) or (required and not found):
        raise ValueError(
            f"{names[0]!r} must match exactly one searched parameter; they are {keys}."
        )
    labels = [
        ", ".join(str(params[key]) for key in found if params.get(key) is not None)
        for params in candidates
    ]
    return " or\n".join(found.values()), [label or "default" for label in labels]
