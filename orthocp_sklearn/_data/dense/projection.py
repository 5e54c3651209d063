"""Dense samples against a fitted basis: projecting, measuring and rebuilding them."""

from functools import partial
from typing import Any

import numpy as np

from ..._algebra.product import Matricised
from ..._algebra.types import Array, Shape
from ..gaps import coordinates_of, measure_with_gaps
from ..memory import CACHE_ENTRIES
from ..precision import DOUBLE, require_finite, working_dtype
from ..protocol import Basis, SampleFit, Statistic
from .blocks import Kernel
from .components import Components
from .incomplete import Conditioner
from .reader import Reader, without_gaps


def project_whole(array: Array, split: int, basis: Basis) -> Array:
    factors = dict(enumerate(basis.factors, 1))
    Z = Matricised.of(array, split).product(0, factors).contract_others(0, factors)
    if basis.mean is not None:
        Z -= Components(basis.factors, 1, DOUBLE).project(basis.mean)
    return Z.astype(array.dtype, copy=False)


def project_block(
    basis: Basis,
    components: Components,
    measure: Kernel,
    dtype: np.dtype[Any],
    raw: Array,
) -> Array:
    with np.errstate(invalid="ignore", over="ignore"):
        coordinates = components.project(Reader(dtype, basis.mean)(raw))
    rows = ~np.isfinite(coordinates).all(axis=1)
    if rows.any():
        coordinates[rows] = measure(coordinates_of, raw[rows]) * basis.scale
    return coordinates


def measurer(basis: Basis) -> Kernel:
    """Return the function from a statistic and a raw block to its values there."""
    n_samples = max(1, CACHE_ENTRIES // basis.n_features)
    components = Components(basis.factors, n_samples, DOUBLE)
    return partial(_measure_block, basis, components, Conditioner(basis))


def _measure_block(
    basis: Basis,
    components: Components,
    conditioner: Conditioner,
    statistic: Statistic,
    raw: Array,
    *per_sample: Array,
) -> Array:
    block = Reader(DOUBLE, basis.mean, basis.scale)(raw).reshape(len(raw), -1)
    missing, n_features = np.isnan(block), block.shape[1]
    incomplete: Any = missing.any(axis=1)
    if incomplete.any():
        block = without_gaps(block)
    with np.errstate(invalid="ignore", over="ignore"):
        products = components.project(block)
    require_finite(np.abs(products).max())  # infinity shows in every product

    def error(rows: Any, coordinates: Array) -> Array:
        difference = components.expand(coordinates).reshape(-1, n_features)
        difference -= block[rows]
        if incomplete[rows].any():
            difference *= ~missing[rows]
        return np.vecdot(difference, difference)

    def fit_complete(rows: Any) -> SampleFit:
        Z = products[rows]

        def quick_error() -> Array:
            """Subtract squared norms, unless that leaves too few digits."""
            with np.errstate(over="ignore", invalid="ignore"):
                squares = np.vecdot(block, block)[rows]
                left = squares - np.vecdot(2 * Z - Z @ basis.gram(), Z)
            return left if np.all(left > 1e-3 * squares) else error(rows, Z)

        return SampleFit(Z, np.full(len(Z), n_features), None, quick_error)

    def fit_incomplete(rows: Array) -> SampleFit:
        gaps = missing[rows]
        found = conditioner(products[rows], gaps)
        n_observed = n_features - np.count_nonzero(gaps, axis=1)
        return SampleFit(
            found.coordinates, n_observed, found, partial(error, rows, found.latent)
        )

    return measure_with_gaps(
        statistic, per_sample, fit_complete, fit_incomplete, incomplete, basis.rank
    )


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
    if basis.mean is not None:
        block += basis.mean.reshape(layout)
    return block
