"""The passes of a fit over sparse data.

Time and memory follow the stored entries and the factors.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from .._core.aliases import Array, Shape
from .._core.limits import DOUBLE, MOST_CANCELLED
from .._core.linalg import Product
from .._core.threads import cached_property
from .._core.validation import Weights
from .protocol import Partial, Tensor, Unfoldings, unfoldings_shape


@dataclass(frozen=True)
class Table:
    """The samples `matrix - outer(roots, offset)`: one offset for all, by weight.

    Features that are zero throughout have no column, so nothing here has the size of
    a dense sample. The entries at `missing` are missing, and read as zero.
    """

    # (n_samples, n_columns), as a CSR array of float64.
    matrix: Any
    # (n_columns,): what is still to be taken off every sample to centre it.
    offset: Array
    # (n_samples,): the roots of the weights.
    roots: Array
    # The position of each column along each feature mode.
    positions: dict[int, Array]
    # A CSR array with a one at each missing value.
    missing: Any

    @classmethod
    def build(
        cls,
        flat: Any,
        sample_shape: Shape,
        mean: Array | None,
        scale: float,
        weights: Weights | None = None,
    ) -> "Table":
        """Make the table of (flat - mean) / scale, from a canonical COO matrix."""
        n_samples = flat.shape[0]
        features = np.unique(flat.col)
        if mean is not None:
            features = np.union1d(features, np.flatnonzero(mean))
        columns = np.searchsorted(features, flat.col)
        offset = np.zeros(len(features)) if mean is None else mean[features] / scale
        is_missing = np.isnan(flat.data)
        values = np.where(is_missing, offset[columns], flat.data / scale)
        shape = (n_samples, len(features))
        matrix = sparse.csr_array((values, (flat.row, columns)), shape=shape)

        # Only a column that nearly all of the weight stores can have a mean that dwarfs
        # its standard deviation. Those are centred outright.
        copies = weights.copies if weights else np.ones(n_samples)
        stored = np.bincount(columns, copies[flat.row], len(features))
        full = stored > MOST_CANCELLED * (copies.sum() - stored)
        if offset[full].any():
            counted = sparse.csr_array(np.sign(copies)[:, None])
            matrix = matrix - counted @ sparse.csr_array((offset * full)[None])
            offset = offset * ~full
        roots = np.sqrt(copies)
        if weights:
            matrix = sparse.diags_array(roots) @ matrix
        positions = dict(enumerate(np.unravel_index(features, sample_shape), 1))
        places = flat.row[is_missing], columns[is_missing]
        missing = sparse.csr_array((np.ones(is_missing.sum()), places), shape=shape)
        return cls(matrix, offset, roots, positions, missing)

    @property
    def incomplete(self) -> Array:
        """Whether each sample has a missing value."""
        return np.diff(self.missing.indptr) > 0

    def khatri_rao(self, factors: Mapping[int, Array], rank: int) -> Array:
        """Multiply the given feature factors at each column: (n_columns, rank)."""
        product = np.ones((len(self.offset), rank))
        for mode, factor in factors.items():
            product *= factor[self.positions[mode]]
        return product

    def dot(self, columns: Array) -> Array:
        """Return the samples times a matrix with a row per column."""
        return self.matrix @ columns - np.outer(self.roots, self.offset @ columns)

    def transposed_dot(self, rows: Array) -> Array:
        """Return the transposed samples times a matrix with a row per sample."""
        return self.matrix.T @ rows - np.outer(self.offset, self.roots @ rows)

    def gram(self) -> Array:
        """Return the transposed samples times the samples."""
        offset = self.offset
        mass = self.roots @ self.roots
        cross = np.outer(offset, self.matrix.T @ self.roots - mass / 2 * offset)
        return (self.matrix.T @ self.matrix).toarray() - cross - cross.T

    @cached_property
    def squared_norms(self) -> Array:
        """The squared norm of each sample."""
        stored = self.matrix.power(2).sum(axis=1)
        of_offset = self.roots * (self.offset @ self.offset)
        cross = of_offset - 2 * (self.matrix @ self.offset)
        return stored + self.roots * cross


class SparseTensor(Tensor):
    """The dimension tree of a `Table`: the samples against all the feature modes."""

    dtype = DOUBLE

    def __init__(
        self, table: Table, shape: Shape, mean: Array | None, scale: float
    ) -> None:
        self.shape = shape
        self.mean = mean
        self.scale = scale
        self.squared_norm = float(table.squared_norms.sum())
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

    def dense(self, dtype: np.dtype[Any]) -> Array:
        return self._combined(np.eye(self.shape[0]), dtype)

    def pseudo_samples(self, basis: Array) -> Tensor:
        rows = self._table.transposed_dot(basis).T
        return tensor_of_rows(self._table, rows, self.shape[1:])

    def power_step(
        self, directions: Array, dtype: np.dtype[Any]
    ) -> tuple[Array, Array]:
        Z = self._table.dot(directions[:, self._features()].T)
        return Z, self._combined(Z, dtype)

    def gram(self) -> Array:
        gram = np.zeros((prod(self.shape[1:]),) * 2)
        features = self._features()
        gram[np.ix_(features, features)] = self._table.gram()
        return gram

    def _combined(self, columns: Array, dtype: np.dtype[Any]) -> Array:
        flat = np.zeros((columns.shape[1], prod(self.shape[1:])), dtype)
        features = self._features()
        # One product for all the rows would take three times the memory.
        for row, column in zip(flat, columns.T, strict=True):
            row[features] = self._table.transposed_dot(column[:, None])[:, 0]
        return flat.reshape(-1, *self.shape[1:])

    def _features(self) -> Array:
        """Return the flat index of each column of the table."""
        return np.ravel_multi_index([*self._table.positions.values()], self.shape[1:])


def tensor_of_rows(table: Table, rows: Array, sample_shape: Shape) -> SparseTensor:
    """Return pseudo-samples that have a value at each column of a table."""
    small = replace(
        table,
        matrix=sparse.csr_array(rows),
        offset=np.zeros_like(table.offset),
        roots=np.ones(len(rows)),
    )
    return SparseTensor(small, (len(rows), *sample_shape), None, 1.0)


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


class SparseUnfoldings:
    """Sparse matrices S_i without their empty columns, and a correction for the mean.

    The table's offset is the mean of its matrix, so centring depends on where the
    samples are. Summed out, they get a centred factor. Along the rows, M = H S for the
    centring matrix H. Among the columns, MM' = SS' - mass TT', where T is the
    same unfolding of the offset, and the mass is the sum of the weights.
    """

    transposed = False
    dtype = np.dtype(np.float64)

    def __init__(
        self, table: Table, shape: Shape, mode: int, factors: Mapping[int, Array]
    ) -> None:
        self.shape = count, n, _ = unfoldings_shape(shape, mode, factors)
        centred = bool(table.offset.any())
        self._centre_rows = centred and mode == 0
        self._roots = table.roots
        self._mass = float(table.roots @ table.roots)

        rest = [
            axis for axis in table.positions if axis != mode and axis not in factors
        ]
        width = prod(shape[axis] for axis in rest)
        place = np.zeros(len(table.offset), dtype=np.int64)
        for axis in rest:
            place = place * shape[axis] + table.positions[axis]
        feature_factors = {axis: U for axis, U in factors.items() if axis}
        scales = table.khatri_rao(feature_factors, count).T

        entries = table.matrix.tocoo()
        rows = entries.row if mode == 0 else table.positions[mode][entries.col]
        columns = place[entries.col]
        values = entries.data * scales[:, entries.col]
        self._offsets: list[Any] = []
        if 0 in factors:
            weights = self._centred(factors[0]) if centred else factors[0]
            values *= weights[entries.row].T
        elif mode != 0:
            columns = entries.row.astype(np.int64) * width + columns
            if centred:
                self._offset_columns, self._offsets = _matrices(
                    table.offset * scales, table.positions[mode], place, n
                )
        self._columns, self._matrices = _matrices(values, rows, columns, n)

    def gram(self) -> Array:
        grams = np.array([(S @ S.T).toarray() for S in self._matrices])
        for gram, T in zip(grams, self._offsets, strict=False):
            gram -= self._mass * (T @ T.T).toarray()
        return self._centre(self._centre(grams).mT)

    def gram_dot(self, vectors: Array) -> Array:
        vectors = self._centre(vectors)
        result = _outer_dots(self._matrices, vectors)
        if self._offsets:
            result -= self._mass * _outer_dots(self._offsets, vectors)
        return self._centre(result)

    outer_dot = gram_dot

    def dot(self, vectors: Array) -> Array:
        count, _, k = vectors.shape
        result = _dots(self._matrices, vectors[:, self._columns])
        if self._offsets:
            summed = np.tensordot(
                vectors.reshape(count, len(self._roots), -1, k), self._roots, (1, 0)
            )
            result -= _dots(self._offsets, summed[:, self._offset_columns])
        return self._centre(result)

    def squared_row_norms(self) -> Array:
        squares = _row_squares(self._matrices)
        if self._offsets:
            squares -= self._mass * _row_squares(self._offsets)
        if self._centre_rows:
            unit = self._roots / np.sqrt(self._mass)
            units = np.broadcast_to(unit[:, None], (*squares.shape, 1))
            cross = _outer_dots(self._matrices, units)[:, :, 0]
            squares += unit * (unit * (cross @ unit)[:, None] - 2 * cross)
        return np.maximum(squares, 0)

    def _centre(self, stack: Array) -> Array:
        return self._centred(stack) if self._centre_rows else stack

    def _centred(self, rows: Array) -> Array:
        """Apply H to a matrix, or a stack of them, with a row per sample."""
        sums = (self._roots @ rows)[..., None, :]
        return rows - self._roots[:, None] * sums / self._mass


def _matrices(
    values: Array, rows: Array, columns: Array, n_rows: int
) -> tuple[Array, list[Any]]:
    """Return the columns in use, and a matrix over them for each row of `values`."""
    used, compact = np.unique(columns, return_inverse=True)
    shape = (n_rows, len(used))
    return used, [sparse.csr_array((own, (rows, compact)), shape) for own in values]


def _dots(matrices: list[Any], vectors: Array) -> Array:
    return np.array([S @ Y for S, Y in zip(matrices, vectors, strict=True)])


def _outer_dots(matrices: list[Any], vectors: Array) -> Array:
    return np.array([S @ (S.T @ V) for S, V in zip(matrices, vectors, strict=True)])


def _row_squares(matrices: list[Any]) -> Array:
    return np.array([S.power(2).sum(axis=1) for S in matrices])
