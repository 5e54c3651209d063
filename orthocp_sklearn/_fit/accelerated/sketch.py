"""A few pseudo-samples Y = P'X that stand in for all the samples during sweeps.

P has orthonormal columns, so no model explains more of Y than it does of X.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from math import prod
from typing import Protocol

import numpy as np

from ..._algebra import Array
from ..._algebra.constraints import outside, polar, unit_columns
from ..._checks.limits import total_memory
from ..._data.protocol import Tensor
from ..paper.sweeps import Point

_SMALL_BYTES = 2**26  # pseudo-samples this small are never too many to hold
_GRAM_FEATURES = (
    400  # up to here, an eigendecomposition costs no more than a few sweeps
)


class Sketch(Protocol):
    """Pseudo-samples that can be made to lose nothing of one given model."""

    def extended(self, factors: Sequence[Array]) -> Array:
        """Return Y, for a P that spans the sample factor."""


def capacity(rank: int) -> int:
    """Return the most pseudo-samples that a growing sketch keeps."""
    return 2 * rank + _n_probes(rank)


def _n_probes(rank: int) -> int:
    return max(2 * rank, 10)


def choose_sketch(tensor: Tensor, start: Point) -> tuple[Sketch, int] | None:
    """Return a sketch, not yet made, and its most rows; unless it is not small."""
    n_samples, n_features = tensor.shape[0], prod(tensor.shape[1:])
    rank = len(start.weights)
    rows = min(capacity(rank), n_samples)
    # A Gram matrix squares the weights, and with them the rounding of the weak ones.
    resolved = np.min(start.weights**2) > 1e-8 * tensor.squared_norm
    few_features = rank <= n_features <= min(_GRAM_FEATURES, 4 * rows, n_samples / 4)
    if few_features and resolved:
        return LosslessSketch(partial(_gram_root, tensor)), n_features
    n_bytes = 8 * rows * n_features
    if (
        n_bytes > max(_SMALL_BYTES, 8 * tensor.n_entries / 3)
        or 4 * n_bytes > total_memory()
    ):
        return None
    if rows == n_samples:
        return LosslessSketch(tensor.whole), rows
    return GrowingSketch(tensor, rank), rows


class LosslessSketch:
    """P spans all of X, so Y is made once and holds for every model."""

    def __init__(self, make: Callable[[], Array]) -> None:
        self._samples = cache(make)

    def extended(self, factors: Sequence[Array]) -> Array:
        return self._samples()


def _gram_root(tensor: Tensor) -> Array:
    values, vectors = np.linalg.eigh(tensor.gram())
    rows = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
    return np.ascontiguousarray(rows).reshape(-1, *tensor.shape[1:])


def strongest_directions(rows: Array, count: int) -> Array:
    """Return, as columns, the `count` mixes of the rows that keep the most of them."""
    return np.linalg.eigh((rows @ rows.T).astype(np.float64))[1][:, -count:]


class GrowingSketch:
    """P grows by each sample factor, at the cost of a pass, and sheds the weakest."""

    def __init__(self, tensor: Tensor, rank: int) -> None:
        self._tensor, self._rank = tensor, rank
        self._basis = np.empty((tensor.shape[0], 0))
        self._samples = np.empty((0, *tensor.shape[1:]), tensor.dtype)

    def extended(self, factors: Sequence[Array]) -> Array:
        if not len(self._samples):
            fresh = np.linalg.qr(factors[0]).Q
            fresh = np.hstack([fresh, outside(fresh, self._probe(factors))])
        else:
            self._keep_strongest(capacity(self._rank) - self._rank)
            fresh = outside(self._basis, factors[0])
        if fresh.size:
            self._append(fresh, self._tensor.approximate().combine_samples(fresh))
        return self._samples[: self._basis.shape[1]]

    def _probe(self, factors: Sequence[Array]) -> Array:
        """Project the samples on random rank-one tensors within the factors' span.

        Sweeps mostly turn the factors inside that span. This pass foresees where the
        sample factor then goes, which halves the number of sweeps on images.
        """
        generator = np.random.default_rng(0)  # deterministic fits must stay so
        probes = {}
        for mode, factor in enumerate(factors[1:], 1):
            draws = generator.standard_normal((len(factor), _n_probes(self._rank)))
            # In this form the order and signs of the columns do not matter.
            probes[mode] = unit_columns(factor @ (polar(factor).T @ draws))
        return self._tensor.approximate().product(0, probes).contract_others(0, probes)

    def _append(self, columns: Array, samples: Array) -> None:
        if not len(self._samples):
            shape = (capacity(self._rank), *samples.shape[1:])
            self._samples = np.empty(shape, samples.dtype)
        first = self._basis.shape[1]
        self._samples[first : first + len(samples)] = samples
        self._basis = np.hstack([self._basis, columns])

    def _keep_strongest(self, count: int) -> None:
        size = self._basis.shape[1]
        if size <= count:
            return
        flat = self._samples[:size].reshape(size, -1)
        rotation = strongest_directions(flat, count)
        flat[:count] = rotation.T.astype(flat.dtype) @ flat
        self._basis = self._basis @ rotation
