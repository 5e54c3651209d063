"""Graphs of near neighbours at several scales, from one search."""

from dataclasses import dataclass
from math import ceil, log
from typing import Self

import numpy as np
from scipy import sparse
from sklearn.neighbors import NearestNeighbors

from .._core.aliases import Array
from .._core.limits import CACHE_ENTRIES, require_memory

# Neighbours for each unit of perplexity. A Gaussian gives further ones hardly any
# weight.
_PER_PERPLEXITY = 3
# Of an edge's weight, this much is the geometric mean of its two directions, and the
# rest is their mean. A small, distant group then stays apart, but is not cut off.
_MUTUAL = 0.7
# This adds nothing to a sum of 1, and its square is a normal float32.
_LEAST_WEIGHT = 1e-16
# So many bisections find a Gaussian's width to about five digits.
_BISECTIONS = 23
# A width is sought within this many powers of e of the typical one.
_LOG_RANGE = 40.0
# A squared distance below this fraction of the squared norms is computed again.
_LOST_IN_SEARCH = 1e-8
# The memory that an edge takes at the peak of the merging.
_BYTES_AN_EDGE = 64


def n_neighbours_for(perplexity: float, n_neighbors: int) -> int:
    """Return how many neighbours a point has at this scale, if there are so many."""
    return max(n_neighbors, ceil(_PER_PERPLEXITY * perplexity))


@dataclass(frozen=True)
class Neighbours:
    """Each point's nearest others, the nearest first, and their squared distances."""

    indices: Array
    squares: Array

    @classmethod
    def of(cls, points: Array, count: int) -> Self:
        """Search among two or more distinct points."""
        count = min(count, len(points) - 1)
        require_memory(
            _BYTES_AN_EDGE * len(points) * count,
            f"A graph of {len(points):,} samples with {count:,} neighbours each",
            "Lower n_neighbors, give a small perplexity such as 4, or fit fewer "
            "samples and predict the rest.",
        )
        squares, indices = NearestNeighbors(n_neighbors=count).fit(points).kneighbors()
        squares **= 2
        # The search takes differences of squared norms, which lose tiny distances.
        lost = squares < _LOST_IN_SEARCH * np.vecdot(points, points)[:, None]
        for column in np.flatnonzero(lost.any(axis=0)):
            rows = np.flatnonzero(lost[:, column])
            offsets = points[rows] - points[indices[rows, column]]
            squares[rows, column] = np.vecdot(offsets, offsets)
        fits_int32 = 2 * indices.size < np.iinfo(np.int32).max
        return cls(indices.astype(np.int32) if fits_int32 else indices, squares)

    def graph(self, perplexity: float, n_neighbors: int) -> sparse.csr_array:
        """Return the symmetric weights at one scale, in float32."""
        wanted = n_neighbours_for(perplexity, n_neighbors)
        n = len(self.indices)
        k = min(wanted, self.indices.shape[1])
        # With fewer neighbours than were wanted, the entropy keeps its fraction of the
        # most that it can be. Otherwise a handful of points would all be equally near.
        entropy = log(perplexity) * log(k) / log(wanted)
        pieces = np.array_split(self.squares[:, :k], ceil(8 * n * k / CACHE_ENTRIES))
        weights = np.concatenate([_gaussian_weights(p, entropy) for p in pieces])
        weights[weights < _LEAST_WEIGHT] = 0
        starts = np.arange(n + 1, dtype=self.indices.dtype) * k
        parts = weights.ravel(), self.indices[:, :k].flatten(), starts
        outward = sparse.csr_array(parts, (n, n))
        inward = outward.T.tocsr()
        mutual = (outward * inward).sqrt()
        graph = outward + inward
        del outward, inward, parts, weights
        graph.data *= (1 - _MUTUAL) / 2
        mutual.data *= _MUTUAL
        return graph + mutual


def _gaussian_weights(squares: Array, entropy: float) -> Array:
    """Give each row a width of its own, so that its weights have this entropy."""
    excess = squares - squares.min(axis=1, keepdims=True)
    typical = excess.mean(axis=1, keepdims=True)
    excess = (excess / np.where(typical, typical, 1)).astype(np.float32)
    log_precision = np.zeros((len(excess), 1), np.float32)
    step = _LOG_RANGE
    for _ in range(_BISECTIONS):
        # Weights below exp(-80) are as good as zero, and would be slow to compute.
        exponents = np.maximum(-np.exp(log_precision) * excess, -80)
        weights = np.exp(exponents)
        total = weights.sum(axis=1, keepdims=True)
        found = np.log(total) - np.vecdot(weights, exponents)[:, None] / total
        step /= 2
        log_precision += np.where(found > entropy, step, -step)
    return weights / total
