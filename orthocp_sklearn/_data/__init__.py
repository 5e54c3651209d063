"""The only layer that touches X. `protocol` says what it offers."""

from functools import partial
from math import prod
from typing import Any

import numpy as np
from scipy.sparse import issparse

from .._algebra import Array, Shape
from .._algebra.components import Components
from .._checks.limits import require_memory
from .dense.blocks import Blocks, LocalBlocks
from .dense.projection import expand_block
from .dense.samples import DenseSamples
from .dense.tensor import MemoryTensor
from .libraries import is_dask
from .precision import working_dtype
from .protocol import Basis, Samples, Tensor
from .recognition import as_array
from .sparse.samples import SparseSamples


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
        from .dense.dask import DaskBlocks

        return DaskBlocks.open(array)
    return LocalBlocks(array, tuple(map(int, array.shape)))
