"""A Pipeline step that turns RGB images into histograms of their colours."""

from collections.abc import Sequence
from functools import lru_cache, partial
from math import asinh, prod
from typing import Any, Self

import numpy as np
from sklearn.utils import Tags

from .._core.aliases import Array, Shape
from .._core.limits import SINGLE, require_memory
from .._core.validation import check_integer, check_shape
from .._core.warnings import warn
from .._data import blocks_of
from .._data.blocks import Blocks
from .._data.inputs import Input, recognise
from .._data.outputs import as_indexed
from .._saved import FORMAT_VERSION
from .base import Step

# The levels of brightness are few, so that shading seldom moves a pixel to another.
_LEVELS = 4
_WHITE = 255
# This is added to red + green + blue before a chroma is divided by it, so that the
# noise in dark pixels stays grey.
_DARK = 38
# The bins are equal steps of asinh(chroma / _NEAR_GREY), so they are finer near grey.
# With equal steps of chroma itself, COIL-100 loses 0.02 of its accuracy.
_NEAR_GREY = 0.2
# Stronger chromas than 0.5 share the outer bins.
_OUTERMOST = asinh(0.5 / _NEAR_GREY)
# Values may lie so far beyond 0 and 1, which is about the most that resizing or
# smoothing adds.
_OVERSHOOT = 0.3
_WHITE_OF_12_BITS = 4095
# The temporary arrays of a block of this size stay in the cache.
_BLOCK_VALUES = 2**17


class ColorHistograms(Step, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Count the colours in each cell of an RGB image: (n_samples, cells, colours).

    An object's pixels change as it turns, and its colours hardly do. Put this before
    ``OrthogonalCP(orthogonal_modes="auto")`` to group objects in any pose. Each
    component is then a palette times a place. It ignores shape, so use `TileAxes` where
    a class is one shape in many colours. It needs no fit.

    A step that was saved before format 7 keeps its equal bins, which had grey on an
    edge, until it is cloned or fitted again.

    A colour is one of 4 levels of brightness by `bins` x `bins` chromas. Those are red
    less green, and yellow less blue, each divided by the brightness. Grey is in the
    middle of a bin, and the bins are finer near it. An entry is the square root of the
    fraction of the image's pixels that have that colour in that cell, so that a large
    background counts for little.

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

    # This is True in a step from before format 7, until it is refitted.
    _equal_bins = False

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
        self.__dict__.pop("_equal_bins", None)
        return self

    def transform(self, X: Any) -> Any:
        """Return the histograms. Files are read block by block.

        Parameters
        ----------
        X : array-like of shape (n_samples, height, width, 3)
            In uint8, in uint16 with 65535 for white, or in floats from 0 to 1. All are
            rounded to 8 bits, and floats that overshoot a little are clipped. Pixels
            with NaN or a mask are left out, and an image that has no others gives NaN.

        Returns
        -------
        float32 array of shape (n_samples, cells, 4 * bins**2)
            The cells are in C order. It is a lazy Dask array if X is one.
        """
        self._check_images(X := self._like_training(X))
        grid, bins = self._checked()
        n_images = X.array.shape[0]
        shape = prod(grid), _LEVELS * bins**2
        require_memory(
            (32 + 4 * n_images * (X.storage != "dask")) * prod(shape),
            f"Making {n_images:,} histograms of shape {shape}",
            "Use fewer bins or cells, or pass a Dask array.",
        )
        # Small images have more counts than pixels.
        per_block = _BLOCK_VALUES // max(prod(shape), size := prod(X.array.shape[1:]))
        blocks = blocks_of(X).on_threads(per_block * size)
        dtype = X.array.dtype
        if dtype.kind == "u" and dtype.itemsize == 2 and X.storage != "dask":
            _warn_if_dark(blocks)
        cells = _cells(X.array.shape[1:3], grid)
        kernel = partial(_histograms, cells, shape, bins, self._equal_bins)
        return as_indexed(self, blocks.map(kernel, shape, SINGLE), X)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Name the cells.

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

    def __getstate__(self) -> dict[str, Any]:
        # The step needs no fit, so even without one its format decides its bins.
        return {"_format_version": FORMAT_VERSION} | super().__getstate__()

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state.get("_format_version", 0) < 7:
            state = state | {"_equal_bins": True}
        super().__setstate__(state)

    def _refitted(self, X: Any, **options: Any) -> Self:
        step = super()._refitted(X, **options)
        step._equal_bins = self._equal_bins
        return step

    def _checked(self) -> tuple[Shape, int]:
        if len(grid := check_shape(self.grid, "grid", 2)) > 2:
            raise ValueError(f"grid must be (down, across); got {self.grid!r}.")
        return grid, check_integer(self.bins, "bins", 1)

    def _check_images(self, X: Input) -> None:
        shape = X.array.shape
        dtype = X.array.dtype
        grid = self._checked()[0]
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


def _histograms(
    cells: Array, shape: Shape, bins: int, equal_bins: bool, raw: Array
) -> Array:
    values, observed = _in_8_bits(raw)
    red, green, blue = (values[..., channel].astype(np.int32) for channel in range(3))
    total = red + green + blue
    index = cells * _LEVELS + total * _LEVELS // (3 * (_WHITE + 1))
    index = index + (np.arange(len(raw)) * shape[0] * _LEVELS)[:, None, None]
    table = _bin_table(bins, equal_bins)
    zero_chroma = total * table.shape[1] + 2 * _WHITE
    for twice_chroma in 2 * (red - green), red + green - 2 * blue:
        index *= bins
        index += table.take(zero_chroma + twice_chroma)
    index = index.ravel() if observed is None else index[observed]
    counts = np.bincount(index, minlength=len(raw) * prod(shape)).reshape(-1, *shape)
    # An image may have no pixels to count.
    with np.errstate(invalid="ignore"):
        return np.sqrt(counts / counts.sum(axis=(1, 2), keepdims=True)).astype(SINGLE)


@lru_cache(maxsize=4)
def _bin_table(bins: int, equal_bins: bool) -> Array:
    """Return the bin for each sum of the channels, and each doubled difference."""
    totals = np.arange(3 * _WHITE + 1, dtype=np.int32)[:, None] + _DARK
    twice_chromas = np.arange(-2 * _WHITE, 2 * _WHITE + 1, dtype=np.int32)
    table = np.empty((len(totals), len(twice_chromas)), np.min_scalar_type(bins))
    for row, total in zip(table, totals, strict=True):
        if equal_bins:
            places = (total + twice_chromas) * bins // (2 * total)
        else:
            steps = np.arcsinh(twice_chromas / (2 * total * _NEAR_GREY)) / _OUTERMOST
            places = np.floor(steps * bins / 2 + 0.5) + bins // 2
        row[:] = np.clip(places, 0, bins - 1)
    return table


def _warn_if_dark(blocks: Blocks) -> None:
    peak = blocks.total(lambda raw: int(np.ma.filled(raw, 0).max()), combine=max)
    if 0 < peak <= _WHITE_OF_12_BITS:
        white = max(2 ** (peak.bit_length() + peak.bit_length() % 2) - 1, _WHITE)
        warn(
            f"X is uint16, where ColorHistograms takes 65535 for white, but its "
            f"largest value is {peak}. Nearly all its colours then fall in a few bins. "
            f"If white is {white}, pass X / {white}."
        )


def _in_8_bits(raw: Array) -> tuple[Array, Array | None]:
    """Return values from 0 to 255, and which pixels are observed unless all are."""
    values = np.ma.getdata(raw)
    missing = np.ma.getmask(raw)
    if values.dtype.kind == "f":
        missing = missing | np.isnan(values)
        values = np.rint(np.where(missing, 0, values).astype(np.float64) * _WHITE)
        low, high = values.min() / _WHITE, values.max() / _WHITE
        if low < -_OVERSHOOT or high > 1 + _OVERSHOOT:
            extreme = high if high > 1 + _OVERSHOOT else low
            raise ValueError(
                f"ColorHistograms needs floats from 0 to 1, but X has {extreme:.4g}. "
                "If white is 255, pass X / 255. Otherwise undo any standardising, or "
                "pass X.clip(0, 1)."
            )
        values = values.clip(0, _WHITE)
    elif values.dtype.itemsize == 2:
        # 65535 is 257 times 255.
        values = (values.astype(np.int32) + 128) // 257
    return values, ~np.any(missing, axis=3) if np.any(missing) else None


def palette(step: ColorHistograms) -> Array:
    """Return the colour in the middle of each of a step's bins, as RGB from 0 to 1."""
    bins = step.bins
    if step._equal_bins:
        chromas = (np.arange(bins) + 0.5) / bins - 0.5
    else:
        steps = (np.arange(bins) - bins // 2) * 2 / bins
        chromas = _NEAR_GREY * np.sinh(steps * _OUTERMOST)
    level, *places = np.indices((_LEVELS, bins, bins)).reshape(3, -1)
    total = (level + 0.5) / _LEVELS * 3 * _WHITE
    red_green, yellow_blue = chromas[places] * (total + _DARK)
    blue = (total - 2 * yellow_blue) / 3
    red = (total - blue + red_green) / 2
    return np.clip(np.column_stack([red, red - red_green, blue]) / _WHITE, 0, 1)
