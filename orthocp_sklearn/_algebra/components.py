"""Products with the matrix K of components, for blocks of dense samples."""

from collections.abc import Sequence
from math import prod

from numpy.typing import DTypeLike

from . import Array
from .contractions import (
    contract_stack,
    khatri_rao,
    mode_stack,
    squarest_split,
)


class Components:
    """K in factored form. It is formed whole only if there are many samples."""

    def __init__(
        self, factors: Sequence[Array], n_samples: int, dtype: DTypeLike
    ) -> None:
        self.sample_shape = tuple(len(factor) for factor in factors)
        inner = squarest_split((n_samples, *self.sample_shape)) - 1
        self._row_factors = list(factors[:inner])
        self._columns = khatri_rao(factors[inner:], dtype)
        self.work_per_sample = len(self._columns) * prod(
            self.sample_shape[:inner]
        )  # entries

    def project(self, block: Array) -> Array:
        """Return X K, of shape (n, R), for a block of n samples."""
        rank, width = self._columns.shape
        product = mode_stack(block.reshape(-1, width), self._columns, 1)
        stack = product.reshape(rank, -1, *map(len, self._row_factors))
        return contract_stack(stack, dict(enumerate(self._row_factors, 1))).T

    def expand(self, coordinates: Array) -> Array:
        """Return Z K' as a new block of samples."""
        rows = khatri_rao([coordinates, *self._row_factors], self._columns.dtype)
        return (rows.T @ self._columns).reshape(-1, *self.sample_shape)
