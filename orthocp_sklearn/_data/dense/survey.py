"""The first look at dense data: its range, mean, norm and gaps."""

from dataclasses import dataclass, replace
from functools import partial
from math import inf, prod, sqrt
from typing import Any

import numpy as np

from ..._algebra.contractions import squared_norm
from ..._algebra.types import Array
from ..._checks.weights import Weights, or_ones
from ..memory import CACHE_ENTRIES
from ..precision import SMALL_MEAN, require_finite_sums, safe_scale, working_dtype
from .blocks import Passes
from .changed import weighed, without_absent
from .reader import Reader, without_gaps


@dataclass(frozen=True)
class Survey:
    """How to read complete data, and what reading it gives."""

    reader: Reader
    squared_norm: float
    small_mean: bool = True
    weights: Weights | None = None


@dataclass(frozen=True)
class Scan:
    """What a careful pass finds out about any data."""

    peak: float
    sums: Array  # of each feature's observed entries
    counts: Array | float  # of the same; both by weight
    incomplete: Array  # a flag per sample

    def mean(self) -> Array:
        """Return the flat mean of complete data."""
        return np.ravel(require_finite_sums(self.sums) / self.counts)


def survey(
    blocks: Passes, reader: Reader, center: bool, weights: Weights | None
) -> Survey | None:
    """Find the mean and the norm, mostly in one pass. `reader` has no mean yet.

    Return None if there are weights, gaps or infinities, or the scale is out of range.
    """
    if weights:
        return None
    n_samples = blocks.shape[0]
    total, sums = blocks.total(partial(_moments, reader, center), combine=_add)
    typical = sqrt(total / prod(blocks.shape))
    if not (0 < total < inf and safe_scale(typical, reader.dtype) == 1):
        return None
    if not center:
        return Survey(reader, total)
    mean = np.ravel(sums) / n_samples
    offset = n_samples * squared_norm(mean)
    if offset > SMALL_MEAN * (total - offset) or reader.dtype == np.float32:
        # Too few digits would be left of the difference.
        return survey_about(blocks, replace(reader, mean=mean * reader.scale))
    return Survey(replace(reader, mean=mean * reader.scale), total - offset)


def survey_about(
    blocks: Passes, reader: Reader, weights: Weights | None = None
) -> Survey:
    """Survey complete data whose mean and scale are settled."""
    small, mass = blocks.sized(CACHE_ENTRIES), float(blocks.shape[0])
    if weights:
        total = weighed(small, reader, weights).total(squared_norm)
        mass = weights.copies.sum()
    else:
        total = small.total(lambda raw: squared_norm(reader(raw)))
    offset = (
        0 if reader.mean is None else mass * squared_norm(reader.mean / reader.scale)
    )
    return Survey(reader, float(total), bool(offset <= SMALL_MEAN * total), weights)


def _moments(reader: Reader, center: bool, raw: Array) -> tuple[float, Array | float]:
    """Return the sum of squares, and each feature's sum."""
    block = reader(raw)
    with np.errstate(over="ignore", invalid="ignore"):
        return squared_norm(block), block.sum(0, np.float64) if center else 0.0


def _add(a: tuple[Any, ...], b: tuple[Any, ...]) -> tuple[Any, ...]:
    with np.errstate(over="ignore", invalid="ignore"):
        return tuple(x + y for x, y in zip(a, b, strict=True))


def scan(blocks: Passes, weights: Weights | None) -> Scan:
    """Look over data that may have weights, gaps or infinities, or need rescaling."""
    kernel = partial(_scan, Reader(working_dtype(blocks.dtype)))
    copies = or_ones(weights, blocks.shape[0]).copies
    return blocks.sized(CACHE_ENTRIES).total(kernel, copies, combine=_merge)


def _scan(reader: Reader, raw: Array, copies: Array) -> Scan:
    block = without_absent(reader(raw), copies)
    highest, counts = block.max(), copies.sum()
    incomplete: Any = np.zeros(len(block), bool)
    if np.isnan(highest):
        missing = np.isnan(block)
        counts = np.tensordot(copies, ~missing, 1)
        incomplete = missing.reshape(len(block), -1).any(axis=1)
        block = without_gaps(block)
        highest = block.max()
    with np.errstate(over="ignore", invalid="ignore"):
        sums = np.tensordot(copies, block, 1)
    return Scan(float(max(highest, -block.min())), sums, counts, incomplete)


def _merge(a: Scan, b: Scan) -> Scan:
    sums, counts = _add((a.sums, a.counts), (b.sums, b.counts))
    incomplete = np.concatenate([a.incomplete, b.incomplete])
    return Scan(max(a.peak, b.peak), sums, counts, incomplete)
