"""The passes of a fit over sparse data."""

from collections.abc import Mapping, Sequence
from copy import copy
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from ..._algebra.contractions import column_dots
from ..._algebra.types import Array, Shape
from ..gaps import require_observed
from ..protocol import Tensor, Unfoldings
from .table import Table
from .unfoldings import SparseUnfoldings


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
