"""Sparse samples as a matrix over the features that occur, centred implicitly."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..._algebra import Array, Shape
from ..._checks.weights import Weights, or_ones
from ..precision import MOST_CANCELLED


@dataclass(frozen=True)
class Table:
    """The samples `matrix - outer(roots, offset)`: one offset for all, by weight.

    Features that are zero throughout have no column, so nothing here has the size of
    a dense sample. The entries at `gaps` are missing, and read as zero.
    """

    matrix: Any  # CSR, (n_samples, n_columns), float64
    offset: Array  # (n_columns,)
    roots: Array  # (n_samples,): of the weights
    positions: dict[int, Array]  # of each column, along each feature mode
    gaps: Any  # CSR, with a one at each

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
        missing = np.isnan(flat.data)
        values = np.where(missing, offset[columns], flat.data / scale)
        shape = (n_samples, len(features))
        matrix = sparse.csr_array((values, (flat.row, columns)), shape=shape)

        # Only a column that nearly all of the weight stores can have a mean that dwarfs
        # its spread. Those are centred outright.
        copies = or_ones(weights, n_samples).copies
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
        places = flat.row[missing], columns[missing]
        gaps = sparse.csr_array((np.ones(missing.sum()), places), shape=shape)
        return cls(matrix, offset, roots, positions, gaps)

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
        offset, mass = self.offset, self.roots @ self.roots
        cross = np.outer(offset, self.matrix.T @ self.roots - mass / 2 * offset)
        return (self.matrix.T @ self.matrix).toarray() - cross - cross.T

    @cached_property
    def squared_norms(self) -> Array:
        """The squared norm of each sample."""
        stored = self.matrix.power(2).sum(axis=1)
        cross = self.roots * (self.offset @ self.offset) - 2 * (
            self.matrix @ self.offset
        )
        return stored + self.roots * cross
