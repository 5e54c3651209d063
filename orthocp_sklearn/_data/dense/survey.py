"""The first look at dense data: its range, sums, norm and gaps."""

from functools import partial
from math import inf, prod, sqrt

import numpy as np

from ..._algebra import Array
from ..._algebra.contractions import squared_norm
from ..._checks.limits import CACHE_ENTRIES
from ..._checks.weights import Weights, or_ones
from ..precision import DOUBLE, safe_scale, working_dtype
from ..protocol import Survey
from .blocks import Passes
from .changed import without_absent
from .reader import Reader, without_gaps


def survey(blocks: Passes, weights: Weights | None) -> Survey:
    """Make one pass, or three if the squares of the data are out of range."""
    blocks, dtype = blocks.sized(CACHE_ENTRIES), working_dtype(blocks.dtype)
    copies = or_ones(weights, blocks.shape[0]).copies
    found = blocks.total(partial(_survey, Reader(dtype)), copies, combine=_add)
    typical = sqrt(found.squared_norm / prod(blocks.shape))
    if 0 < typical < inf and safe_scale(typical, dtype) == 1:
        return found
    peak = blocks.total(partial(_peak, Reader(dtype)), copies, combine=max)
    read = Reader(dtype, None, safe_scale(peak, dtype))
    return blocks.total(partial(_survey, read), copies, combine=_add)


@np.errstate(over="ignore", invalid="ignore")
def _survey(read: Reader, raw: Array, copies: Array) -> Survey:
    block = without_absent(read(raw), copies).reshape(len(raw), -1)
    counts, n_gaps, total = copies.sum(), np.zeros(len(block), int), squared_norm(block)
    if np.isnan(total):
        missing, block = np.isnan(block), without_gaps(block)
        counts, total = copies @ ~missing, squared_norm(block)
        n_gaps = np.count_nonzero(missing, axis=1)
    if np.any(copies != 1):
        total = float(copies @ np.vecdot(block, block))
    sums = copies @ block.astype(DOUBLE, copy=False)
    return Survey(read.scale, total, sums, counts, n_gaps)


@np.errstate(over="ignore", invalid="ignore")
def _add(a: Survey, b: Survey) -> Survey:
    return Survey(
        a.scale,
        a.squared_norm + b.squared_norm,
        np.add(a.sums, b.sums),  # type: ignore[arg-type]
        a.counts + b.counts,
        np.concatenate([a.n_gaps, b.n_gaps]),
    )


def _peak(read: Reader, raw: Array, copies: Array) -> float:
    block = np.abs(without_absent(read(raw), copies))
    return float(np.fmax.reduce(block, axis=None, initial=0))
