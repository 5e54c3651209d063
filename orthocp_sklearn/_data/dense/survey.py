"""The first look at dense data: its range, mean, norm and gaps."""

from dataclasses import dataclass
from functools import partial
from math import inf, prod, sqrt
from typing import Any

import numpy as np

from ..._algebra.contractions import squared_norm
from ..._algebra.types import Array
from ..gaps import require_observed
from ..precision import safe_scale, working_dtype
from .blocks import Blocks
from .reader import Reader, without_gaps


@dataclass(frozen=True)
class Survey:
    """How to read the data, and what reading it gives."""

    reader: Reader
    squared_norm: float
    complete: bool = True
    small_mean: bool = True


def survey(blocks: Blocks, center: bool) -> Survey:
    """Look the data over. Well-behaved floats in memory cost one inner product."""
    dtype = working_dtype(blocks.dtype)
    if blocks.contiguous is not None and not center:
        with np.errstate(over="ignore", invalid="ignore"):
            total = squared_norm(blocks.contiguous)
        typical = sqrt(total / prod(blocks.shape))
        if 0 < total < inf and safe_scale(typical, dtype) == 1:
            return Survey(Reader(dtype), total)

    peak, complete, sums, counts = blocks.total(
        partial(_scan, Reader(dtype), center), combine=_merge
    )
    scale = safe_scale(peak, dtype)
    mean = (sums / np.maximum(counts, 1)).ravel() if center else None
    if mean is not None and not np.isfinite(mean).all():
        raise ValueError(
            "The data is so large that its sum overflows. Divide it by a constant."
        )
    reader = Reader(dtype, mean, scale)
    total = float(blocks.total(partial(_squared_norm, reader, complete)))
    offset = 0.0 if mean is None else blocks.shape[0] * squared_norm(mean / scale)
    return Survey(reader, total, complete, small_mean=offset <= 100 * total)


_Scan = tuple[float, bool, Array | float, Array | int]


def _scan(reader: Reader, center: bool, raw: Array) -> _Scan:
    """Return the peak, whether complete, and each feature's sum and count."""
    block = reader(raw)
    highest = block.max()
    complete = not np.isnan(highest)
    counts: Array | int = len(block)
    if not complete:
        if center:
            counts = len(block) - np.isnan(block).sum(axis=0)
        block = without_gaps(block)
        highest = block.max()
    with np.errstate(over="ignore", invalid="ignore"):
        sums = block.sum(axis=0, dtype=np.float64) if center else 0.0
    return float(max(highest, -block.min())), complete, sums, counts


def _merge(a: _Scan, b: _Scan) -> _Scan:
    with np.errstate(over="ignore", invalid="ignore"):
        return max(a[0], b[0]), a[1] and b[1], a[2] + b[2], a[3] + b[3]


def _squared_norm(reader: Reader, complete: bool, raw: Array) -> float:
    return squared_norm(reader(raw) if complete else without_gaps(reader(raw)))


def unobserved_slices(blocks: Blocks, reader: Reader) -> dict[int, Array]:
    """Find the slices, along each axis, in which every entry is missing."""

    def seen(raw: Array) -> list[Any]:
        observed = ~np.isnan(reader(raw))
        return [observed.reshape(len(raw), -1).any(axis=1), observed.any(axis=0)]

    def merge(a: list[Array], b: list[Array]) -> list[Array]:
        return [np.concatenate([a[0], b[0]]), a[1] | b[1]]

    samples, features = blocks.total(seen, combine=merge)
    require_observed(samples.any())
    axes = set(range(features.ndim))
    masks = [samples] + [features.any(axis=tuple(axes - {a})) for a in sorted(axes)]
    return {mode: ~mask for mode, mask in enumerate(masks) if not mask.all()}
