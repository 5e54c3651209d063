"""Pictures of a fit and of a search. Needs matplotlib, which is imported on use.

Every function draws on the axes that it is given, or on a new figure, and returns
them. None calls `show`.
"""

from collections.abc import Sequence
from math import ceil, sqrt
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from ._algebra import Array, Shape, khatri_rao
from ._decomposition import OrthogonalCPResult
from ._estimator import OrthogonalCP
from ._limits import require_module
from ._merge_axes import MergeAxes
from ._parameters import check_axes, check_integer, check_shape

__all__ = ["plot_components", "plot_convergence", "plot_factors", "plot_grid_search"]

_MAX_LINES = 6  # more components than this are drawn as a heat map


def plot_factors(
    model: Any, *, modes: Sequence[int] | None = None, axes: Any = None
) -> Array:
    """Draw each factor: as lines up to rank 6, and as a heat map above that.

    Parameters
    ----------
    model : fitted OrthogonalCP, a Pipeline with one, or the result of `orthogonal_cp`
    modes : sequence of int, optional
        The axes of X whose factors to draw; by default all.
    axes : sequence of matplotlib Axes, optional
        One per factor drawn.

    Returns
    -------
    ndarray of Axes
    """
    model = _unwrap(model)
    factors = model.factors if isinstance(model, OrthogonalCPResult) else model.factors_
    everything = range(len(factors))
    modes = check_axes(everything if modes is None else modes, "modes", len(factors))
    axes = _grid(axes, len(modes), len(modes), (3.8, 3.4))
    rank = factors[0].shape[1]
    for mode, ax in zip(modes, axes, strict=True):
        factor = factors[mode]
        if rank <= _MAX_LINES:
            for number, column in enumerate(factor.T):
                ax.plot(column, linewidth=1.2, label=str(number))
            ax.set_ylabel("Loading")
        else:
            limit = np.abs(factor).max()
            image = ax.imshow(
                factor.T, "RdBu_r", aspect="auto", interpolation="nearest"
            )
            image.set_clim(-limit, limit)
            ax.figure.colorbar(image, ax=ax, label="Loading")
            ax.set_ylabel("Component")
            ax.locator_params(axis="y", integer=True)
        orthonormal = mode in getattr(model, "orthogonal_modes_", ())
        ax.set(title=f"Axis {mode}" + " (orthonormal)" * orthonormal, xlabel="Index")
        ax.locator_params(axis="x", integer=True, nbins=5)
    if rank <= _MAX_LINES:
        axes[-1].legend(title="Component", loc="upper left", bbox_to_anchor=(1, 1))
    return axes


def plot_components(
    model: Any,
    *,
    n_components: int | None = None,
    image_shape: Sequence[int] | None = None,
    axes: Any = None,
) -> Array:
    """Draw the components as images, titled with their share of the variance.

    Each image has its own scale, with zero in the middle: white between blue and red
    for grey images, and mid-grey for colour.

    Parameters
    ----------
    model : fitted OrthogonalCP, or a Pipeline with one in it
        Its samples are (height, width) or (height, width, 3) images. Given a
        Pipeline and `image_shape`, a `MergeAxes` step before it is undone.
    n_components : int, optional
        Draw only this many of the leading components.
    image_shape : tuple of int, optional
        The shape of one image, if the model saw them flat or with merged axes.
    axes : sequence of matplotlib Axes, optional
        At least one per component drawn.

    Returns
    -------
    ndarray of Axes
        One per component.
    """
    model, earlier = _split_pipeline(model)
    count = len(model.weights_)
    if n_components is not None:
        count = min(count, check_integer(n_components, "n_components", 1))
    factors = [factor[:, :count] for factor in model.factors_[1:]]
    images = _as_images(factors, image_shape, earlier)

    axes = _grid(
        axes, count, count if count <= 8 else ceil(sqrt(1.2 * count)), (1.4, 1.55)
    )
    for number, (image, ax) in enumerate(zip(images, axes, strict=True)):
        scaled = 0.5 + 0.5 * image / np.abs(image).max()
        ax.imshow(scaled, cmap="RdBu_r", vmin=0, vmax=1)
        share = 100 * model.explained_variance_ratio_[number]
        ax.set_title(f"{number}: {share:#.3g}%".replace(".%", "%"), fontsize="medium")
        ax.set(xticks=[], yticks=[])
    return axes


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
    model = _unwrap(model)
    record = isinstance(model, OrthogonalCPResult)
    history = model.objective_history if record else model.objective_history_
    ax = _grid(ax, 1, 1, (5, 3.5))[0]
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
        ax.legend()
    return ax


def plot_grid_search(
    search: Any, *, x: str = "n_components", y: str | None = None, ax: Any = None
) -> Any:
    """Draw the mean test score over two parameters as a heat map.

    Where other parameters vary too, a cell shows the best of them. The best cell is
    outlined, and a cell that failed or was not tried is blank.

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
    columns, rows = list(dict.fromkeys(xs)), list(dict.fromkeys(ys))
    grid = np.full((len(rows), len(columns)), np.nan)
    cells = [rows.index(label) for label in ys], [columns.index(label) for label in xs]
    np.fmax.at(grid, cells, search.cv_results_[f"mean_test_{metric}"])

    ax = _grid(ax, 1, 1, (3.2 + 0.8 * len(columns), max(2.6, 1.2 + 0.5 * len(rows))))[0]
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
    return ax


def _unwrap(model: Any) -> Any:
    return model if isinstance(model, OrthogonalCPResult) else _split_pipeline(model)[0]


def _split_pipeline(model: Any) -> tuple[Any, list[Any]]:
    """Return the fitted OrthogonalCP in `model`, and the steps before it."""
    steps = [step for _, step in getattr(model, "steps", [(None, model)])]
    for position, step in enumerate(steps):
        if isinstance(step, OrthogonalCP):
            check_is_fitted(step)
            return step, steps[:position]
    raise ValueError(
        f"model must be or hold an OrthogonalCP; got {type(model).__name__}."
    )


def _as_images(factors: list[Array], image_shape: Any, earlier: list[Any]) -> Array:
    seen: Shape = tuple(map(len, factors))
    shape = seen if image_shape is None else check_shape(image_shape, "image_shape", 2)
    is_image = len(shape) == 2 or shape[2:] in ((1,), (3,))
    if not is_image or np.prod(shape) != np.prod(seen):
        raise ValueError(
            f"Samples of shape {seen} cannot be drawn as images of shape {shape}. Give "
            "an image_shape of (height, width) or (height, width, 3), or use "
            "plot_factors."
        )
    # Send the pixel numbers through any merges, to learn where each pixel went.
    pixels = np.arange(np.prod(shape)).reshape(1, *shape)
    for step in earlier if image_shape is not None else []:
        if isinstance(step, MergeAxes):
            pixels = step.transform(pixels)
    components = khatri_rao(factors, np.float64)
    return components[:, np.argsort(pixels.ravel())].reshape(-1, *shape)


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


def _grid(axes: Any, count: int, n_columns: int, size: tuple[float, float]) -> Array:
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
