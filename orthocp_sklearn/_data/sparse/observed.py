"""Sums over the observed entries of sparse samples."""

from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from ..._algebra import Array
from ..protocol import Basis, Observed
from .table import Table


class SparseObserved(Observed):
    """Some rows of a table. `components` holds K at the table's columns."""

    def __init__(
        self, basis: Basis, table: Table, components: Array, products: Array, rows: Any
    ) -> None:
        self._basis, self._table, self._components = basis, table, components
        self._rows, self._gaps = rows, table.gaps[rows]
        self.products, self.squared_norms = products[rows], table.squared_norms[rows]
        self.n_gaps, self.complete = np.diff(self._gaps.indptr), not self._gaps.nnz

    @cached_property
    def overlaps(self) -> Array:
        if self.complete:
            return self._basis.gram()
        places = (self._gaps.indices[a:b] for a, b in pairwise(self._gaps.indptr))
        parts = (self._components[at] for at in places)
        return self._basis.gram() - np.array([part.T @ part for part in parts])

    def squared_slice_gaps(self, mode: int) -> Array:
        gaps, length = self._gaps.tocoo(), self._basis.sample_shape[mode - 1]
        places = gaps.row, self._table.positions[mode][gaps.col]
        counts = sparse.csr_array((gaps.data, places), (gaps.shape[0], length))
        return counts.power(2).sum(axis=1)

    def summed_errors(self, coordinates: Array) -> Array:
        """Only stored entries are summed one by one. The zeros' share comes from norms.

        That share is left out where it is no more than the rounding of the norms.
        """
        offset, n = self._table.offset, len(coordinates)

        def by_sample(entries: Any, values: Any) -> tuple[Array, Array]:
            """Return the errors at some entries, and at zeros in their places."""
            rebuilt = np.vecdot(coordinates[entries.row], self._components[entries.col])
            rebuilt += offset[entries.col]
            errors = (rebuilt - values) ** 2, rebuilt**2
            return tuple(np.bincount(entries.row, e, n) for e in errors)  # type: ignore[return-value]

        stored, gaps = self._table.matrix[self._rows], self._gaps
        stored = (stored - stored.multiply(gaps)).tocoo()
        at_stored, if_zero = by_sample(stored, stored.data)
        everywhere = np.vecdot(coordinates @ self._basis.gram(), coordinates)
        everywhere += 2 * coordinates @ (offset @ self._components) + offset @ offset
        at_zeros = everywhere - if_zero - by_sample(gaps.tocoo(), 0)[1]
        rounding = 64 * np.finfo(np.float64).eps * everywhere
        return at_stored + np.where(at_zeros > rounding, at_zeros, 0)
