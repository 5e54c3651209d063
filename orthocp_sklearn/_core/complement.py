"""Extending an orthonormal basis by what it lacks of some vectors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .aliases import Array
from .constraints import GRAM_CONDITION, unit_columns
from .linalg import descending_eigh

# A unit vector with a smaller square outside the basis is inside it, but for rounding.
_ROUNDING_FLOOR = 1e-24
# A second round starts from unit vectors. One that then loses half its length was
# rounding error, which the first round magnified.
SECOND_FLOOR = 0.25


@dataclass(frozen=True)
class Complement:
    """Orthonormal columns that are orthogonal to a basis, and how they were made.

    `columns` is `basis @ of_basis + vectors @ of_vectors`.
    """

    columns: Array
    of_basis: Array
    of_vectors: Array

    @classmethod
    def of(cls, basis: Array, vectors: Array, floors: Sequence[float]) -> "Complement":
        """Orthonormalise the part of some unit vectors that is outside the basis.

        There is a round for each floor, which drops the directions with a smaller
        square. A second round mends the orthogonality that the first loses.
        """
        columns = vectors
        of_basis = np.zeros((basis.shape[1], vectors.shape[1]))
        of_vectors = np.eye(vectors.shape[1])
        for number, floor in enumerate(floors):
            inside = basis.T @ columns
            outside = columns - basis @ inside
            # Whitening a Gram matrix takes only matrix products, unlike QR.
            squares, rotation = descending_eigh(outside.T @ outside)
            kept = squares > max(floor, GRAM_CONDITION * squares.max(initial=0))
            whitening = rotation[:, kept] / np.sqrt(squares[kept])
            if number > 0 and kept.all():
                # Rounding alone chose this rotation, so undo it.
                whitening = whitening @ rotation.T
            columns = outside @ whitening
            of_basis = (of_basis - inside) @ whitening
            of_vectors = of_vectors @ whitening
        return cls(columns, of_basis, of_vectors)


def orthogonal_complement(basis: Array, vectors: Array) -> Array:
    """Orthonormalise the part of `vectors` that is outside an orthonormal basis.

    Directions no larger than the rounding error are left out, so there may be none.
    """
    floors = (_ROUNDING_FLOOR, SECOND_FLOOR)
    return Complement.of(basis, unit_columns(vectors), floors).columns
