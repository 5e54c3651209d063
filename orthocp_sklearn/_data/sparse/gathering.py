"""From sparse data of any make, whole or in parts, to one SciPy array."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ..._algebra import Array, Shape
from ..libraries import is_dask, is_instance, with_numpy_mask


def as_scipy(data: Any, name: str) -> Any:
    """Return a SciPy sparse array if `data` is sparse, and otherwise None."""
    if sparse.issparse(data):
        return data
    if is_instance(data, "sparse", "SparseArray"):
        if data.fill_value != 0:
            raise ValueError(
                f"{name} is a sparse array whose absent entries are {data.fill_value}, "
                "but only zeros can be left out. Convert it with .todense()."
            )
        entries = data.asformat("coo")
        return sparse.coo_array((entries.data, tuple(entries.coords)), data.shape)
    if is_instance(data, "pyttb", "sptensor"):
        places = data.subs.reshape(-1, len(data.shape)).astype(np.int64)
        return sparse.coo_array((data.vals.ravel(), tuple(places.T)), data.shape)
    if is_dask(data):
        return _from_chunks(data, name)
    if isinstance(data, list | tuple) and any(map(_is_sparse, data)):
        return _from_samples(data, name)
    return None


def _is_sparse(data: Any) -> bool:
    others = ("sparse", "SparseArray"), ("pyttb", "sptensor")
    return sparse.issparse(data) or any(is_instance(data, *kind) for kind in others)


def _from_chunks(data: Any, name: str) -> Any:
    import dask
    from dask.array.utils import meta_from_array

    if not _is_sparse(meta_from_array(data)):
        return None
    chunks = [_coo(chunk, name) for chunk in dask.compute(*data.to_delayed().ravel())]
    shapes = np.reshape([chunk.shape for chunk in chunks], (*data.numblocks, -1))
    ends = [shapes[..., axis].cumsum(axis).ravel() for axis in range(data.ndim)]
    places = [
        [
            at.astype(np.int64) + end[i] - n
            for at, end, n in zip(chunk.coords, ends, chunk.shape, strict=True)
        ]
        for i, chunk in enumerate(chunks)
    ]
    return _joined(chunks, places, tuple(int(end[-1]) for end in ends))


def _from_samples(data: Sequence[Any], name: str) -> Any:
    samples = [_coo(item, name) for item in data]
    if len({sample.shape for sample in samples}) > 1:
        raise ValueError(
            f"{name} is ragged: its samples differ in shape. Resize them to one."
        )
    places = [[np.full(len(s.data), i), *s.coords] for i, s in enumerate(samples)]
    return _joined(samples, places, (len(samples), *samples[0].shape))


def _coo(part: Any, name: str) -> Any:
    if _is_sparse(part):
        return sparse.coo_array(as_scipy(part, name))
    dense = with_numpy_mask(part)
    return sparse.coo_array(
        np.ma.filled(dense * 1.0, np.nan) if np.ma.is_masked(dense) else dense
    )


def _joined(parts: list[Any], places: list[list[Array]], shape: Shape) -> Any:
    values = np.concatenate([part.data for part in parts])
    return sparse.coo_array((values, tuple(np.hstack(places))), shape)
