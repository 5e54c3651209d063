"""Projecting dense samples on a fitted basis, and rebuilding them."""

import numpy as np

from ..._algebra import Array, Shape
from ..._algebra.components import Components
from ..._algebra.contractions import squared_norm
from ..._algebra.product import Matricised
from ..precision import cancels, working_dtype
from ..protocol import Basis
from .blocks import Kernel
from .reader import Reader


def project_whole(array: Array, split: int, basis: Basis) -> Array | None:
    """Project an array in place, unless its mean is too large to take off afterwards.

    Gaps and infinities show in the result, so they need no pass of their own.
    """
    factors, origin = dict(enumerate(basis.factors, 1)), basis.origin
    with np.errstate(invalid="ignore", over="ignore"):
        if origin is not None and cancels(
            squared_norm(origin / basis.scale), basis.total_variance
        ):
            return None
        Z = Matricised.of(array, split).product(0, factors).contract_others(0, factors)
        Z = Z if origin is None else Z - basis.project(origin)
        return Z.astype(array.dtype, copy=False)


def project_block(
    basis: Basis,
    components: Components,
    with_gaps: Kernel,
    raw: Array,
    coordinates: Array | None = None,
) -> Array:
    """Project a block, if need be. Rows that are not finite get `with_gaps`."""
    if coordinates is None:
        read = Reader(working_dtype(raw.dtype), basis.origin)
        with np.errstate(invalid="ignore", over="ignore"):
            coordinates = components.project(read(raw))
    rows = ~np.isfinite(coordinates).all(axis=1)
    if rows.any():
        coordinates = coordinates.copy()
        coordinates[rows] = with_gaps(raw if rows.all() else raw[rows]) * basis.scale
    return coordinates


def expand_block(
    basis: Basis, components: Components, layout: Shape, raw: Array
) -> Array:
    """Turn a block of coordinates into samples of shape `layout`."""
    coordinates = Reader(working_dtype(raw.dtype))(raw)
    if not np.isfinite(coordinates).all():
        raise ValueError(
            "The coordinates contain NaN or infinity. Pass the output of transform."
        )
    block = components.expand(coordinates).reshape(-1, *layout)
    if basis.origin is not None:
        block += basis.origin.reshape(layout)
    return block
