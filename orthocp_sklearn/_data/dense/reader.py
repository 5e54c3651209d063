"""From a raw block of samples to floats that BLAS can take."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._algebra import Array
from ..._algebra.product import memory_order
from ..._checks.limits import CACHE_ENTRIES

TILE_WIDTH = 256  # narrower tiles make poor matrix products


@dataclass(frozen=True)
class Reader:
    """Turns a raw block into (block - mean) / scale, with NaN for masked entries."""

    dtype: np.dtype[Any]
    mean: Array | None = None
    scale: float = 1.0

    def __call__(self, raw: Array) -> Array:
        """Return a compact block. It may be `raw` itself: do not write to it."""
        if isinstance(raw, np.ma.MaskedArray):
            raw = np.ma.filled(raw.astype(self.dtype), np.nan)
        # The order in memory is kept: BLAS transposes far faster than a copy does.
        if self.mean is None:
            compact = raw.transpose(memory_order(raw)).flags.c_contiguous
            block = np.array(raw, self.dtype, copy=None if compact else True)
        else:
            block = np.empty_like(raw, self.dtype, subok=False)
            np.subtract(raw, self.mean.reshape(raw.shape[1:]), out=block)
        return block if self.scale == 1 else block / self.scale

    def tiles(self, matrix: Array) -> Iterator[tuple[slice, Array]]:
        """Convert a matrix a few columns at a time, into one buffer that is reused."""
        n_rows, width = matrix.shape
        step = min(max(CACHE_ENTRIES // n_rows, TILE_WIDTH), width)
        buffer = np.empty(n_rows * step, self.dtype)
        for first in range(0, width, step):
            columns = slice(first, min(first + step, width))
            tile = buffer[: n_rows * (columns.stop - first)].reshape(n_rows, -1)
            tile[:] = matrix[:, columns]
            yield columns, tile


def without_gaps(
    block: Array, fill: Array | float = 0, out: Array | None = None
) -> Array:
    """Return a copy with `fill` for NaN. Unlike `where`, this does not branch."""
    out = np.fmin(block, fill, out=out)
    return np.fmax(block, out, out=out)
