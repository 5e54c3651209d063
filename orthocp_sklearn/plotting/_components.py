"""The components of a model, drawn as images."""

from collections.abc import Sequence
from math import ceil, prod, sqrt
from typing import Any

import numpy as np

from .._core.aliases import Array, Shape
from .._core.linalg import khatri_rao
from .._core.validation import check_integer, check_shape
from .._data.labels import labels_of
from .._pipelines import split_pipeline, unfrozen
from .._steps.base import Reshaping
from .._steps.color_histograms import ColorHistograms
from ._canvas import grid_of_axes, is_image_shape
from ._palettes import explain_palettes, palette_images


def plot_components(
    model: Any,
    *,
    n_components: int | None = None,
    image_shape: Sequence[int] | None = None,
    axes: Any = None,
) -> Array:
    """Draw the components as images, titled with the variance that each explains.

    Each image has its own scale, with zero in the middle: white between blue and red
    for grey images, and mid-grey for colour. After a fit on a DataArray, a last axis of
    three is colour only if its dim or its labels say so, as "channel" or "R", "G" and
    "B" do. Otherwise its three slices are drawn side by side.

    After `ColorHistograms`, a component is drawn as its place and its palette. On the
    left are the cells, from blue for negative to red for positive. In a red cell, a
    high score means more of the colours in the upper band, and less of those in the
    lower. A colour's width is its squared loading.

    Parameters
    ----------
    model : fitted OrthogonalCP, or a Pipeline with one in it
        Its samples are (height, width) or (height, width, 3) images. In a Pipeline,
        any `TileAxes` and `MergeAxes` steps before it are undone.
    n_components : int, optional
        Draw only this many of the leading components.
    image_shape : tuple of int, optional
        The shape of one image, where neither the model nor those steps saw it.
    axes : sequence of matplotlib Axes, optional
        At least one per component drawn.

    Returns
    -------
    ndarray of Axes
        One per component.
    """
    model, earlier = split_pipeline(model)
    count = len(model.weights_)
    if n_components is not None:
        count = min(count, check_integer(n_components, "n_components", 1))
    factors = [factor[:, :count] for factor in model.factors_[1:]]
    earlier = list(map(unfrozen, earlier))
    as_palettes = bool(earlier) and isinstance(earlier[-1], ColorHistograms)
    needs_key = as_palettes and axes is None
    if as_palettes:
        images = palette_images(earlier[-1], factors)
        height = 1.0
    else:
        images = _as_images(factors, image_shape, earlier)
        height = 1.55
        labels = labels_of(earlier[0] if earlier else model)
        three_channels = images.shape[3:] == (3,) and image_shape is None
        if three_channels and labels and not _is_colour(*labels[-1]):
            blank = np.full((*images.shape[:2], 1), np.nan)
            parts = [images[..., 0], blank, images[..., 1], blank, images[..., 2]]
            images = np.concatenate(parts, axis=2)
        peaks = np.nanmax(np.abs(images), tuple(range(1, images.ndim)), keepdims=True)
        images = 0.5 + 0.5 * images / np.where(peaks, peaks, 1)

    axes = grid_of_axes(
        axes, count, count if count <= 8 else ceil(sqrt(1.2 * count)), (1.4, height)
    )
    for number, (image, ax) in enumerate(zip(images, axes, strict=True)):
        ax.imshow(image, cmap="RdBu_r", vmin=0, vmax=1)
        fraction = 100 * model.explained_variance_ratio_[number]
        ax.set_title(
            f"{number}: {fraction:#.3g}%".replace(".%", "%"), fontsize="medium"
        )
        ax.set(xticks=[], yticks=[])
    if needs_key:
        explain_palettes(axes[0].figure)
    return axes


def _is_colour(dim: str, labels: Array | None) -> bool:
    if labels is not None and [str(x)[:1].lower() for x in labels] == list("rgb"):
        return True
    named = dim.lower().removesuffix("s") in ("c", "channel", "color", "colour", "rgb")
    # xarray calls a dim that has no name "dim_0", and so on.
    return named or dim.startswith("dim_")


def _as_images(factors: list[Array], image_shape: Any, earlier: list[Any]) -> Array:
    seen: Shape = tuple(map(len, factors))
    steps = [step for step in earlier if isinstance(step, Reshaping)]
    if image_shape is not None:
        shape = check_shape(image_shape, "image_shape", 2)
    elif steps and is_image_shape(first := steps[0]._sample_shape or ()):
        shape = first
    else:
        shape = seen
        steps = []
    # Send the pixel numbers through the steps, to learn where each went. Padding is 0.
    pixels = np.arange(1, prod(shape) + 1).reshape(1, *shape)
    for step in steps if is_image_shape(shape) else []:
        pixels = step._forward(pixels, "dense")
    if image_shape is None and not is_image_shape(shape):
        raise ValueError(
            f"Samples of shape {seen} are not images, which have a height, a width and "
            "at most 3 colours. Use plot_factors. If they are flattened images, give "
            "an image_shape."
        )
    if not is_image_shape(shape) or pixels.size != prod(seen):
        raise ValueError(
            f"Samples of shape {seen} cannot be drawn as images of shape {shape}. Give "
            "an image_shape of (height, width) or (height, width, 3), or use "
            "plot_factors."
        )
    places = np.argsort(pixels.ravel())[-prod(shape) :]
    return khatri_rao(factors, np.float64)[:, places].reshape(-1, *shape)
