"""The first look at dense data: its range, mean, norm and gaps."""

from dataclasses import dataclass
from functools import partial
from math import inf, prod, sqrt
from typing import Any

import numpy as np

from ..._algebra.contractions import squared_norm
from ..._algebra.types import Array
from ..gaps import require_observed
from ..memory import CACHE_ENTRIES
from ..precision import safe_scale, working_dtype
from .blocks import Blocks
from .reader import Reader, without_gaps

_SMALL_MEAN = 100  # the most that the mean may hold, over what is left without it


@dataclass(frozen=True)
class Survey:
    """How to read the data, and what reading it gives."""

    reader: Reader
    squared_norm: float
    complete: bool = True
    small_mean: bool = True


def survey(blocks: Blocks, center: bool, whole: Array | None) -> Survey:
    """Look the data over, in one pass if it is well-behaved.

    `whole` is the array behind the blocks, if BLAS can take it in place.
    """
    dtype, n_samples = working_dtype(blocks.dtype), blocks.shape[0]
    small = blocks.sized(CACHE_ENTRIES)
    moments = partial(_moments, Reader(dtype), center)
    total, sums = (
        small.total(moments, combine=_add) if whole is None else moments(whole)
    )
    typical = sqrt(total / prod(blocks.shape))
    if not (0 < total < inf and safe_scale(typical, dtype) == 1):
        return _closer_look(blocks, center)
    if not center:
        return Survey(Reader(dtype), total)
    reader = Reader(dtype, np.ravel(sums) / n_samples)
    offset = squared_norm(np.ravel(sums)) / n_samples
    total -= offset
    if offset > _SMALL_MEAN * total or dtype == np.float32:  # too few digits are left
        total = float(blocks.total(partial(_squared_norm, reader, True)))
    return Survey(reader, total, small_mean=offset <= _SMALL_MEAN * total)


def _moments(reader: Reader, center: bool, raw: Array) -> tuple[float, Array | float]:
    """Return the sum of squares, and each feature's sum."""
    block = reader(raw)
    with np.errstate(over="ignore", invalid="ignore"):
        return squared_norm(block), block.sum(0, np.float64) if center else 0.0


def _add(a: tuple[Any, ...], b: tuple[Any, ...]) -> tuple[Any, ...]:
    with np.errstate(over="ignore", invalid="ignore"):
        return tuple(x + y for x, y in zip(a, b, strict=True))


def _closer_look(blocks: Blocks, center: bool) -> Survey:
    """Survey data that has gaps or infinities, is zero, or needs rescaling."""
    dtype = working_dtype(blocks.dtype)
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
    return Survey(reader, total, complete, small_mean=offset <= _SMALL_MEAN * total)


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
