"""The first pass over dense samples: their sums, their gaps and a Gram matrix."""

from functools import partial
from math import inf, prod, sqrt
from typing import Any

import numpy as np

from .._limits import (
    BLOCK_ENTRIES,
    CACHE_ENTRIES,
    DOUBLE,
    SINGLE,
    cancels,
    safe_scale,
    working_dtype,
)
from .._linalg import Array, Matricised, mode_gram, squared_norm
from .blocks import Blocks, as_floats, weighted, without_gaps, without_unweighted
from .protocol import Summary

_FEWEST_SAMPLES = 16  # in a block, if they fit


def summarize(
    blocks: Blocks, copies: Array, center: bool, gram_mode: int | None
) -> Summary:
    """Make one pass, or three if the squares of the data are out of range."""
    # Adding up the blocks' sums costs a sample's worth each, so large ones go in bulk.
    bulk = min(_FEWEST_SAMPLES * prod(blocks.shape[1:]), BLOCK_ENTRIES)
    blocks = blocks.on_threads(max(CACHE_ENTRIES, bulk))
    dtype, scale = working_dtype(blocks.dtype), 1.0

    def add_up(scale: float, mode: int | None) -> tuple[Any, ...]:
        return blocks.total(partial(_sums, scale, mode), copies, combine=_add)

    total, sums, counts, n_gaps, gram = add_up(scale, gram_mode)
    typical = sqrt(total / prod(blocks.shape))
    if not (0 < typical < inf and safe_scale(typical, dtype) == 1):
        counted = blocks.as_floats(DOUBLE).changed(without_unweighted, copies)
        scale = safe_scale(counted.total(_peak, combine=max), dtype)
        total, sums, counts, n_gaps, gram = add_up(scale, None)
    if not (np.isfinite(gram).all() and safe_scale(typical, SINGLE) == 1):
        gram = None
    elif center and gram_mode:
        root = sums.reshape(1, *blocks.shape[1:]) / sqrt(copies.sum())
        gram, removed = gram - mode_gram(root, gram_mode), squared_norm(root)
        gram = None if cancels(removed, total - removed) else gram
    return Summary(scale, total, sums, counts, np.concatenate(n_gaps), gram)


@np.errstate(over="ignore", invalid="ignore")
def _sums(scale: float, mode: int | None, raw: Array, copies: Array) -> tuple[Any, ...]:
    """The counts of gaps come in a list, so that adding them up joins them.

    The Gram matrix is NaN if there are gaps, or if there is no `mode`.
    """

    def counted(block: Array) -> Array:
        return block if np.all(copies == 1) else weighted(block, copies)

    block = without_unweighted(as_floats(raw, DOUBLE, None, scale), copies)
    counts, n_gaps = copies.sum(), np.zeros(len(block), int)
    gram: Array | float = np.nan
    if np.isnan(total := squared_norm(counted(block))):
        missing = np.isnan(block).reshape(len(block), -1)
        counts, n_gaps = copies @ ~missing, np.count_nonzero(missing, axis=1)
        block = without_gaps(block)
        total = squared_norm(counted(block))
    elif mode:
        gram = mode_gram(counted(as_floats(raw, SINGLE)), mode)
    sums = Matricised.of(block, 1).combine_rows(copies[None]).ravel()
    return total, sums, counts, [n_gaps], gram


@np.errstate(over="ignore", invalid="ignore")
def _add(a: tuple[Any, ...], b: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(x + y for x, y in zip(a, b, strict=True))


def _peak(block: Array) -> float:
    return float(np.fmax.reduce(np.abs(block), axis=None, initial=0))
