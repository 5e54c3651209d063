"""The feasible set: which modes are orthonormal, and the projection onto it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .aliases import Array
from .linalg import column_dots
from .threads import cached_property

# Eigenvalues below this fraction of the largest are lost in rounding error.
GRAM_CONDITION = 1e-12


def polar(matrix: Array) -> Array:
    """Return the nearest matrix with orthonormal columns."""
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    return left @ right


def rough_polar(matrix: Array) -> Array:
    """Return `polar` in a third of the time, as accurately as float32 would give it."""
    values, vectors = np.linalg.eigh(matrix.T @ matrix)
    if values[0] <= GRAM_CONDITION * values[-1]:
        return polar(matrix)
    return matrix @ ((vectors / np.sqrt(values)) @ vectors.T)


def unit_columns(matrix: Array) -> Array:
    """Scale the columns to length one. A zero column becomes a constant one."""
    norms = np.sqrt(column_dots(matrix, matrix))
    if norms.all():
        return matrix * (1 / norms)
    return unit_columns(np.where(norms > 0, matrix, 1.0))


@dataclass(frozen=True)
class Constraints:
    """The rank, and the ascending orthonormal modes of a tensor of order `ndim`."""

    rank: int
    ndim: int
    orthogonal: tuple[int, ...]
    # Whether the constraints need only hold as well as float32 can tell. That
    # marks a float32 core, on which momentum has rules of its own.
    rough: bool = False
    # For orthogonal_modes="auto": the sets of modes to choose from, the later axes
    # first. `orthogonal` is then only a guess, which the compression is made for.
    choices: tuple[tuple[int, ...], ...] = ()

    def chosen(self, orthogonal: tuple[int, ...]) -> "Constraints":
        """Settle on one set of orthonormal modes."""
        return replace(self, orthogonal=orthogonal, choices=())

    @cached_property
    def free(self) -> tuple[int, ...]:
        """The modes whose factors only have unit columns."""
        return tuple(mode for mode in range(self.ndim) if mode not in self.orthogonal)

    @cached_property
    def order(self) -> tuple[int, ...]:
        """The modes as the paper numbers them: free first, then orthonormal."""
        return self.free + self.orthogonal

    def nearest(self, mode: int, matrix: Array) -> Array:
        """Return the feasible factor of `mode` nearest to `matrix`."""
        if mode not in self.orthogonal:
            return unit_columns(matrix)
        return rough_polar(matrix) if self.rough else polar(matrix)

    def approach(self, mode: int, matrix: Array) -> Array:
        """Bring a nearly feasible matrix nearer, by one Newton-Schulz step."""
        if mode not in self.orthogonal:
            return unit_columns(matrix)
        return 1.5 * matrix - 0.5 * (matrix @ (matrix.T @ matrix))

    def all_nearest(self, matrices: Sequence[Array]) -> list[Array]:
        """Return the nearest feasible factor to one matrix per mode."""
        return [self.nearest(mode, matrix) for mode, matrix in enumerate(matrices)]
