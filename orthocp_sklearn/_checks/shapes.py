"""Whether the samples of X have the shape that the user, or the fit, said."""

from math import prod
from typing import Any

from .._algebra import Shape
from .arguments import check_shape


def check_sample_shape(sample_shape: Any, shape: Shape) -> Shape:
    """Return the shape in which to see each sample of an X of shape `shape`."""
    if sample_shape is None:
        return shape[1:]
    checked = check_shape(sample_shape, "sample_shape", 1)
    if shape[1:] not in (checked, (prod(checked),)):
        raise ValueError(
            f"sample_shape={checked} needs X of shape (n_samples, "
            f"{prod(checked)}); got {shape}. Correct it, or leave it out."
        )
    return checked


def check_like_training(
    shape: Shape, sample_shape: Shape, layout: Shape, estimator: str
) -> None:
    """Raise unless samples are shaped as the model has them, or as fit was given."""
    found = shape[1:]
    if found in (sample_shape, layout):
        return
    if shape == sample_shape:
        raise ValueError(
            f"X of shape {shape} is missing the sample axis. For a single "
            f"sample pass X[None], of shape {(1, *sample_shape)}."
        )
    shapes = (
        f"X has samples of shape {found}, but fit saw samples of shape "
        f"{layout}. Reshape or transpose X to match."
    )
    if prod(found) != prod(layout):
        raise ValueError(
            f"X has {prod(found)} features, but {estimator} is expecting "
            f"{prod(layout)} features as input. {shapes}"
        )
    raise ValueError(shapes)
