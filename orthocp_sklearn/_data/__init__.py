"""The only layer that touches X. `protocol` says what it offers."""

from functools import partial
from math import prod
from typing import Any

from scipy.sparse import issparse

from .._algebra import Shape
from .._limits import require_memory
from .blocks import Blocks, LocalBlocks
from .common import working_dtype
from .components import Components
from .dense_samples import DenseSamples, expand_block
from .protocol import Basis, Samples
from .sparse import SparseSamples
from .validation import as_array, is_dask

__all__ = ["as_array", "open_samples", "reconstruct"]


def open_samples(data: Any, name: str) -> Samples:
    """Validate the user's array, called `name` in errors, and pick its handler."""
    array = as_array(data, name)
    return SparseSamples(array) if issparse(array) else DenseSamples(_blocks(array))


def reconstruct(coordinates: Any, basis: Basis, layout: Shape) -> Any:
    """Return dense samples of shape `layout`; lazily, for Dask coordinates."""
    n_samples, dtype = coordinates.shape[0], working_dtype(coordinates.dtype)
    if not is_dask(coordinates):
        require_memory(
            n_samples * prod(layout) * dtype.itemsize,
            f"Reconstructing {n_samples} samples of shape {layout}",
            "Pass the coordinates in batches, or as a Dask array.",
        )
    if issparse(coordinates):
        coordinates = coordinates.toarray()
    components = Components(basis.factors, n_samples, dtype)
    kernel = partial(expand_block, basis, components, layout)
    return _blocks(coordinates).map(kernel, layout, dtype)


def _blocks(array: Any) -> Blocks:
    if is_dask(array):
        from .dask import DaskBlocks

        return DaskBlocks.open(array)
    return LocalBlocks(array, tuple(map(int, array.shape)))
