"""A Pipeline step that cuts samples into tiles."""

from collections.abc import Sequence
from math import prod
from typing import Any, Self

import numpy as np
from scipy import sparse

from .._core.aliases import Shape
from .._core.limits import require_memory
from .._core.validation import check_shape
from .._data.inputs import Storage
from .base import Reshaping, rearranged, transposed_back

# This number was chosen on COIL-100's odd-numbered objects and on half of the digits.
_N_TILES = 256
# An axis of at most this length holds colours, and not pixels.
MOST_CHANNELS = 4


class TileAxes(Reshaping, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Cut the leading feature axes into tiles: (n_samples, n_tiles, tile entries).

    Put it before ``OrthogonalCP(orthogonal_modes="auto")``. Each component is then a
    coarse image times one tile pattern, and the rank may reach the number of tiles.
    Tiles, and the entries within one, are in C order. Only `inverse_transform` needs a
    fit.

    Parameters
    ----------
    tile_shape : sequence of int, optional
        The length of a tile along axes 1, 2 and so on. An axis that it does not divide
        is padded with zeros at its end. Later axes, such as colour, go with the tile.
        By default an image is cut into at most 16 tiles a side, of at least two pixels,
        and each colour channel gets tiles of its own. An axis of up to 4 entries counts
        as colour. Samples with one long axis, or three, get about 256 tiles too. These
        tiles are padded by repeating the edge, since a model would fit zeros as data.

    Attributes
    ----------
    tile_shape_ : tuple of int
        The `tile_shape` that was given or chosen.

    Examples
    --------
    >>> step = TileAxes()
    >>> step.fit_transform(np.zeros((10, 128, 128, 3))).shape, step.tile_shape_
    ((10, 768, 64), (8, 8, 1))
    >>> TileAxes((4, 4)).fit_transform(np.zeros((10, 32, 30, 3))).shape
    (10, 64, 48)
    """

    # This is False in a step from before format 6, until it is refitted.
    _repeats_edge = True

    def __init__(self, tile_shape: Sequence[int] | None = None) -> None:
        self.tile_shape = tile_shape

    def fit(self, X: Any, y: Any = None) -> Self:
        """Note the shape of the samples, and choose the tiles.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...)
        y : array-like of shape (n_samples,), optional
            Not used, but it gets a warning if its labels are not aligned with X's.

        Returns
        -------
        self
        """
        super().fit(X, y)
        assert self._sample_shape
        self.tile_shape_ = self._given() or _default_tile(self._sample_shape)
        self.__dict__.pop("_repeats_edge", None)
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Formats before 5 lack `tile_shape_`.
        if "_sample_shape" in state and state["tile_shape"] is not None:
            state = {"tile_shape_": tuple(state["tile_shape"])} | state
        if "_sample_shape" in state and state.get("_format_version", 0) < 6:
            state = state | {"_repeats_edge": False}
        super().__setstate__(state)

    def _given(self) -> Shape | None:
        given = self.tile_shape
        return None if given is None else check_shape(given, "tile_shape", 1)

    def _new_shape(self, sample_shape: Shape) -> Shape:
        counts, tile = self._grid(sample_shape)
        return prod(counts), prod(tile)

    def _forward(self, array: Any, storage: Storage) -> Any:
        n_samples = array.shape[0]
        counts, tile = self._grid(array.shape[1:])
        edge = self._repeats_edge and self.tile_shape is None
        padded = _padded(array, storage, (n_samples, *_covered(counts, tile)), edge)
        order = _tiles_first(len(tile))
        split = padded.reshape((n_samples, *_interleaved(counts, tile)))
        return rearranged(split, order, (n_samples, prod(counts), prod(tile)))

    def _backward(self, array: Any, storage: Storage, sample_shape: Shape) -> Any:
        n_samples = array.shape[0]
        counts, tile = self._grid(sample_shape)
        split = array.reshape((n_samples, *counts, *tile))
        split = transposed_back(split, _tiles_first(len(tile)))
        padded = split.reshape((n_samples, *_covered(counts, tile)))
        return _cropped(padded, storage, (n_samples, *sample_shape))

    def _grid(self, sample_shape: Shape) -> tuple[Shape, Shape]:
        """Return the number of tiles and a tile's length, along every feature axis."""
        # A saved step keeps its tiles, even if a later release would choose others.
        seen = self.tile_shape_ if sample_shape == self._sample_shape else None
        given = self._given() or seen or _default_tile(sample_shape)
        if len(given) > len(sample_shape):
            raise ValueError(
                f"tile_shape={given} has {len(given)} axes, but the samples have shape "
                f"{sample_shape}. Shorten it, or reshape flat rows into images first."
            )
        tile = (*given, *sample_shape[len(given) :])
        pairs = zip(sample_shape, tile, strict=True)
        return tuple(-(-length // side) for length, side in pairs), tile


def _default_tile(sample_shape: Shape) -> Shape:
    """Cut the long axes into about `_N_TILES` tiles, for each channel."""
    long = [axis for axis, n in enumerate(sample_shape) if n > MOST_CHANNELS]
    cut = long if len(long) > 1 else range(len(sample_shape))[:2]
    a_side = round(_N_TILES ** (1 / len(cut)))
    tile = [
        -(-n // a_side) if axis in cut else 1 for axis, n in enumerate(sample_shape)
    ]
    if prod(tile) == 1:
        # One pixel a tile would be PCA.
        tile[cut[-1]] = 2
    return tuple(tile)


def _covered(counts: Shape, tile: Shape) -> Shape:
    return tuple(count * side for count, side in zip(counts, tile, strict=True))


def _interleaved(counts: Shape, tile: Shape) -> Shape:
    return tuple(n for pair in zip(counts, tile, strict=True) for n in pair)


def _tiles_first(n_axes: int) -> tuple[int, ...]:
    """Order the interleaved axes: the samples, which tile, then where in it."""
    return 0, *range(1, 2 * n_axes + 1, 2), *range(2, 2 * n_axes + 1, 2)


def _padded(array: Any, storage: Storage, shape: Shape, edge: bool) -> Any:
    """Lengthen the axes to `shape`, with copies of their last slices or with zeros."""
    lengths = [*enumerate(array.shape)] if edge else []
    if storage == "sparse":
        values = array.data
        places = np.array(array.coords, np.int64)
        for axis, length in lengths:
            copies = np.where(places[axis] == length - 1, 1 + shape[axis] - length, 1)
            values = np.repeat(values, copies)
            places = np.repeat(places, copies, axis=1)
            firsts = np.repeat(np.cumsum(copies) - copies, copies)
            places[axis] += np.arange(len(values)) - firsts
        return sparse.coo_array((values, tuple(places)), shape=shape)
    if storage == "dask":
        # A chunk that ends inside a tile cannot be reshaped.
        array = array.rechunk(dict.fromkeys(range(1, array.ndim), -1))
        return array.map_blocks(
            lambda block: _padded(block, "dense", (len(block), *shape[1:]), edge),
            chunks=(array.chunks[0], *shape[1:]),
            meta=np.empty((0,) * array.ndim, array.dtype),
        )
    if array.shape == shape:
        return array
    require_memory(
        2 * prod(shape) * array.dtype.itemsize,
        f"Padding X to shape {shape}",
        "Choose a smaller tile_shape.",
    )
    padded = (np.ma if np.ma.isMaskedArray(array) else np).zeros(shape, array.dtype)
    padded[tuple(map(slice, array.shape))] = array
    for axis, length in lengths:
        before = (slice(None),) * axis
        padded[*before, length:] = padded[*before, length - 1 : length]
    return padded


def _cropped(array: Any, storage: Storage, shape: Shape) -> Any:
    if storage != "sparse":
        return array[tuple(map(slice, shape))]
    coords = np.array(array.coords)
    inside = (shape > coords.T).all(axis=1)
    return sparse.coo_array((array.data[inside], tuple(coords[:, inside])), shape=shape)
