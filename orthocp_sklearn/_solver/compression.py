"""X in a few directions of each axis, as in CANDELINC (Bro and Andersson, 1998).

Compression has two stages. The *sketch* is X with its sample axis shrunk, and the
*core* is the sketch with its other axes shrunk too. Every basis is orthonormal, so a
model of the core, lifted back, is a model of X with the same G. An axis whose basis
would be nearly whole is left alone.
"""

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from .._constraints import orthogonal_complement
from .._data import as_tensor
from .._data.protocol import Samples, Summary, Tensor, weights_of
from .._limits import KEPT_ENTRIES, SINGLE
from .._linalg import Array, is_matrix
from .als import Point, Problem
from .spectral import leading_subspace
from .stopping import fits_single, resolves

# The most directions that an axis starts with are so many for each component, and
# some to spare. Fewer fail the check on images, and more only slow the sweeps.
_SAMPLE_DIRECTIONS = 1.5
_FEATURE_DIRECTIONS = 2
_SPARE_DIRECTIONS = 8
# A direction is kept if it holds this share of the R-th principal component's sum of
# squares. Weaker ones seldom matter, and the check on X finds those that do.
_WEAKEST_SHARE = 0.5
_FEWEST_DIRECTIONS = 24  # a pass with fewer is no faster
_MOST_PICKED = 2**27  # entries of the samples that a sketch is made from: 512 MiB
_NEARLY_WHOLE = 0.9  # of an axis: shrinking it by less does not repay the product
_FEWEST_ENTRIES = 2**15  # below this, a sweep's time goes to calls and not to products
# The least epsilon on a float32 core. It holds back only what float32 cannot resolve,
# and keeps `rough_polar` well conditioned.
_SINGLE_EPSILON = 4e-6

# X'X squares the weights, and with them the rounding of any below this share of G.
_GRAM_RESOLUTION = 1e-8


def _n_pseudo_samples(rank: int) -> int:
    """Return the number of directions that the sample axis starts with."""
    return max(int(_SAMPLE_DIRECTIONS * rank) + _SPARE_DIRECTIONS, _FEWEST_DIRECTIONS)


def can_compress(tensor: Tensor, rank: int) -> bool:
    """Return whether compression has anything to offer.

    It has not for a tiny tensor, for a matrix, whose start is already its best model,
    or for sparse samples that are too large to make dense.
    """
    if tensor.n_entries < _FEWEST_ENTRIES or is_matrix(tensor.shape):
        return False
    return tensor.is_dense or _can_sketch(tensor, rank)


def _can_sketch(tensor: Tensor, rank: int) -> bool:
    count = n_picked(tensor.shape[0], _n_pseudo_samples(rank))
    most = _MOST_PICKED if tensor.is_dense else max(KEPT_ENTRIES, tensor.n_entries / 2)
    return count * prod(tensor.shape[1:]) <= most


class Compression:
    """One problem on X, on its sketch and on its core, and the bases between them.

    If the sketch has lost nothing, `on_whole` is the problem on the sketch too. With
    `single`, the sketch and the core are in float32 if that resolves the components.
    """

    def __init__(self, problem: Problem, importance: Array, single: bool) -> None:
        tensor, rank = problem.tensor, problem.constraints.rank
        self.on_whole = self.on_sketch = problem  # vast samples stay where they are
        self._sample_basis: Array | None = None
        if _can_sketch(tensor, rank):
            count = _n_pseudo_samples(rank)
            self._sketch, self._sample_basis = sketch_of(
                tensor, rank, count, importance, single
            )
            self.on_sketch = self._on(as_tensor(self._sketch))
            if self._sample_basis is None:
                self.on_whole = self.on_sketch
        self._principal, core = self._shrink(sketched=self.on_sketch is not problem)
        self._bases, self.on_core = self._principal, self._on_core(core)

    def _shrink(self, sketched: bool) -> tuple[dict[int, Array], Tensor]:
        """Cut each axis of the sketch to its principal directions, one after another.

        Return those and the core. Free axes tend to shrink most, so they go first.
        """
        tensor, constraints = self.on_sketch.tensor, self.on_whole.constraints
        rank, bases, least = constraints.rank, {}, 0.0
        most = max(_FEATURE_DIRECTIONS * rank + _SPARE_DIRECTIONS, _FEWEST_DIRECTIONS)
        widths = {mode: most for mode in constraints.order if mode}
        if not sketched:
            widths[0] = _n_pseudo_samples(rank)
        elif rank <= len(self._sketch):
            least = _WEAKEST_SHARE * np.linalg.eigvalsh(_gram(self._sketch))[-rank]
        for mode, width in widths.items():
            if tensor.shape[mode] <= _SPARE_DIRECTIONS // 2:  # it would all be kept
                continue
            squares, directions = leading_subspace(tensor.unfoldings(mode, {}), width)
            count = int(np.count_nonzero(squares > least))
            count = max(count, rank * (mode in constraints.orthogonal))
            # A core this small is swept no faster for having fewer directions.
            at_no_cost = _FEWEST_ENTRIES * tensor.shape[mode] // tensor.n_entries
            count = min(max(count + _SPARE_DIRECTIONS // 2, at_no_cost), width)
            if count < _NEARLY_WHOLE * tensor.shape[mode]:
                bases[mode] = np.ascontiguousarray(directions[:, :count])
                tensor = tensor.in_bases({mode: bases[mode]}, constraints.order)
        return bases, tensor

    def restricted(self, point: Point) -> Point:
        """Return the point of the core that has these feature factors."""
        bases, pairs = self._bases, enumerate(point.factors)
        factors = [bases[j].T @ U if j in bases else U for j, U in pairs]
        return self.on_core.refit_samples(Point(point.weights, factors))

    def lifted(self, point: Point) -> Point:
        """Turn a point of the core into one of the sketch."""
        bases, pairs = self._bases, enumerate(point.factors)
        factors = [bases[j] @ U if j in bases else U for j, U in pairs]
        return Point(point.weights, factors)

    def sweep_whole(self, point: Point) -> Point:
        """Make one sweep of X; in the sketch's precision, if X is converted anyway."""
        tensor = self.on_whole.tensor.approximate(self.on_sketch.tensor.dtype)
        return self._on(tensor).sweep(point.factors, point.product)

    def widen(self, *points: Point) -> None:
        """Add the factors of some points of X to the principal directions."""
        del self.on_core  # or there would be two in memory
        if self._sample_basis is not None:
            self._widen_sketch(self._sample_basis, points[-1].factors[0])
        self._bases = {}
        for mode, basis in self._principal.items():
            for point in points:
                basis = np.hstack(
                    [basis, orthogonal_complement(basis, point.factors[mode])]
                )
            self._bases[mode] = basis
        order = self.on_whole.constraints.order
        self.on_core = self._on_core(self.on_sketch.tensor.in_bases(self._bases, order))

    def _widen_sketch(self, basis: Array, factor: Array) -> None:
        """Keep the strongest pseudo-samples and add the factor's, in one pass."""
        del self.on_sketch
        if len(self._sketch) > (count := _n_pseudo_samples(factor.shape[1])):
            self._sketch, rotation, _ = strongest(self._sketch, count)
            basis = basis @ rotation
        if (fresh := orthogonal_complement(basis, factor)).size:
            rows = _combined(self.on_whole.tensor, fresh, self._sketch.dtype)
            self._sketch = np.concatenate([self._sketch, rows])
        self._sample_basis = np.hstack([basis, fresh])
        self.on_sketch = self._on(as_tensor(self._sketch))

    def _on(self, tensor: Tensor) -> Problem:
        """Return the problem on a stand-in for X.

        The stand-in takes the squared norm of X, so that its gains are judged as on X.
        """
        tensor.squared_norm = self.on_whole.tensor.squared_norm
        return replace(self.on_whole, tensor=tensor)

    def _on_core(self, tensor: Tensor) -> Problem:
        problem = self._on(tensor)
        if tensor.dtype != SINGLE:
            return problem
        rough = replace(problem.constraints, rough=True)
        epsilon = max(problem.epsilon, _SINGLE_EPSILON)
        return Problem(tensor, rough, epsilon, spare_weak=False)  # they are rounding


def sketch_of(
    tensor: Tensor, rank: int, count: int, importance: Array, single: bool
) -> tuple[Array, Array | None]:
    """Return about `count` pseudo-samples Y = P'X, and P, from at most two passes.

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
            return root.reshape(-1, *tensor.shape[1:]), None
    dtype = SINGLE if single and fits_single(tensor) else np.dtype(np.float64)
    if all_picked := n_picked(n_samples, count) == n_samples:
        picked = tensor.take(None, dtype)
    else:
        picked = _subsample(tensor, importance, n_picked(n_samples, count), dtype)
    directions, rotation, squares = strongest(picked, count)
    if dtype == SINGLE and not resolves(squares[rank:].sum(), squares.sum()):
        return sketch_of(tensor, rank, count, importance, single=False)
    if all_picked:
        return directions, rotation
    del picked
    products = tensor.approximate(dtype).dot(directions).astype(np.float64)
    del directions
    basis = orthogonal_complement(products[:, :0], products)
    if (lacking := rank - basis.shape[1]) > 0:  # an orthonormal axis 0 needs the room
        draws = np.random.default_rng(0).standard_normal((len(basis), lacking))
        basis = np.hstack([basis, orthogonal_complement(basis, draws)])
    return _combined(tensor, basis, dtype), basis


def n_picked(n_samples: int, count: int) -> int:
    """Return how many samples the directions for `count` pseudo-samples come from.

    With only one for each, images lose 0.1% of G. Up to three for each, it is less work
    to take all the samples than to make the passes.
    """
    return n_samples if n_samples <= 3 * count else 2 * count


def importance_of(samples: Samples, summary: Summary) -> Array:
    """Return how likely each sample is to be picked to stand for the others.

    Half is shared out by weight, and half by weight times the norm's fourth power.
    That half goes to any huge samples, which may be like none of the others.
    """
    copies, squared_norms = weights_of(samples).copies, summary.sample_norms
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
