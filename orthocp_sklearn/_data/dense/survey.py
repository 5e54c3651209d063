"""The first look at dense data: its range, mean, norm and gaps."""

from dataclasses import dataclass, replace
from functools import partial
from math import inf, prod, sqrt
from typing import Any

import numpy as np

from ..._algebra.contractions import squared_norm
from ..._algebra.types import Array
from ..memory import CACHE_ENTRIES
from ..precision import safe_scale, working_dtype
from .blocks import Passes
from .reader import Reader, without_gaps

_SMALL_MEAN = 100  # the most that the mean may hold, over what is left without it


@dataclass(frozen=True)
class Survey:
    """How to read complete data, and what reading it gives."""

    reader: Reader
    squared_norm: float
    small_mean: bool = True


@dataclass(frozen=True)
class Scan:
    """What a careful pass finds out about any data."""

    peak: float
    sums: Array  # of each feature's observed entries
    counts: Array | int  # of the same
    incomplete: Array  # a flag per sample


def survey(blocks: Passes, reader: Reader, center: bool) -> Survey | None:
    """Find the mean and the norm, mostly in one pass. `reader` has no mean yet.

    Return None if there are gaps or infinities, or if the scale is out of range.
    """
    n_samples = blocks.shape[0]
    total, sums = blocks.total(partial(_moments, reader, center), combine=_add)
    typical = sqrt(total / prod(blocks.shape))
    if not (0 < total < inf and safe_scale(typical, reader.dtype) == 1):
        return None
    if not center:
        return Survey(reader, total)
    mean = np.ravel(sums) / n_samples
    offset = n_samples * squared_norm(mean)
    if offset > _SMALL_MEAN * (total - offset) or reader.dtype == np.float32:
        # Too few digits would be left of the difference.
        return survey_about(blocks, replace(reader, mean=mean * reader.scale))
    return Survey(replace(reader, mean=mean * reader.scale), total - offset)


def survey_about(blocks: Passes, reader: Reader) -> Survey:
    """Survey complete data whose mean and scale are settled."""
    total = blocks.sized(CACHE_ENTRIES).total(lambda raw: squared_norm(reader(raw)))
    offset = 0.0
    if reader.mean is not None:
        offset = blocks.shape[0] * squared_norm(reader.mean / reader.scale)
    return Survey(reader, float(total), small_mean=bool(offset <= _SMALL_MEAN * total))


def _moments(reader: Reader, center: bool, raw: Array) -> tuple[float, Array | float]:
    """Return the sum of squares, and each feature's sum."""
    block = reader(raw)
    with np.errstate(over="ignore", invalid="ignore"):
        return squared_norm(block), block.sum(0, np.float64) if center else 0.0


def _add(a: tuple[Any, ...], b: tuple[Any, ...]) -> tuple[Any, ...]:
    with np.errstate(over="ignore", invalid="ignore"):
        return tuple(x + y for x, y in zip(a, b, strict=True))


def scan(blocks: Passes) -> Scan:
    """Look over data that may have gaps or infinities, or need rescaling."""
    reader = Reader(working_dtype(blocks.dtype))
    return blocks.sized(CACHE_ENTRIES).total(partial(_scan, reader), combine=_merge)


def _scan(reader: Reader, raw: Array) -> Scan:
    block = reader(raw)
    highest = block.max()
    incomplete: Any = np.zeros(len(block), bool)
    counts: Array | int = len(block)
    if np.isnan(highest):
        missing = np.isnan(block)
        counts = len(block) - missing.sum(axis=0)
        incomplete = missing.reshape(len(block), -1).any(axis=1)
        block = without_gaps(block)
        highest = block.max()
    with np.errstate(over="ignore", invalid="ignore"):
        sums = block.sum(axis=0, dtype=np.float64)
    return Scan(float(max(highest, -block.min())), sums, counts, incomplete)


def _merge(a: Scan, b: Scan) -> Scan:
    sums, counts = _add((a.sums, a.counts), (b.sums, b.counts))
    incomplete = np.concatenate([a.incomplete, b.incomplete])
    return Scan(max(a.peak, b.peak), sums, counts, incomplete)
