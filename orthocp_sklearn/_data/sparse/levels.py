"""The levels that the gaps of sparse samples start from."""

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from ..._algebra.types import Array, Shape
from ..levels import Anchors, feature_levels
from ..precision import require_finite_sums

_MOST_LEVELS = 2**24  # the largest sample of which a dense copy is made for its gaps


def gap_levels(
    flat: Any, shape: Shape, copies: Array, scale: float
) -> tuple[Array, Anchors]:
    """Return the level of the feature of each NaN in a COO matrix, and the anchors."""
    features, columns = None, flat.col
    if prod(shape) > _MOST_LEVELS:
        # Lay the features that occur in a row, with a zero between each two.
        features, columns = np.unique(columns, return_inverse=True)
        shape, columns = (2 * len(features),), 2 * columns

    entry_copies = copies[flat.row]

    def by_feature(values: Any) -> Array:
        return np.bincount(columns, values * entry_copies, prod(shape)).reshape(shape)

    missing = np.isnan(flat.data)
    n_stored = np.bincount(columns, minlength=prod(shape)).reshape(shape)
    # The weight of the zeros that are not stored: exactly none, where there are none.
    unstored = np.maximum(copies.sum() - by_feature(1), 0)
    zeros = np.where(n_stored < np.count_nonzero(copies), unstored, 0)
    counts = by_feature(~missing) + zeros
    sums = require_finite_sums(by_feature(np.nan_to_num(flat.data)))
    levels = feature_levels(sums, counts)
    own = levels.ravel()[columns]

    def deviations() -> Array:
        stored = by_feature(np.nan_to_num((flat.data - own) / scale) ** 2)
        return np.sqrt(stored + zeros * (levels / scale) ** 2) * scale

    anchors = Anchors.find(levels, counts, deviations)
    if features is not None:
        anchors = replace(anchors, features=features[anchors.features // 2])
    return own[missing], anchors
