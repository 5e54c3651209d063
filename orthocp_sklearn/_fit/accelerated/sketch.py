"""A few pseudo-samples Y = P'X that stand in for all the samples.

P has orthonormal columns, so no model explains more of Y than it does of X.
"""

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from ..._algebra import Array
from ..._algebra.constraints import outside
from ..._checks.limits import total_memory
from ..._data.protocol import Tensor
from ..precision import narrowed

_SMALL_BYTES = 2**26  # pseudo-samples this small are never too many to hold
_FEWEST_ROWS = 24  # a pass with fewer is no faster, and a low rank needs spare ones
# X'X squares the weights, and with them the rounding of any below this share of G.
_GRAM_RESOLUTION = 1e-8


@dataclass
class Sketch:
    """Y and P. Without P, Y is a root of X'X, which loses nothing of any model."""

    samples: Array
    basis: Array | None

    def extend(self, tensor: Tensor, columns: Array) -> None:
        """Make P span the columns too. That takes a pass, unless it already does."""
        if self.basis is None or len(self.samples) == tensor.shape[0]:
            return
        if len(self.samples) >= (count := n_rows(columns.shape[1])) + columns.shape[1]:
            self.trim(count)
        if not (fresh := outside(self.basis, columns)).size:
            return
        rows = _combined(tensor, fresh, self.samples.dtype)
        self.samples = np.concatenate([self.samples, rows])
        self.basis = np.hstack([self.basis, fresh])

    def trim(self, count: int) -> None:
        """Keep only the strongest directions."""
        flat = self.samples.reshape(len(self.samples), -1)
        rotation = np.linalg.eigh((flat @ flat.T).astype(np.float64))[1][:, -count:]
        flat = rotation.T.astype(flat.dtype) @ flat
        self.samples = flat.reshape(-1, *self.samples.shape[1:])
        self.basis = None if self.basis is None else self.basis @ rotation


@dataclass(frozen=True)
class Importance:
    """How likely each sample of a tensor is to be picked to stand for the others."""

    shares: Array

    @classmethod
    def of(cls, copies: Array, squared_norms: Array) -> "Importance":
        """Share half out by weight, and half by weight times the norm's fourth power.

        That half goes to any huge samples, which may be like none of the others.
        """
        huge = copies * (squared_norms / (squared_norms.max() or 1)) ** 2
        shares = copies / copies.sum() + huge / (huge.sum() or 1)
        return cls(shares / shares.sum())

    def subsample(self, tensor: Tensor, count: int) -> Array:
        """Make evenly spaced picks, and scale them to have about the moments of all."""
        places = (np.arange(count) + 0.5) / count
        rows, picks = np.unique(
            np.searchsorted(np.cumsum(self.shares), places), return_counts=True
        )
        samples = tensor.take(rows)
        scales = np.sqrt(picks / (count * self.shares[rows]))
        samples *= scales.reshape(-1, *[1] * (samples.ndim - 1))
        return samples


def n_rows(rank: int) -> int:
    """Return the number of pseudo-samples that a sketch starts with."""
    return max(2 * rank, _FEWEST_ROWS)


def has_few_features(tensor: Tensor, rank: int) -> bool:
    """Return whether X'X is small, and no more work than the passes that it spares."""
    most = min(max(16 * rank, 2 * _FEWEST_ROWS), tensor.shape[0] / 4)
    return rank <= prod(tensor.shape[1:]) <= most


def gram_root(tensor: Tensor, rank: int) -> Sketch | None:
    """Return the root of X'X, unless that cannot resolve `rank` components."""
    values, vectors = np.linalg.eigh(tensor.gram())
    if values[-rank] <= _GRAM_RESOLUTION * tensor.squared_norm:
        return None
    rows = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
    return Sketch(np.ascontiguousarray(rows).reshape(-1, *tensor.shape[1:]), None)


def has_room(tensor: Tensor, count: int) -> bool:
    """Return whether so many dense pseudo-samples are small, or small beside X."""
    n_bytes = 8 * count * prod(tensor.shape[1:])
    most = min(max(_SMALL_BYTES, 8 * tensor.n_entries / 3), total_memory() / 4)
    return n_bytes <= most


def sketch_of(
    tensor: Tensor, rank: int, importance: Importance, single: bool
) -> Sketch:
    """Let P span the products of all the samples with a few of them, in two passes.

    With `single` the sketch is in float32, if that can resolve the components.
    """
    count = n_rows(rank)
    if tensor.shape[0] <= 2 * count:
        return Sketch(narrowed(tensor.whole(), rank, single), np.eye(tensor.shape[0]))
    chosen = Sketch(
        narrowed(importance.subsample(tensor, 2 * count), rank, single), None
    )
    if len(chosen.samples) > count:
        chosen.trim(count)
    dtype = chosen.samples.dtype
    products = tensor.approximate(dtype).dot(chosen.samples).astype(np.float64)
    basis = outside(products[:, :0], products)
    if (lacking := rank - basis.shape[1]) > 0:  # an orthonormal axis 0 needs the room
        draws = np.random.default_rng(0).standard_normal((len(basis), lacking))
        basis = np.hstack([basis, outside(basis, draws)])
    return Sketch(_combined(tensor, basis, dtype), basis)


def _combined(tensor: Tensor, columns: Array, dtype: np.dtype[Any]) -> Array:
    return tensor.approximate(dtype).combine_samples(columns).astype(dtype, copy=False)
