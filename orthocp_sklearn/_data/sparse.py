"""SciPy sparse input. Time and memory follow the stored entries and the factors."""

from collections.abc import Mapping, Sequence
from copy import copy
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from .._algebra import Array, Shape, column_dots
from .._constraints import Constraints
from .._limits import require_memory
from .common import (
    coordinates_of,
    measure_with_gaps,
    require_finite,
    require_observed,
    require_room_to_fit,
    safe_scale,
    solve_observed,
    working_dtype,
)
from .protocol import Basis, SampleFit, Statistic, Tensor, Unfoldings
from .sparse_table import Table
from .sparse_unfoldings import SparseUnfoldings


class SparseSamples:
    """Samples in a sparse array. Absent entries are zeros; stored NaN are missing."""

    def __init__(self, array: Any) -> None:
        self.shape: Shape = tuple(map(int, array.shape))
        if prod(self.shape) >= 2**63:
            raise ValueError(
                f"A sparse array of shape {self.shape} has too many entries to index: "
                "the limit is 2**63. Drop the slices that are empty."
            )
        self._dtype = working_dtype(array.dtype)
        flat = sparse.coo_array(array, copy=True)
        if flat.ndim > 2:
            features = np.ravel_multi_index(flat.coords[1:], self.shape[1:])
            shape = (self.shape[0], prod(self.shape[1:]))
            flat = sparse.coo_array((flat.data, (flat.coords[0], features)), shape)
        flat.sum_duplicates()
        self._flat = flat.astype(np.float64, copy=False)
        self._peak = float(np.fmax.reduce(np.abs(self._flat.data), initial=0))
        require_finite(self._peak)

    def reshaped(self, sample_shape: Shape) -> "SparseSamples":
        samples = copy(self)
        samples.shape = (self.shape[0], *sample_shape)
        return samples

    def tensor(self, constraints: Constraints, center: bool) -> Tensor:
        n_features = self._flat.shape[1]
        entries = 4 * self._flat.nnz * constraints.rank + 4 * center * n_features
        require_room_to_fit(self.shape, constraints, entries)
        scale = safe_scale(self._peak, np.dtype(np.float64))
        mean = self._mean(scale) if center else None
        table = Table.build(self._flat, self.shape[1:], mean, scale)
        return SparseTensor(table, self.shape, self._dtype, mean, scale)

    def project(self, basis: Basis) -> Array:
        coordinates = self.measure(basis, coordinates_of) * basis.scale
        return coordinates.astype(self._dtype, copy=False)

    def measure(self, basis: Basis, statistic: Statistic) -> Array:
        require_memory(
            16 * (self.shape[0] + self._flat.nnz) * basis.rank,
            f"Projecting {self.shape[0]} samples",
            "Pass them in batches.",
        )
        table = Table.build(self._flat, self.shape[1:], basis.mean, basis.scale)
        components = table.khatri_rao(dict(enumerate(basis.factors, 1)), basis.rank)
        products = table.dot(components)
        gap_rows, gap_columns = table.gaps
        n_gaps = np.bincount(gap_rows, minlength=self.shape[0])
        ends = np.cumsum(n_gaps)

        def fit(rows: Any, coordinates: Array, root: Array | None) -> SampleFit:
            explained = np.vecdot(coordinates, products[rows])
            residual = np.maximum(table.squared_norms[rows] - explained, 0)
            n_observed = basis.n_features - n_gaps[rows]
            return SampleFit(coordinates, residual, n_observed, root)

        def refit(rows: Array) -> SampleFit:
            lost = (
                components[gap_columns[ends[i] - n_gaps[i] : ends[i]]] for i in rows
            )
            overlaps = np.eye(basis.rank) - np.array([part.T @ part for part in lost])
            return fit(rows, *solve_observed(overlaps, products[rows]))

        complete = fit(slice(None), products, None)
        return measure_with_gaps(statistic, complete, np.flatnonzero(n_gaps), refit)

    def _mean(self, scale: float) -> Array:
        n_samples, n_features = self._flat.shape
        columns, missing = self._flat.col, np.isnan(self._flat.data)
        values = self._flat.data[~missing] / scale
        sums = np.bincount(columns[~missing], values, minlength=n_features)
        counts = n_samples - np.bincount(columns[missing], minlength=n_features)
        return sums / np.maximum(counts, 1) * scale


class SparseTensor(Tensor):
    """The dimension tree of a `Table`: the samples against all the feature modes."""

    small_mean = True

    def __init__(
        self,
        table: Table,
        shape: Shape,
        dtype: np.dtype[Any],
        mean: Array | None,
        scale: float,
    ) -> None:
        self.shape, self.dtype, self.mean, self.scale = shape, dtype, mean, scale
        self.squared_norm = float(table.squared_norms.sum())
        self.complete = not len(table.gaps[0])
        self.unobserved_slices = _unobserved_slices(table, shape)
        self._table = table
        self._last_product: tuple[Array, Array] | None = None

    def contract_others(self, mode: int, factors: Mapping[int, Array]) -> Array:
        table = self._table
        others = {axis: U for axis, U in factors.items() if axis not in (0, mode)}
        columns = table.khatri_rao(others, next(iter(factors.values())).shape[1])
        if mode == 0:
            return table.dot(columns)
        if self._last_product is None or self._last_product[0] is not factors[0]:
            self._last_product = factors[0], table.transposed_dot(factors[0])
        columns *= self._last_product[1]
        n_columns = len(columns)
        gather = sparse.csc_array(
            (np.ones(n_columns), table.positions[mode], np.arange(n_columns + 1)),
            shape=(self.shape[mode], n_columns),
        )
        return gather @ columns

    def unfoldings(self, mode: int, factors: Mapping[int, Array]) -> Unfoldings:
        return SparseUnfoldings(self._table, self.shape, mode, factors)

    def completed(self, weights: Array, factors: Sequence[Array]) -> "SparseTensor":
        if self.complete:
            return self
        rows, columns = self._table.gaps
        values = factors[0][rows] * weights
        for mode, positions in self._table.positions.items():
            values *= factors[mode][positions[columns]]
        tensor = copy(self)
        tensor._table = self._table.filled(values.sum(axis=1))
        tensor._last_product = None
        return tensor

    def objective(self, weights: Array, factors: Sequence[Array]) -> float:
        if self.complete:
            return super().objective(weights, factors)
        # Filled from the model itself, the gaps add nothing to the error.
        filled = self.completed(weights, factors)
        V = filled.contract_others(0, dict(enumerate(factors)))
        gain = weights @ (2 * column_dots(V, factors[0]) - weights)
        return float(self.squared_norm - filled._table.squared_norms.sum() + gain)


def _unobserved_slices(table: Table, shape: Shape) -> dict[int, Array]:
    rows, columns = table.gaps
    require_observed(len(rows) < prod(shape))
    gaps = [rows] + [positions[columns] for positions in table.positions.values()]
    masks = [
        np.bincount(indices, minlength=length) == prod(shape) // length
        for indices, length in zip(gaps, shape, strict=True)
    ]
    return {mode: mask for mode, mask in enumerate(masks) if mask.any()}
