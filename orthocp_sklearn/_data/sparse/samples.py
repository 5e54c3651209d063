"""Sparse samples: preparing them for a fit, and fitting each to a basis."""

from copy import copy
from functools import partial
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from ..._algebra import Array, Shape
from ..._algebra.constraints import Constraints
from ..._algebra.contractions import khatri_rao_rows
from ..._checks.limits import require_memory, require_room_to_fit
from ..._checks.weights import Weights, or_ones
from ..precision import DOUBLE, require_finite, safe_scale, working_dtype
from ..protocol import Basis, Statistic, Survey, Tensor, in_batches
from .observed import SparseObserved
from .table import Table
from .tensor import SparseTensor

# Without centring, larger samples than this get no array with an entry per feature.
_MOST_FEATURES = 2**24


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

    def survey(self, constraints: Constraints, center: bool) -> Survey:
        flat, n_features = self._counted, self._counted.shape[1]
        entries = 4 * flat.nnz * constraints.rank + 4 * center * n_features
        require_room_to_fit(self.shape, constraints.rank, entries)
        copies = or_ones(self.weights, self.shape[0]).copies
        scale, gaps, own = safe_scale(self._peak, DOUBLE), self._gaps, copies[flat.row]
        values = np.nan_to_num(flat.data / scale)
        sums, counts = None, copies.sum()
        if center or (len(gaps) and n_features <= _MOST_FEATURES):
            sums = np.bincount(flat.col, values * own, n_features)
        if sums is not None and len(gaps):
            counts = counts - np.bincount(flat.col[gaps], own[gaps], n_features)
            never = np.bincount(flat.col[gaps], None, n_features) == np.sum(copies > 0)
            counts[never] = 0  # whatever the rounding of the weights
        n_gaps = np.bincount(flat.row[gaps], minlength=self.shape[0])
        norms = np.bincount(flat.row, values**2, self.shape[0])
        return Survey(scale, float(copies @ norms), norms, sums, counts, n_gaps)

    def tensor(
        self,
        constraints: Constraints,
        survey: Survey,
        center: bool,
        fills: Array | None = None,
        double: bool = False,
    ) -> Tensor:
        features, mean = self._counted.col[self._gaps], None
        if center:
            assert survey.sums is not None
            n_samples = or_ones(self.weights, self.shape[0]).copies.sum()
            mean = survey.sums / n_samples * survey.scale
            if fills is not None:
                mean += (1 - survey.counts / n_samples) * fills
        return self._tensor(0 if fills is None else fills[features], mean, survey.scale)

    def filled(self, basis: Basis, latent: Array | None) -> Tensor:
        rows, features = self._counted.row[self._gaps], self._counted.col[self._gaps]
        values = 0 if basis.mean is None else basis.mean[features]
        if latent is not None:
            components = khatri_rao_rows(basis.factors, features)
            values = values + np.vecdot(latent[rows], components) * basis.scale
        return self._tensor(values, basis.origin, basis.scale)

    def _tensor(self, fills: Any, mean: Array | None, scale: float) -> Tensor:
        flat = self._counted
        if len(self._gaps):
            flat = flat.copy()
            flat.data[self._gaps] = fills
        table = Table.build(flat, self.shape[1:], mean, scale, self.weights)
        return SparseTensor(table, self.shape, mean, scale)

    def project(self, basis: Basis, with_gaps: Statistic) -> Array:
        return self.present(self.measure(basis, with_gaps) * basis.scale)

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
        observe = partial(
            SparseObserved, basis, table, components, table.dot(components)
        )
        incomplete = np.diff(table.gaps.indptr) > 0
        return in_batches(statistic, per_sample, observe, incomplete, basis.rank)

    def flattened(self) -> Any:
        return self._flat.tocsr(copy=True)
