"""A contact sheet of clustered images."""

from math import ceil, sqrt
from typing import Any

import numpy as np
from scipy import sparse

from .._core.aliases import Array
from .._core.text import counted
from .._data.arrays import with_numpy_mask
from .._data.inputs import Input, recognise
from .._data.per_sample import by_sample
from ._canvas import grid_of_axes, is_image_shape, shortened

MOST_CLUSTERS = 500
# More pixels than this would not show.
_LONGEST_SIDE = 256
_LONGEST_LABEL = 18
# An image fills this fraction of its cell.
_FILLED = 0.92
_INCHES_A_LETTER = 0.095


def plot_clusters(images: Any, labels: Any, *, ax: Any = None) -> Any:
    """Draw a row of images for each cluster, with its label and its size.

    A cluster too large for its row shows evenly spaced members, not its best ones.
    Many clusters are set in several columns. Only the images shown are read.

    Parameters
    ----------
    images : array of shape (n_samples, height, width) or (n_samples, height, width, 3)
        Colour in uint8 is drawn as it is. Anything else shares one scale, from the
        least value shown to the greatest.
    labels : array of shape (n_samples,)
        Numbers or strings, of at most 500 distinct values. The rows are in their order.
    ax : matplotlib Axes, optional

    Returns
    -------
    Axes
    """
    images = recognise(images, "images")
    array = images.array
    labels = by_sample(recognise(labels, "labels"), images)
    clusters = _members(array.shape, np.asarray(labels))
    n_columns = ceil(sqrt(len(clusters) / 12) - 0.2)
    n_rows = ceil(len(clusters) / n_columns)
    per_row = min(12 if n_columns == 1 else 8, max(map(len, clusters.values())))
    shown = [_spaced(rows, per_row) for rows in clusters.values()]
    thumbnails = _scaled(_read(images, np.concatenate(shown)))
    by_cluster = np.split(thumbnails, np.cumsum([len(rows) for rows in shown]))
    # The space between two images, in pixels.
    space = ceil(thumbnails.shape[2] * (1 - _FILLED))

    names = shortened(list(clusters), _LONGEST_LABEL)
    captions = [
        f"{name}\n{counted(len(rows), 'image')}"
        for name, rows in zip(names, clusters.values(), strict=True)
    ]
    letters = max(len(line) for caption in captions for line in caption.split("\n"))
    # The width of a cell, which is the unit.
    inches = 0.7 if n_columns == 1 else 0.5
    margin = 0.2 + letters * _INCHES_A_LETTER / inches
    # Very wide or very tall images are squeezed, to keep the sheet readable.
    height = float(np.clip(array.shape[1] / array.shape[2], 0.75, 1.5))
    width = margin + per_row
    size = n_columns * width * inches + 0.1, n_rows * height * inches + 0.1
    (ax,) = grid_of_axes(ax, 1, 1, size)
    for number, caption in enumerate(captions):
        column, row = divmod(number, n_rows)
        left, top = column * width + margin, row * height
        middle = top + _FILLED * height / 2
        style = {"ha": "right", "va": "center", "parse_math": False, "usetex": False}
        ax.text(left - 0.12, middle, caption, **style)
        # One `imshow` for each image would take several times as long.
        strip = _side_by_side(by_cluster[number], space)
        right = left + strip.shape[1] / (thumbnails.shape[2] + space)
        extent = left, right, top + _FILLED * height, top
        ax.imshow(strip, cmap="gray", vmin=0, vmax=1, extent=extent)
    ax.set(xlim=(0, n_columns * width), ylim=(n_rows * height, 0))
    ax.set_axis_off()
    return ax


def _members(shape: tuple[int, ...], labels: Array) -> dict[Any, Array]:
    """Check the arguments, and return the rows of each cluster."""
    if not is_image_shape(shape[1:]):
        raise ValueError(
            "images must have shape (n_samples, height, width), with a last axis of 3 "
            f"for colour; got {shape}. Pass them as they were before any tiling."
        )
    if labels.shape != shape[:1]:
        raise ValueError(
            f"labels must have shape {shape[:1]}, one for each image; got "
            f"{labels.shape}."
        )
    names, numbers = np.unique(labels, return_inverse=True)
    if len(names) > MOST_CLUSTERS:
        raise ValueError(
            f"{len(names):,} clusters do not fit on one sheet. Select the images and "
            f"labels of at most {MOST_CLUSTERS}."
        )
    return {name: np.flatnonzero(numbers == i) for i, name in enumerate(names)}


def _spaced(rows: Array, count: int) -> Array:
    """Take the middle row of each of `count` equal parts."""
    parts = np.array_split(rows, min(count, len(rows)))
    return np.array([part[len(part) // 2] for part in parts])


def _read(images: Input, rows: Array) -> Array:
    array = images.array
    step = ceil(max(array.shape[1:3]) / _LONGEST_SIDE)
    shape = array.shape[1:]
    if images.storage == "dask":
        return array[rows][:, ::step, ::step].compute()
    if images.storage == "sparse":
        flat = sparse.csr_array(array.reshape((array.shape[0], -1)))
        samples = (flat[[row]].toarray().reshape(shape) for row in rows)
    else:
        samples = (with_numpy_mask(array[row : row + 1])[0] for row in rows)
    return np.ma.stack([sample[::step, ::step].copy() for sample in samples])


def _scaled(thumbnails: Array) -> Array:
    """Return values from 0 to 1, with the missing values masked."""
    values = np.ma.masked_invalid(thumbnails.astype(np.float64))
    if thumbnails.shape[3:] == (3,) and thumbnails.dtype == np.uint8:
        values /= 255
    elif values.count():
        values = (values - values.min()) / (np.ma.ptp(values) or 1)
    return values


def _side_by_side(thumbnails: Any, space: int) -> Array:
    """Join masked images. What is blank is NaN in grey, and 1 in colour."""
    blank = 1 if thumbnails.shape[3:] == (3,) else np.nan
    between = np.full_like(thumbnails[0].data[:, :space], blank)
    parts = [
        part for thumbnail in thumbnails.filled(blank) for part in (between, thumbnail)
    ]
    return np.hstack(parts[1:])
