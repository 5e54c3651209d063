"""The first stage of compression: which feature axis to shrink, and how far.

The axis's Gram matrix is a sum over all the samples. Its leading eigenvectors are the
basis, and its other eigenvalues bound what any component outside the basis can hold.
"""

from dataclasses import dataclass
from math import prod

import numpy as np

from .._core.aliases import Array, Shape
from .._core.constraints import Constraints
from .._core.linalg import descending_eigh
from .._data.protocol import Tensor
from .spectral import leading_subspace

# The directions to keep beyond those that an axis is known to need.
SPARE_DIRECTIONS = 4
# Cutting X by less than this does not repay the Gram matrix and the product.
_LEAST_CUT = 0.4
# In a Gram matrix, each entry of X costs as many operations as the axis is long.
_LONGEST_GRAM = 1024
# Decomposing a Gram matrix takes length**3 operations, and so many of those take as
# long as one entry of a pass.
_DECOMPOSED_ENTRIES = 16
# A free axis starts with the directions that hold more than this fraction of the sum of
# squares, divided by R. On images the weakest component holds several times as much, so
# the check seldom has to widen the basis.
_WEAKEST_DIRECTION = 0.04
# The first direction counts for at most so many times the others there. Without
# centring it holds the mean, which says nothing of the weakest component.
_MOST_IN_FIRST = 3


def axes_that_can_shrink(shape: Shape, constraints: Constraints) -> list[int]:
    """Return the feature axes that are long enough, the most promising first.

    Free axes lead, since an orthonormal one needs R directions. Of equal axes, the last
    and the first can be multiplied without a copy.
    """

    def can_shrink(mode: int) -> bool:
        needed = constraints.rank if mode in constraints.orthogonal else 0
        return needed + 2 * SPARE_DIRECTIONS < (1 - _LEAST_CUT) * shape[mode]

    def promise(mode: int) -> tuple[int, ...]:
        return mode in constraints.free, shape[mode], mode == len(shape) - 1, -mode

    return sorted(filter(can_shrink, range(1, len(shape))), key=promise, reverse=True)


def has_cheap_gram(shape: Shape, mode: int) -> bool:
    """Return whether an axis's Gram matrix costs no more than a few passes."""
    length = shape[mode]
    return length <= _LONGEST_GRAM and length**3 <= _DECOMPOSED_ENTRIES * prod(shape)


@dataclass(frozen=True)
class Spectrum:
    """The leading eigenpairs of one axis's Gram matrix; all, if the axis is short."""

    mode: int
    values: Array
    vectors: Array

    @classmethod
    def of(cls, tensor: Tensor, mode: int, rank: int, gram: Array | None) -> "Spectrum":
        """Decompose the Gram matrix. If it is not known yet, X is read for it."""
        if gram is None:
            whole = has_cheap_gram(tensor.shape, mode)
            most = tensor.shape[mode] if whole else 2 * (rank + 2 * SPARE_DIRECTIONS)
            squares, vectors = leading_subspace(tensor.unfoldings(mode, {}), most)
        else:
            squares, vectors = descending_eigh(gram)
        return cls(mode, squares, vectors)

    def first_width(self, constraints: Constraints) -> int:
        """Return the number of directions to try first.

        Noise raises every eigenvalue, so noisy data keeps most of them or all.
        """
        values = self.values
        rank = constraints.rank
        # On an orthonormal axis, the weakest component holds at most the R-th
        # eigenvalue, less what noise adds to that.
        at_most = values[min(rank, len(values)) - 1] - values[-1]
        if_orthonormal = max(self.n_above(at_most), rank + 2 * SPARE_DIRECTIONS)
        if self.mode in constraints.orthogonal:
            return if_orthonormal
        rest = values[1:].sum()
        total = rest + min(values[0], _MOST_IN_FIRST * rest)
        width = max(self.n_above(_WEAKEST_DIRECTION * total / rank), SPARE_DIRECTIONS)
        # If the axis may yet be chosen, twice the width costs less than a new pass.
        may_be_chosen = any(self.mode in modes for modes in constraints.choices)
        if may_be_chosen and width < if_orthonormal <= 2 * width:
            return if_orthonormal
        return width

    def n_above(self, least: float) -> int:
        """Count the directions that hold a sum of squares above `least`."""
        return int(np.count_nonzero(self.values > least))

    def bases(self, width: int) -> dict[int, Array]:
        """Return the basis by its mode, or none if it would cut too little."""
        if width >= min(len(self.values), (1 - _LEAST_CUT) * len(self.vectors)):
            return {}
        return {self.mode: np.ascontiguousarray(self.vectors[:, :width])}
