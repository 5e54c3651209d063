"""Compression of the sample axis: a few pseudo-samples Y = P'X stand in for X.

P has orthonormal columns, so no model explains more of Y than it does of X.
"""

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from .._algebra import Array
from .._algebra.constraints import outside
from .._data.protocol import Tensor
from .._fit.precision import SINGLE, fits_single, resolves

# X'X squares the weights, and with them the rounding of any below this share of G.
_GRAM_RESOLUTION = 1e-8


@dataclass
class Sketch:
    """Y and P. Without P, Y has the same X'X as X, and loses nothing of any model."""

    samples: Array
    basis: Array | None

    def gram(self) -> Array:
        """Return YY'."""
        return _gram(self.samples)

    def widen(self, tensor: Tensor, columns: Array, count: int) -> None:
        """Keep `count` directions of P and add the columns, in at most one pass."""
        if self.basis is None:
            return
        if len(self.samples) > count:
            self.samples, rotation, _ = strongest(self.samples, count)
            self.basis = self.basis @ rotation
        if (fresh := outside(self.basis, columns)).size:
            rows = _combined(tensor, fresh, self.samples.dtype)
            self.samples = np.concatenate([self.samples, rows])
            self.basis = np.hstack([self.basis, fresh])


def sketch_of(
    tensor: Tensor, rank: int, count: int, importance: Array, single: bool
) -> Sketch:
    """Return about `count` pseudo-samples, from at most two passes.

    P spans the products of all the samples with the strongest directions of a
    subsample. It is exact where that costs no more: if the subsample would be all the
    samples, or if there are few features. Then Y is a root of X'X, and needs no P.

    With `single`, Y is in float32 if that can resolve `rank` components.
    """
    n_samples, n_features = tensor.shape[0], prod(tensor.shape[1:])
    if rank <= n_features <= min(8 * count, n_samples / 4):
        values, vectors = np.linalg.eigh(tensor.gram())
        if values[-rank] > _GRAM_RESOLUTION * tensor.squared_norm:
            root = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
            return Sketch(root.reshape(-1, *tensor.shape[1:]), None)
    dtype = SINGLE if single and fits_single(tensor) else np.dtype(np.float64)
    if all_picked := n_picked(n_samples, count) == n_samples:
        picked = tensor.whole(dtype)
    else:
        picked = _subsample(tensor, importance, n_picked(n_samples, count), dtype)
    directions, rotation, squares = strongest(picked, count)
    if dtype == SINGLE and not resolves(squares[rank:].sum(), squares.sum()):
        return sketch_of(tensor, rank, count, importance, single=False)
    if all_picked:
        return Sketch(directions, rotation)
    del picked
    products = tensor.approximate(dtype).dot(directions).astype(np.float64)
    del directions
    basis = outside(products[:, :0], products)
    if (lacking := rank - basis.shape[1]) > 0:  # an orthonormal axis 0 needs the room
        draws = np.random.default_rng(0).standard_normal((len(basis), lacking))
        basis = np.hstack([basis, outside(basis, draws)])
    return Sketch(_combined(tensor, basis, dtype), basis)


def n_picked(n_samples: int, count: int) -> int:
    """Return how many samples the directions for `count` pseudo-samples come from.

    With only one for each, images lose 0.1% of G. Up to three for each, it is less work
    to take all the samples than to make the passes.
    """
    return n_samples if n_samples <= 3 * count else 2 * count


def importance_of(copies: Array, squared_norms: Array) -> Array:
    """Return how likely each sample is to be picked to stand for the others.

    Half is shared out by weight, and half by weight times the norm's fourth power.
    That half goes to any huge samples, which may be like none of the others.
    """
    huge = copies * (squared_norms / (squared_norms.max() or 1)) ** 2
    shares = copies / copies.sum() + huge / (huge.sum() or 1)
    return shares / shares.sum()


def strongest(samples: Array, count: int) -> tuple[Array, Array, Array]:
    """Return the `count` strongest orthonormal combinations of some samples.

    With them come their coefficients, as columns, and all the squared singular values.
    """
    squares, rotation = np.linalg.eigh(_gram(samples))
    rotation, flat = rotation[:, ::-1][:, :count], samples.reshape(len(samples), -1)
    flat = np.ascontiguousarray(rotation.T, flat.dtype) @ flat
    return flat.reshape(-1, *samples.shape[1:]), rotation, squares[::-1]


def _gram(samples: Array) -> Array:
    flat = samples.reshape(len(samples), -1)
    return (flat @ flat.T).astype(np.float64)


def _subsample(
    tensor: Tensor, importance: Array, count: int, dtype: np.dtype[Any]
) -> Array:
    """Make evenly spaced picks, and scale them to have about the moments of all."""
    places = (np.arange(count) + 0.5) / count
    rows, picks = np.unique(
        np.searchsorted(np.cumsum(importance), places), return_counts=True
    )
    samples = tensor.take(rows, dtype)
    scales = np.sqrt(picks / (count * importance[rows])).astype(samples.dtype)
    samples *= scales.reshape(-1, *[1] * (samples.ndim - 1))
    return samples


def _combined(tensor: Tensor, columns: Array, dtype: np.dtype[Any]) -> Array:
    return tensor.approximate(dtype).combine_samples(columns).astype(dtype, copy=False)
