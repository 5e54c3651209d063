"""The only layer that touches X. `protocol` says what it offers."""

from functools import partial
from math import prod
from typing import Any

import numpy as np
from scipy.sparse import issparse

from .._limits import require_memory, working_dtype
from .._linalg import Array, Components, Shape
from .blocks import Blocks
from .dense import DenseSamples, expand_block
from .dense_tensor import MemoryTensor
from .inputs import as_array, is_dask
from .protocol import Basis, Samples, Tensor
from .sparse import SparseSamples


def open_samples(data: Any, name: str) -> Samples:
    """Validate the user's array, called `name` in errors, and pick its handler."""
    array = as_array(data, name)
    return SparseSamples(array) if issparse(array) else DenseSamples(_blocks(array))


def as_tensor(array: Array, split: int = 1) -> Tensor:
    """Wrap a small float array that the package made itself, as it is."""
    return MemoryTensor(np.ascontiguousarray(array), split)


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

        return DaskBlocks.of(array)
    return Blocks.of(array)
