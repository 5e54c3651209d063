"""The passes of a fit over sparse data."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import prod

import numpy as np
from scipy import sparse

from ..._algebra import Array, Shape
from ..._algebra.product import Product
from ..precision import DOUBLE
from ..protocol import Partial, Tensor, Unfoldings
from .table import Table
from .unfoldings import SparseUnfoldings


class SparseTensor(Tensor):
    """The dimension tree of a `Table`: the samples against all the feature modes."""

    dtype, is_dense = DOUBLE, False

    def __init__(
        self, table: Table, shape: Shape, mean: Array | None, scale: float
    ) -> None:
        self.shape, self.mean, self.scale = shape, mean, scale
        self.squared_norm = float(table.squared_norms.sum())
        # A stored entry, or a feature that occurs, costs about ten dense entries.
        self.n_entries = min(10 * (table.matrix.nnz + len(table.offset)), prod(shape))
        self._table = table

    def product(self, mode: int, factors: Mapping[int, Array]) -> Partial:
        table = self._table
        if mode:
            return _ColumnProduct(table, self.shape, table.transposed_dot(factors[0]))
        features = {axis: factors[axis] for axis in table.positions}
        return Product(
            table.dot(table.khatri_rao(features, factors[1].shape[1])).T, (0,)
        )

    def unfoldings(self, mode: int, factors: Mapping[int, Array]) -> Unfoldings:
        return SparseUnfoldings(self._table, self.shape, mode, factors)

    def combine_samples(self, columns: Array) -> Array:
        flat = np.zeros((columns.shape[1], prod(self.shape[1:])))
        features = self._features()
        # One product for all the rows would take three times the memory.
        for row, column in zip(flat, columns.T, strict=True):
            row[features] = self._table.transposed_dot(column[:, None])[:, 0]
        return flat.reshape(-1, *self.shape[1:])

    def sketched(self, columns: Array) -> Tensor:
        table, rows = self._table, self._table.transposed_dot(columns).T
        matrix, offset, roots = (
            sparse.csr_array(rows),
            0 * table.offset,
            np.ones(len(rows)),
        )
        small = replace(table, matrix=matrix, offset=offset, roots=roots)
        return SparseTensor(small, (len(rows), *self.shape[1:]), None, 1.0)

    def dot(self, samples: Array) -> Array:
        return self._table.dot(samples.reshape(len(samples), -1)[:, self._features()].T)

    def gram(self) -> Array:
        gram, features = np.zeros((prod(self.shape[1:]),) * 2), self._features()
        gram[np.ix_(features, features)] = self._table.gram()
        return gram

    def _features(self) -> Array:
        """Return the flat index of each column of the table."""
        return np.ravel_multi_index([*self._table.positions.values()], self.shape[1:])


@dataclass(frozen=True)
class _ColumnProduct:
    """The transposed table times the sample factor: a row per feature that occurs."""

    table: Table
    shape: Shape
    columns: Array

    @property
    def modes(self) -> tuple[int, ...]:
        return tuple(self.table.positions)

    def contract_others(self, mode: int, factors: Mapping[int, Array]) -> Array:
        n_columns, rank = self.columns.shape
        others = {axis: factors[axis] for axis in self.modes if axis != mode}
        gather = sparse.csc_array(
            (np.ones(n_columns), self.table.positions[mode], np.arange(n_columns + 1)),
            shape=(self.shape[mode], n_columns),
        )
        return gather @ (self.table.khatri_rao(others, rank) * self.columns)
