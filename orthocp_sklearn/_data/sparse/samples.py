"""Sparse samples: preparing them for a fit, and fitting each to a basis."""

from copy import copy
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from ..._algebra.constraints import Constraints
from ..._algebra.contractions import khatri_rao_rows
from ..._algebra.posterior import Posterior
from ..._algebra.types import Array, Shape
from ..._checks.limits import require_memory
from ..._checks.weights import Weights, or_ones
from ..gaps import condition, coordinates_of, measure_with_gaps, require_observed
from ..levels import Anchors
from ..memory import require_room_to_fit
from ..precision import DOUBLE, require_finite, safe_scale, working_dtype
from ..protocol import Basis, Fills, SampleFit, Statistic, Tensor
from .levels import gap_levels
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
        self.dtype = working_dtype(array.dtype)
        flat = sparse.coo_array(array, copy=True)
        if flat.ndim > 2:
            features = np.ravel_multi_index(flat.coords[1:], self.shape[1:])
            shape = (self.shape[0], prod(self.shape[1:]))
            flat = sparse.coo_array((flat.data, (flat.coords[0], features)), shape)
        flat.sum_duplicates()
        self._flat = flat.astype(np.float64, copy=False)
        self._weigh(None)
        require_finite(self._peak)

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
        flat, self.weights = self._flat, weights
        if weights and not weights.copies.all():
            kept = weights.copies[flat.row] > 0
            flat = sparse.coo_array(
                (flat.data[kept], (flat.row[kept], flat.col[kept])), flat.shape
            )
        self._counted = flat  # the entries that a fit sees
        self._gaps = np.flatnonzero(np.isnan(flat.data))
        self._peak = float(np.fmax.reduce(np.abs(flat.data), initial=0))

    def tensor(
        self, constraints: Constraints, center: bool, double: bool = False
    ) -> Tensor:
        n_features = self._counted.shape[1]
        entries = 4 * self._counted.nnz * constraints.rank + 4 * center * n_features
        require_room_to_fit(self.shape, constraints, entries)
        copies = or_ones(self.weights, self.shape[0]).copies
        require_observed(len(self._gaps) < int(np.count_nonzero(copies)) * n_features)
        scale = safe_scale(self._peak, DOUBLE)
        if not len(self._gaps):
            return self._tensor(np.empty(0), None, center, scale)
        levels = gap_levels(self._counted, self.shape[1:], copies, scale)
        return self._tensor(*levels, center, scale)

    def filled(self, constraints: Constraints, basis: Basis, fills: Fills) -> Tensor:
        rows, features = self._counted.row[self._gaps], self._counted.col[self._gaps]
        values = np.vecdot(fills.latent[rows], khatri_rao_rows(basis.factors, features))
        anchored = np.isin(features, fills.anchors.features)
        at = np.searchsorted(fills.anchors.features, features[anchored])
        values[anchored] = values[anchored] * fills.gains[at] + fills.shifts[at]
        if basis.mean is not None:
            values += basis.mean[features]
        return self._tensor(values, fills.anchors, basis.mean is not None, basis.scale)

    def project(self, basis: Basis) -> Array:
        return self.present(self.measure(basis, coordinates_of) * basis.scale)

    def present(self, coordinates: Array) -> Array:
        return coordinates.astype(self.dtype, copy=False)

    def measure(self, basis: Basis, statistic: Statistic, *per_sample: Array) -> Array:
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

        def fit(rows: Any, Z: Array, found: Posterior | None) -> SampleFit:
            def error() -> Array:
                s = found.latent if found else Z
                # The error's products with K are Z - s, on the observed entries.
                explained = np.vecdot(s, products[rows] + Z - s)
                return np.maximum(table.squared_norms[rows] - explained, 0)

            return SampleFit(Z, basis.n_features - n_gaps[rows], found, error)

        def fit_incomplete(rows: Array) -> SampleFit:
            lost = (
                components[gap_columns[ends[i] - n_gaps[i] : ends[i]]] for i in rows
            )
            grams = np.array([part.T @ part for part in lost])
            found = condition(basis, products[rows], grams, of_gaps=True)
            return fit(rows, found.coordinates, found)

        return measure_with_gaps(
            statistic,
            per_sample,
            lambda rows: fit(rows, products[rows], None),
            fit_incomplete,
            n_gaps > 0,
            basis.rank,
        )

    def flattened(self) -> Any:
        return self._flat.tocsr(copy=True)

    def _tensor(
        self, fills: Array, anchors: Anchors | None, center: bool, scale: float
    ) -> Tensor:
        flat, copies = self._counted, or_ones(self.weights, self.shape[0]).copies
        if len(fills):
            flat = flat.copy()
            flat.data[self._gaps] = fills
        mean = None
        if center:
            sums = np.bincount(
                flat.col, flat.data / scale * copies[flat.row], flat.shape[1]
            )
            mean = sums / copies.sum() * scale
        table = Table.build(flat, self.shape[1:], mean, scale, self.weights)
        return SparseTensor(table, self.shape, mean, scale, anchors)
