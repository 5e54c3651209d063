"""The first pass over dense samples: their means, missing values and Gram matrix."""

from dataclasses import replace
from functools import partial
from math import inf, prod, sqrt
from typing import Any

import numpy as np

from .._core.aliases import Array
from .._core.limits import (
    BLOCK_ENTRIES,
    CACHE_ENTRIES,
    DOUBLE,
    SINGLE,
    cancels,
    safe_scale,
    working_dtype,
)
from .._core.linalg import Matricised, mode_gram, safe_divide, squared_norm
from .blocks import Blocks, as_floats, weighted, without_missing, without_unweighted
from .protocol import Summary

# A block has at least so many samples, if they fit.
_FEWEST_SAMPLES = 16


def summarize(
    blocks: Blocks,
    copies: Array,
    center: bool,
    gram_mode: int | None,
    dtype: np.dtype[Any],
) -> Summary:
    """Make one pass, or more if the data is out of range or has a large mean."""
    # Adding up the blocks' sums costs a sample's worth each, so large ones go in bulk.
    bulk = min(_FEWEST_SAMPLES * prod(blocks.shape[1:]), BLOCK_ENTRIES)
    blocks = blocks.on_threads(max(CACHE_ENTRIES, bulk))
    of = partial(_summary, copies, center, gram_mode, working_dtype(blocks.dtype))
    summary = of(blocks, dtype)
    # The samples less a large mean give its rounding error. That error can itself dwarf
    # the data, if one feature is a huge constant, and then it takes a second round.
    for _ in range(2 if summary.large_mean else 0):
        closer = of(blocks.as_floats(DOUBLE, summary.means), DOUBLE)
        assert summary.means is not None and closer.means is not None
        summary = replace(closer, means=summary.means + closer.means, large_mean=True)
        if not closer.large_mean:
            break
    return summary


def _summary(
    copies: Array,
    center: bool,
    mode: int | None,
    working: np.dtype[Any],
    blocks: Blocks,
    dtype: np.dtype[Any],
) -> Summary:
    """Add up in `dtype`. The scale keeps squares within the range of `working`."""
    scale = 1.0

    def add_up(*settings: Any) -> tuple[Any, ...]:
        return blocks.total(partial(_sums, *settings), copies, combine=_add)

    total, sums, counts, n_missing, gram = add_up(scale, mode, dtype)
    typical = sqrt(total / prod(blocks.shape))
    if not (0 < typical < inf and safe_scale(typical, working) == 1):
        counted = blocks.as_floats(DOUBLE).changed(without_unweighted, copies)
        scale = safe_scale(counted.total(_peak, combine=max), working)
        total, sums, counts, n_missing, gram = add_up(scale, None, DOUBLE)
    means = safe_divide(sums, counts)
    removed = float(means @ sums) if center else 0.0
    if not (np.isfinite(gram).all() and safe_scale(typical, SINGLE) == 1):
        gram = None
    elif center and mode:
        mean_sample = means.reshape(1, *blocks.shape[1:])
        gram = gram - copies.sum() * mode_gram(mean_sample, mode)
    return Summary(
        scale,
        max(total - removed, 0.0),
        means * scale,
        counts,
        np.concatenate(n_missing),
        gram,
        large_mean=cancels(removed, total - removed),
    )


@np.errstate(over="ignore", invalid="ignore")
def _sums(
    scale: float, mode: int | None, dtype: np.dtype[Any], raw: Array, copies: Array
) -> tuple[Any, ...]:
    """The counts of missing values come in a list, so that adding them up joins them.

    The Gram matrix is NaN if there are missing values, or if there is no `mode`.
    """

    def counted(block: Array) -> Array:
        return block if np.all(copies == 1) else weighted(block, copies)

    block = without_unweighted(as_floats(raw, dtype, None, scale), copies)
    counts = copies.sum()
    n_missing = np.zeros(len(block), int)
    gram: Array | float = np.nan
    total = squared_norm(counted(block))
    if np.isnan(total):
        missing = np.isnan(block).reshape(len(block), -1)
        counts = copies @ ~missing
        n_missing = np.count_nonzero(missing, axis=1)
        block = without_missing(block.astype(DOUBLE, copy=False))
        total = squared_norm(counted(block))
    elif mode:
        gram = mode_gram(counted(as_floats(block, SINGLE)), mode)
    sums = Matricised.of(block, 1).combine_rows(copies[None]).ravel()
    return total, sums.astype(DOUBLE, copy=False), counts, [n_missing], gram


@np.errstate(over="ignore", invalid="ignore")
def _add(a: tuple[Any, ...], b: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(x + y for x, y in zip(a, b, strict=True))


def _peak(block: Array) -> float:
    return float(np.fmax.reduce(np.abs(block), axis=None, initial=0))
