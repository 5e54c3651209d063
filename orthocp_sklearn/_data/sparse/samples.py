"""Sparse samples: preparing them for a fit, and fitting each to a basis."""

from copy import copy
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from ..._algebra.constraints import Constraints
from ..._algebra.types import Array, Shape
from ..._checks.limits import require_memory
from ..gaps import coordinates_of, measure_with_gaps, solve_observed
from ..memory import require_room_to_fit
from ..precision import require_finite, safe_scale, working_dtype
from ..protocol import Basis, SampleFit, Statistic, Tensor
from .table import Table
from .tensor import SparseTensor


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
        return self.present(self.measure(basis, coordinates_of) * basis.scale)

    def present(self, coordinates: Array) -> Array:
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
