"""A few orthonormal combinations of all the samples, which stand for them.

Every sum here runs over all the samples, and the random start lies along the features.
So the order of the samples cannot matter.
"""

from dataclasses import dataclass
from math import prod, sqrt
from typing import Any

import numpy as np

from .._core.aliases import Array, Shape
from .._core.complement import SECOND_FLOOR, Complement
from .._core.limits import CACHE_ENTRIES, DOUBLE
from .._core.linalg import column_dots, descending_eigh, khatri_rao
from .._core.threads import cached_property
from .._data.protocol import Tensor
from .shrinking import SPARE_DIRECTIONS

# Up to so many samples for each pseudo-sample, their Gram matrix is less work than the
# passes of an iteration.
_FEW_SAMPLES = 4
# A pass with fewer rows is no faster.
_FEWEST_ROWS = 24
# With fewer rows, images fail the check more often.
_ROWS_PER_COMPONENT = 1.5
# With fewer entries, a sweep's time goes to calls and not to products.
FEWEST_ENTRIES = 2**15
# A step of the iteration gains about the square of the fraction that the last one did,
# divided by this.
_SLOWING = 8
# What has not settled after so many steps is noise.
_MOST_STEPS = 6


def n_rows(shape: Shape, rank: int) -> int:
    """Return the number of pseudo-samples in a sketch."""
    n_features = prod(shape[1:])
    at_no_cost = min(FEWEST_ENTRIES // n_features, n_features)
    needed = int(_ROWS_PER_COMPONENT * rank) + 2 * SPARE_DIRECTIONS
    return max(needed, _FEWEST_ROWS, at_no_cost)


def step_width(rank: int) -> int:
    """Return the number of directions that a step of the iteration multiplies by."""
    return max(rank + 2 * SPARE_DIRECTIONS, _FEWEST_ROWS)


@dataclass(frozen=True)
class Sketch:
    """The pseudo-samples P'X, for a basis P with orthonormal columns."""

    # (k, *sample_shape): P'X.
    rows: Array
    # (n_samples, k): P.
    basis: Array

    @classmethod
    def spanning(cls, scores: Array, sums: Array) -> "Sketch":
        """Return the sketch whose basis spans Z, from Z and Z'X."""
        return cls(sums[:0], scores[:, :0]).extended(scores, sums)

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        """The squared singular values of the rows, descending, and their rotation."""
        return descending_eigh(_flat(self.rows) @ _flat(self.rows).T)

    def strongest(self, count: int) -> "Sketch":
        """Keep the `count` strongest directions, as orthogonal rows."""
        rotation = self.spectrum[1][:, :count]
        return Sketch(_combined(rotation, self.rows), self.basis @ rotation)

    def extended(self, scores: Array, sums: Array) -> "Sketch":
        """Add to the basis what it lacks of Z, given Z and Z'X. X is not read."""
        # A direction of which little is left after orthogonalising would magnify the
        # rounding of Z'X, so it is dropped.
        floor = float(np.finfo(sums.dtype).eps) ** (2 / 3)
        # Sums in float32 are too rough to gain from a second round.
        floors = (floor, SECOND_FLOOR) if sums.dtype == DOUBLE else (floor,)
        lengths = np.sqrt(column_dots(scores, scores))
        scales = 1 / np.where(lengths, lengths, 1)
        fresh = Complement.of(self.basis, scores * scales, floors)

        # The new rows combine the old rows and Z'X as the new columns combine P and Z.
        of_sums = scales[:, None] * fresh.of_vectors
        n_old = len(self.rows)
        shape = sums.shape[1:]
        rows = np.empty((n_old + fresh.columns.shape[1], prod(shape)), sums.dtype)
        rows[:n_old] = _flat(self.rows)
        np.matmul(of_sums.T.astype(sums.dtype), _flat(sums), out=rows[n_old:])
        if n_old:
            # These are the largest arrays of a fit, so they are added in strips.
            for strip in np.array_split(rows, -(-rows.size // CACHE_ENTRIES), axis=1):
                strip[n_old:] += _combined(fresh.of_basis, strip[:n_old])
        return Sketch(rows.reshape(-1, *shape), np.hstack([self.basis, fresh.columns]))


def strongest_rows(rows: Array, count: int) -> Array:
    """Return the `count` strongest orthonormal combinations of some pseudo-samples."""
    rotation = descending_eigh(_flat(rows) @ _flat(rows).T)[1]
    return _combined(rotation[:, :count], rows)


def sketch_of(
    tensor: Tensor, rank: int, dtype: np.dtype[Any], tol: float
) -> tuple[Sketch, Array]:
    """Return about the strongest pseudo-samples, and their squared norms, descending.

    Each step of the subspace iteration makes one pass. It keeps the best of the old
    rows and the new, which converges faster than the new alone. The last step is
    one after which the strongest R rows should gain less than the fraction `tol`.
    """
    count = n_rows(tensor.shape, rank)
    width = step_width(rank)
    if tensor.shape[0] <= _FEW_SAMPLES * count:
        sketch = Sketch(tensor.dense(dtype), np.eye(tensor.shape[0]))
        return sketch.strongest(count), sketch.spectrum[0][:count]
    tensor = tensor.approximate(dtype)
    generator = np.random.default_rng(0)

    def step(directions: Array) -> tuple[Array, Array]:
        return tensor.power_step(directions, tensor.dtype)

    draws = [generator.standard_normal((n, width)) for n in tensor.shape[1:]]
    sketch = Sketch.spanning(*step(khatri_rao(draws, tensor.dtype)))
    for _ in range(_MOST_STEPS - 1):
        squares = sketch.spectrum[0]
        sketch = sketch.strongest(count)
        if not squares.any():
            break
        # Unscaled, the products grow as the cube of X.
        norm = sqrt(squares[0])
        sketch = sketch.extended(*step(_flat(sketch.rows)[:width] / norm))
        before, after = squares[:rank].sum(), sketch.spectrum[0][:rank].sum()
        if before >= (1 - sqrt(_SLOWING * tol)) * after:
            break
    squares = sketch.spectrum[0][:count]
    sketch = sketch.strongest(count)
    return Sketch(sketch.rows.astype(dtype, copy=False), sketch.basis), squares


def _flat(rows: Array) -> Array:
    return rows.reshape(len(rows), prod(rows.shape[1:]))


def _combined(coefficients: Array, rows: Array) -> Array:
    """Return a sum of the rows for each column of coefficients."""
    flat = np.ascontiguousarray(coefficients.T, rows.dtype) @ _flat(rows)
    return flat.reshape(len(flat), *rows.shape[1:])
