"""The only layer that touches X. `protocol` says what it offers."""

from functools import partial
from math import prod
from typing import Any

import numpy as np

from .._core.aliases import Array, Shape
from .._core.limits import require_memory, working_dtype
from .._core.linalg import Components
from .blocks import Blocks
from .dense import DenseSamples, expand_block
from .dense_tensor import MemoryTensor
from .inputs import Input, Storage
from .protocol import Basis, Samples, Tensor
from .sparse import SparseSamples


def open_samples(X: Input) -> Samples:
    """Pick the handler for the user's array."""
    if X.storage == "sparse":
        return SparseSamples(X.array)
    return DenseSamples(blocks_of(X))


def blocks_of(X: Input) -> Blocks:
    """Return the reader of an array that is not sparse."""
    return _blocks(X.array, X.storage)


def as_tensor(array: Array, split: int = 1) -> Tensor:
    """Wrap a small float array that the package made itself, as it is."""
    return MemoryTensor(np.ascontiguousarray(array), split)


def reconstruct(scores: Input, basis: Basis, layout: Shape) -> Any:
    """Return dense samples of shape `layout`; lazily, for scores in a Dask array."""
    array = scores.array
    storage = scores.storage
    n_samples = array.shape[0]
    dtype = working_dtype(array.dtype)
    if storage != "dask":
        require_memory(
            n_samples * prod(layout) * dtype.itemsize,
            f"Reconstructing {n_samples} samples of shape {layout}",
            "Pass the scores in batches, or as a Dask array.",
        )
    components = Components(basis.factors, n_samples, dtype)
    kernel = partial(expand_block, basis, components, layout)
    blocks = _blocks(array.toarray() if storage == "sparse" else array, storage)
    return blocks.map(kernel, layout, dtype)


def _blocks(array: Any, storage: Storage) -> Blocks:
    if storage == "dask":
        from .dask import DaskBlocks

        return DaskBlocks.of(array)
    return Blocks.of(array)
