"""The components of a model, drawn as images."""

from collections.abc import Sequence
from math import ceil, prod, sqrt
from typing import Any

import numpy as np

from .._algebra import Array, Shape
from .._algebra.contractions import khatri_rao
from .._checks.arguments import check_integer, check_shape
from .._reshaping import Reshaping
from ._canvas import grid_of_axes, is_image_shape
from ._models import split_pipeline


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
    images = _as_images(factors, image_shape, earlier)

    axes = grid_of_axes(
        axes, count, count if count <= 8 else ceil(sqrt(1.2 * count)), (1.4, 1.55)
    )
    for number, (image, ax) in enumerate(zip(images, axes, strict=True)):
        scaled = 0.5 + 0.5 * image / (np.abs(image).max() or 1)
        ax.imshow(scaled, cmap="RdBu_r", vmin=0, vmax=1)
        share = 100 * model.explained_variance_ratio_[number]
        ax.set_title(f"{number}: {share:#.3g}%".replace(".%", "%"), fontsize="medium")
        ax.set(xticks=[], yticks=[])
    return axes


def _as_images(factors: list[Array], image_shape: Any, earlier: list[Any]) -> Array:
    seen: Shape = tuple(map(len, factors))
    steps = [step for step in earlier if isinstance(step, Reshaping)]
    if image_shape is not None:
        shape = check_shape(image_shape, "image_shape", 2)
    elif steps and is_image_shape(first := steps[0]._sample_shape or ()):
        shape = first
    else:
        shape, steps = seen, []
    # Send the pixel numbers through the steps, to learn where each went. Padding is 0.
    pixels = np.arange(1, prod(shape) + 1).reshape(1, *shape)
    for step in steps if is_image_shape(shape) else []:
        pixels = step._forward(pixels)
    if not is_image_shape(shape) or pixels.size != prod(seen):
        raise ValueError(
            f"Samples of shape {seen} cannot be drawn as images of shape {shape}. Give "
            "an image_shape of (height, width) or (height, width, 3), or use "
            "plot_factors."
        )
    places = np.argsort(pixels.ravel())[-prod(shape) :]
    return khatri_rao(factors, np.float64)[:, places].reshape(-1, *shape)
