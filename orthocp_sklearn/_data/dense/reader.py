"""From a raw block of samples to floats that BLAS can take."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._algebra.types import Array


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
            block = np.array(raw, self.dtype, copy=None if raw.flags.forc else True)
        else:
            block = np.empty_like(raw, self.dtype, subok=False)
            np.subtract(raw, self.mean.reshape(raw.shape[1:]), out=block)
        return block if self.scale == 1 else block / self.scale


def without_gaps(block: Array) -> Array:
    """Return a copy with zeros for NaN. Unlike `where`, this does not branch."""
    result = np.fmax(block, 0)
    result += np.fmin(block, 0)
    return result
