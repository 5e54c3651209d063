"""A Pipeline step that turns RGB images into histograms of their colours."""

from collections.abc import Sequence
from functools import partial
from math import prod
from typing import Any, Self

import numpy as np
from sklearn.utils import Tags

from .._core.aliases import Array, Shape
from .._core.limits import SINGLE, require_memory
from .._core.validation import check_integer, check_shape
from .._data import blocks_of
from .._data.inputs import Input, recognise
from .._data.outputs import as_indexed
from .base import Step

_LEVELS = 4  # of brightness. Few, so that shading seldom moves a pixel to another.
_WHITE = 255
# This is added to red + green + blue before a chroma is divided by it, so that the
# noise in dark pixels stays grey.
_DARK = 38
_BLOCK_VALUES = 2**17  # so that a block's temporary arrays stay in the cache


class ColorHistograms(Step, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Count the colours in each cell of an RGB image: (n_samples, cells, colours).

    An object's pixels change as it turns, and its colours hardly do. Put this before
    ``OrthogonalCP(orthogonal_modes="auto")`` to group objects in any pose. Each
    component is then a palette times a place. It ignores shape, so use `TileAxes` where
    a class is one shape in many colours. It needs no fit.

    A colour is one of 4 levels of brightness by `bins` x `bins` chromas. Those are red
    less green, and yellow less blue, each divided by the brightness. An entry is the
    square root of the fraction of the image's pixels that have that colour in that
    cell, so that a large background counts for little.

    Parameters
    ----------
    grid : (int, int), default=(2, 2)
        The number of cells down and across. With (1, 1) the result ignores rotation and
        mirroring, and the model is PCA.
    bins : int, default=16
        The number of bins for each of the two chromas.

    Examples
    --------
    >>> ColorHistograms().fit_transform(np.zeros((10, 32, 48, 3), np.uint8)).shape
    (10, 4, 1024)
    """

    def __init__(self, grid: Sequence[int] = (2, 2), *, bins: int = 16) -> None:
        self.grid = grid
        self.bins = bins

    def fit(self, X: Any, y: Any = None) -> Self:
        """Check the parameters against X, and note its shape.

        Parameters
        ----------
        X : array-like of shape (n_samples, height, width, 3)
        y : array-like of shape (n_samples,), optional
            Not used, but it gets a warning if its labels are not aligned with X's.

        Returns
        -------
        self
        """
        self._check_images(X := recognise(X))
        self._note_form(X, y)
        return self

    def transform(self, X: Any) -> Any:
        """Return the histograms. Files are read block by block.

        Parameters
        ----------
        X : array-like of shape (n_samples, height, width, 3)
            In uint8, in uint16 with 65535 for white, or in floats from 0 to 1. All are
            rounded to 8 bits. Pixels with NaN or a mask are left out, and an image that
            has no others gives NaN.

        Returns
        -------
        float32 array of shape (n_samples, cells, 4 * bins**2)
            The cells are in C order. It is a lazy Dask array if X is one.
        """
        self._check_images(X := self._like_training(X))
        (grid, bins), n_images = self._checked(), X.array.shape[0]
        shape = prod(grid), _LEVELS * bins**2
        require_memory(
            (32 + 4 * n_images * (X.storage != "dask")) * prod(shape),
            f"Making {n_images:,} histograms of shape {shape}",
            "Use fewer bins or cells, or pass a Dask array.",
        )
        # Small images have more counts than pixels.
        per_block = _BLOCK_VALUES // max(prod(shape), size := prod(X.array.shape[1:]))
        blocks = blocks_of(X).on_threads(per_block * size)
        kernel = partial(_histograms, _cells(X.array.shape[1:3], grid), shape, bins)
        return as_indexed(self, blocks.map(kernel, shape, SINGLE), X)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Name the cells, along which a union joins outputs.

        Parameters
        ----------
        input_features : ignored

        Returns
        -------
        ndarray of str
        """
        return self._names_of_axis_1(prod(self._checked()[0]))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.requires_fit = tags.input_tags.sparse = False
        tags.input_tags.two_d_array = tags.input_tags.three_d_array = False
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags

    def _checked(self) -> tuple[Shape, int]:
        if len(grid := check_shape(self.grid, "grid", 2)) > 2:
            raise ValueError(f"grid must be (down, across); got {self.grid!r}.")
        return grid, check_integer(self.bins, "bins", 1)

    def _check_images(self, X: Input) -> None:
        shape, dtype, grid = X.array.shape, X.array.dtype, self._checked()[0]
        if len(shape) != 4 or shape[3] != 3:
            raise ValueError(
                "ColorHistograms needs RGB images, of shape (n_samples, height, width, "
                f"3); got {shape}. {_way_out(shape, X.one_sample)}"
            )
        if X.storage == "sparse":
            raise ValueError("ColorHistograms needs dense images. Pass X.toarray().")
        if not (dtype.kind == "f" or (dtype.kind == "u" and dtype.itemsize <= 2)):
            raise ValueError(
                f"ColorHistograms cannot tell what is white in {dtype}. Pass uint8, "
                "uint16 or floats from 0 to 1, as X / 255 gives if white is 255."
            )
        if grid[0] > shape[1] or grid[1] > shape[2]:
            raise ValueError(
                f"grid={grid} has more cells than images of {shape[1]} x {shape[2]} "
                "have pixels. Use a coarser grid."
            )


def _way_out(shape: Shape, one_sample: str) -> str:
    grey = (
        "Grey images have no colours to count: use TileAxes(), or load them in colour."
    )
    if len(shape) == 3 and shape[2] == 3:
        return f"For a single image pass {one_sample}."
    if len(shape) == 3 or shape[3:] == (1,):
        return grey
    if len(shape) == 4 and shape[1] == 3:
        return "The channels come first: pass np.moveaxis(X, 1, -1)."
    if shape[3:] == (4,):
        return "To drop an alpha channel, pass X[..., :3]."
    return "Reshape X to that, or use TileAxes() for other kinds of sample."


def _cells(size: Shape, grid: Shape) -> Array:
    """Return the cell of each pixel."""
    rows, columns = (np.arange(n) * k // n for n, k in zip(size, grid, strict=True))
    return (rows[:, None] * grid[1] + columns).astype(np.int32)


def _histograms(cells: Array, shape: Shape, bins: int, raw: Array) -> Array:
    values, observed = _in_8_bits(raw)
    red, green, blue = (values[..., channel].astype(np.int32) for channel in range(3))
    total = red + green + blue
    index = cells * _LEVELS + total * _LEVELS // (3 * (_WHITE + 1))
    index = index + (np.arange(len(raw)) * shape[0] * _LEVELS)[:, None, None]
    # Whole numbers put a pixel in the same bin on every machine.
    total += _DARK
    for twice_chroma in 2 * (red - green), red + green - 2 * blue:
        index *= bins
        index += np.clip((total + twice_chroma) * bins // (2 * total), 0, bins - 1)
    index = index.ravel() if observed is None else index[observed]
    counts = np.bincount(index, minlength=len(raw) * prod(shape)).reshape(-1, *shape)
    with np.errstate(invalid="ignore"):  # for an image with no pixels
        return np.sqrt(counts / counts.sum(axis=(1, 2), keepdims=True)).astype(SINGLE)


def _in_8_bits(raw: Array) -> tuple[Array, Array | None]:
    """Return values from 0 to 255, and which pixels are observed unless all are."""
    values, missing = np.ma.getdata(raw), np.ma.getmask(raw)
    if values.dtype.kind == "f":
        missing = missing | np.isnan(values)
        values = np.rint(np.where(missing, 0, values).astype(np.float64) * _WHITE)
        if values.min() < 0 or values.max() > _WHITE:
            extreme = (values.min() if values.min() < 0 else values.max()) / _WHITE
            raise ValueError(
                f"ColorHistograms needs floats from 0 to 1, but X has {extreme:.4g}. "
                "If white is 255, pass X / 255. Otherwise undo any standardising, or "
                "pass X.clip(0, 1)."
            )
    elif values.dtype.itemsize == 2:
        values = (values.astype(np.int32) + 128) // 257  # 65535 is 257 times 255
    return values, ~np.any(missing, axis=3) if np.any(missing) else None


def palette(bins: int) -> Array:
    """Return the colour in the middle of each bin, as RGB from 0 to 1."""
    level, red_green, yellow_blue = (
        np.indices((_LEVELS, bins, bins)).reshape(3, -1) + 0.5
    )
    total = level / _LEVELS * 3 * _WHITE
    red_green, yellow_blue = (
        (place / bins - 0.5) * (total + _DARK) for place in (red_green, yellow_blue)
    )
    blue = (total - 2 * yellow_blue) / 3
    red = (total - blue + red_green) / 2
    return np.clip(np.column_stack([red, red - red_green, blue]) / _WHITE, 0, 1)
