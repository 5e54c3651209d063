"""The matrices of Algorithm 1 for sparse data."""

from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from ..._algebra import Array, Shape
from ..protocol import unfoldings_shape
from .table import Table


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
        self._roots, self._mass = table.roots, float(table.roots @ table.roots)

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
        return (
            rows
            - self._roots[:, None] * (self._roots @ rows)[..., None, :] / self._mass
        )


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
