"""The first look at dense data: its range, sums, norm and gaps."""

from functools import partial
from math import inf, prod, sqrt
from typing import Any

import numpy as np

from ..._algebra import Array
from ..._algebra.product import Matricised
from ..._checks.limits import BLOCK_ENTRIES, CACHE_ENTRIES
from ..._checks.weights import Weights, or_ones
from ..precision import DOUBLE, safe_scale, working_dtype
from ..protocol import Survey
from .blocks import Passes
from .changed import without_absent
from .reader import Reader, without_gaps


def survey(blocks: Passes, weights: Weights | None) -> Survey:
    """Make one pass, or three if the squares of the data are out of range."""
    # Adding up the blocks' sums costs a sample's worth each, so large ones go in bulk.
    large = 16 * prod(blocks.shape[1:]) > CACHE_ENTRIES
    blocks = blocks.sized(BLOCK_ENTRIES if large else CACHE_ENTRIES)
    dtype = working_dtype(blocks.dtype)
    copies = or_ones(weights, blocks.shape[0]).copies
    found = _survey(blocks, Reader(DOUBLE), copies)
    typical = sqrt(found.squared_norm / prod(blocks.shape))
    if 0 < typical < inf and safe_scale(typical, dtype) == 1:
        return found
    peak = blocks.total(partial(_peak, Reader(DOUBLE)), copies, combine=max)
    return _survey(blocks, Reader(DOUBLE, None, safe_scale(peak, dtype)), copies)


def _survey(blocks: Passes, read: Reader, copies: Array) -> Survey:
    total, sums, counts, norms, n_gaps = blocks.total(
        partial(_sums, read), copies, combine=_add
    )
    return Survey(
        read.scale, total, np.concatenate(norms), sums, counts, np.concatenate(n_gaps)
    )


@np.errstate(over="ignore", invalid="ignore")
def _sums(read: Reader, raw: Array, copies: Array) -> tuple[Any, ...]:
    """What there is for each sample comes in lists, which add up by joining."""
    block = without_absent(read(raw), copies)
    view, counts, n_gaps = (
        Matricised.of(block, 1),
        copies.sum(),
        np.zeros(len(raw), int),
    )
    if np.isnan(norms := np.vecdot(view.matrix, view.matrix)).any():
        missing = np.isnan(block).reshape(len(raw), -1)
        counts, n_gaps = copies @ ~missing, np.count_nonzero(missing, axis=1)
        view = Matricised.of(without_gaps(block), 1)
        norms = np.vecdot(view.matrix, view.matrix)
    sums = view.combine_rows(copies[None]).ravel()
    return float(copies @ norms), sums, counts, [norms], [n_gaps]


@np.errstate(over="ignore", invalid="ignore")
def _add(a: tuple[Any, ...], b: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(x + y for x, y in zip(a, b, strict=True))


def _peak(read: Reader, raw: Array, copies: Array) -> float:
    block = np.abs(without_absent(read(raw), copies))
    return float(np.fmax.reduce(block, axis=None, initial=0))
