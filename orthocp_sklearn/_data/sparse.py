"""Sparse samples: summarising them for a fit, and measuring them against a model."""

from collections.abc import Callable
from copy import copy
from functools import partial
from itertools import pairwise
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from .._core.aliases import Array, Shape
from .._core.constraints import Constraints
from .._core.limits import (
    DOUBLE,
    require_finite,
    require_memory,
    require_room_to_fit,
    safe_scale,
    working_dtype,
)
from .._core.linalg import khatri_rao_rows, safe_divide
from .._core.threads import cached_property
from .._core.validation import Weights
from .protocol import (
    Basis,
    Inference,
    Observed,
    Statistic,
    Summary,
    Tensor,
    expect_in_batches,
    in_batches,
    weights_of,
)
from .sparse_tensor import SparseTensor, Table, tensor_of_rows

# Without centring, larger samples than this get no array with an entry per feature.
_MOST_FEATURES = 2**24
# Sums of the same weights can differ by this fraction.
_ROUNDED_WEIGHT = 1e-13


class SparseSamples:
    """Samples in a sparse array. Absent entries are zeros; stored NaN are missing."""

    is_dense = False
    exact_dtype = DOUBLE

    def __init__(self, array: Any) -> None:
        self.shape: Shape = tuple(map(int, array.shape))
        if prod(self.shape) >= 2**63:
            raise ValueError(
                f"A sparse array of shape {self.shape} has too many entries to index: "
                "the limit is 2**63. Drop the slices that are empty."
            )
        self.dtype = working_dtype(array.dtype)
        flat = sparse.coo_array(array, copy=True)
        if flat.ndim > 2:
            features = np.ravel_multi_index(flat.coords[1:], self.shape[1:])
            shape = (self.shape[0], prod(self.shape[1:]))
            flat = sparse.coo_array((flat.data, (flat.coords[0], features)), shape)
        flat.sum_duplicates()
        self._flat = flat.astype(np.float64, copy=False)
        self._weigh(None)

    def reshaped(self, sample_shape: Shape) -> "SparseSamples":
        samples = copy(self)
        samples.shape = (self.shape[0], *sample_shape)
        return samples

    def weighted(self, weights: Weights | None) -> "SparseSamples":
        if weights is self.weights:
            return self
        samples = copy(self)
        samples._weigh(weights)
        return samples

    def _weigh(self, weights: Weights | None) -> None:
        flat = self._flat
        self.weights = weights
        if weights and not weights.copies.all():
            kept = weights.copies[flat.row] > 0
            flat = sparse.coo_array(
                (flat.data[kept], (flat.row[kept], flat.col[kept])), flat.shape
            )
        # The entries that a fit sees.
        self._counted = flat
        self._missing = np.flatnonzero(np.isnan(flat.data))
        self._peak = float(np.fmax.reduce(np.abs(flat.data), initial=0))
        # A stored entry, or a feature that occurs, costs about ten dense entries.
        occurring = min(flat.nnz, flat.shape[1])
        self.n_entries = min(10 * (flat.nnz + occurring), prod(self.shape))

    def summarize(
        self,
        constraints: Constraints,
        center: bool,
        gram_mode: int | None = None,
        dtype: np.dtype[Any] = DOUBLE,
    ) -> Summary:
        flat = self._counted
        n_features = self._counted.shape[1]
        entries = 4 * flat.nnz * constraints.rank + 4 * center * n_features
        require_room_to_fit(self.shape, constraints.rank, entries)
        copies = weights_of(self).copies
        scale = safe_scale(self._peak, DOUBLE)
        missing = self._missing
        own = copies[flat.row]
        values = np.nan_to_num(flat.data / scale)
        means = None
        counts = copies.sum()
        total = float(own @ values**2)
        if center or (len(missing) and n_features <= _MOST_FEATURES):
            if len(missing):
                lacking = np.bincount(flat.col[missing], own[missing], n_features)
                counts = counts - lacking
                n_missing = np.bincount(flat.col[missing], None, n_features)
                # Rounding must not leave a count to a feature that every sample lacks.
                counts[n_missing == np.sum(copies > 0)] = 0
                own[missing] = 0
            means, squares = _means(values, own, flat.col, counts, n_features)
            means = means * scale
            total = squares if center else total
        n_missing = np.bincount(flat.row[missing], minlength=self.shape[0])
        return Summary(scale, total, means, counts, n_missing)

    def tensor(
        self,
        constraints: Constraints,
        summary: Summary,
        center: bool,
        imputed: Array | None = None,
        dtype: np.dtype[Any] = DOUBLE,
    ) -> Tensor:
        features = self._counted.col[self._missing]
        means = summary.means if imputed is None else imputed
        values = 0 if imputed is None else imputed[features]
        return self._tensor(values, means if center else None, summary.scale)

    def imputed(self, basis: Basis, latent: Array | None) -> Tensor:
        rows = self._counted.row[self._missing]
        features = self._counted.col[self._missing]
        values = 0 if basis.mean is None else basis.mean[features]
        if latent is not None:
            components = khatri_rao_rows(basis.factors, features)
            values = values + np.vecdot(latent[rows], components) * basis.scale
        return self._tensor(values, basis.origin, basis.scale)

    def expect(
        self,
        basis: Basis,
        infer: Inference,
        mask_dtype: np.dtype[Any],
        *per_sample: Array,
    ) -> tuple[Array, Array, Tensor]:
        table, observe = _observer(self._counted, basis)
        copies = weights_of(self).copies
        total = expect_in_batches(
            infer, per_sample, observe, table.incomplete, basis.rank, copies
        )
        sums = tensor_of_rows(table, total.sums, self.shape[1:])
        return total.all_rows(copies), total.covariance, sums

    def _tensor(self, imputed: Any, mean: Array | None, scale: float) -> Tensor:
        flat = self._counted
        if len(self._missing):
            flat = flat.copy()
            flat.data[self._missing] = imputed
        table = Table.build(flat, self.shape[1:], mean, scale, self.weights)
        return SparseTensor(table, self.shape, mean, scale)

    def project(self, basis: Basis, with_missing: Statistic, single: bool) -> Array:
        return self.as_output(self.measure(basis, with_missing) * basis.scale)

    def as_output(self, scores: Array) -> Array:
        return scores.astype(self.dtype, copy=False)

    def measure(self, basis: Basis, statistic: Statistic, *per_sample: Array) -> Array:
        require_memory(
            16 * (self.shape[0] + self._flat.nnz) * basis.rank,
            f"Projecting {self.shape[0]} samples",
            "Pass them in batches.",
        )
        require_finite(float(np.fmax.reduce(np.abs(self._flat.data), initial=0)))
        table, observe = _observer(self._flat, basis)
        return in_batches(statistic, per_sample, observe, table.incomplete, basis.rank)

    def flattened(self) -> Any:
        return self._flat.tocsr(copy=True)


def _observer(flat: Any, basis: Basis) -> tuple[Table, Callable[[Any], Observed]]:
    """Return the samples' table, and the function from some rows to their entries."""
    table = Table.build(flat, basis.sample_shape, basis.mean, basis.scale)
    components = table.khatri_rao(dict(enumerate(basis.factors, 1)), basis.rank)
    products = table.dot(components)
    return table, partial(SparseObserved, basis, table, components, products)


def _means(
    values: Array, copies: Array, features: Array, counts: Any, n_features: int
) -> tuple[Array, float]:
    """Return the features' means, and the sum of squares about them.

    There is a value, a weight and a feature for each stored entry.
    """
    means = safe_divide(np.bincount(features, values * copies, n_features), counts)
    zeros = counts - np.bincount(features, copies, n_features)
    zeros[zeros < _ROUNDED_WEIGHT * counts] = 0
    # The deviations give a mean's rounding error, which can dwarf the other features.
    deviations = np.bincount(features, (values - means[features]) * copies, n_features)
    means += safe_divide(deviations - zeros * means, counts)
    return means, float(copies @ (values - means[features]) ** 2 + zeros @ means**2)


class SparseObserved(Observed):
    """Some rows of a table. `components` holds K at the table's columns."""

    def __init__(
        self, basis: Basis, table: Table, components: Array, products: Array, rows: Any
    ) -> None:
        self._basis = basis
        self._table = table
        self._components = components
        self._rows = rows
        self._missing = table.missing[rows]
        self.products = products[rows]
        self.squared_norms = table.squared_norms[rows]
        self.n_missing = np.diff(self._missing.indptr)
        self.complete = not self._missing.nnz

    @property
    def _places(self) -> list[Array]:
        """The columns of each sample's missing values."""
        return [self._missing.indices[a:b] for a, b in pairwise(self._missing.indptr)]

    @cached_property
    def overlaps(self) -> Array:
        if self.complete:
            return self._basis.gram()
        parts = (self._components[at] for at in self._places)
        return self._basis.gram() - np.array([part.T @ part for part in parts])

    def expected_sums(self, means: Array, moments: Array) -> Array:
        table = self._table
        sums = table.matrix[self._rows].T @ means
        sums -= np.outer(table.offset, means.sum(axis=0))
        if not self.complete:
            for at, own in zip(self._places, moments, strict=True):
                sums[at] += self._components[at] @ own[1:]
        return sums.T

    def slice_counts(self, mode: int) -> Any:
        missing = self._missing.tocoo()
        length = self._basis.sample_shape[mode - 1]
        places = missing.row, self._table.positions[mode][missing.col]
        return sparse.csr_array((missing.data, places), (missing.shape[0], length))

    def summed_errors(self, scores: Array) -> Array:
        """Only stored entries are summed one by one. The zeros' part comes from norms.

        That part is left out where it is no more than the rounding of the norms.
        """
        offset = self._table.offset
        n = len(scores)

        def by_sample(entries: Any, values: Any) -> tuple[Array, Array]:
            """Return the errors at some entries, and at zeros in their places."""
            rebuilt = np.vecdot(scores[entries.row], self._components[entries.col])
            rebuilt += offset[entries.col]
            errors = (rebuilt - values) ** 2, rebuilt**2
            return tuple(np.bincount(entries.row, e, n) for e in errors)  # type: ignore[return-value]

        stored = self._table.matrix[self._rows]
        missing = self._missing
        stored = (stored - stored.multiply(missing)).tocoo()
        at_stored, if_zero = by_sample(stored, stored.data)
        everywhere = np.vecdot(scores @ self._basis.gram(), scores)
        everywhere += 2 * scores @ (offset @ self._components) + offset @ offset
        at_zeros = everywhere - if_zero - by_sample(missing.tocoo(), 0)[1]
        rounding = 64 * np.finfo(np.float64).eps * everywhere
        return at_stored + np.where(at_zeros > rounding, at_zeros, 0)
