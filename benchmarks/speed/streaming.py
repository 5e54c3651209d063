"""`partial_fit`, beside the batch fit and IncrementalPCA."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import clone
from sklearn.decomposition import IncrementalPCA

from orthocp_sklearn import OrthogonalCP

from ..harness import Row, spread, timed, traced
from ..images import to_grey
from .workloads import Bench

N_BATCHES = 10


def _feed(model: Any, X: NDArray, n_batches: int = N_BATCHES) -> Any:
    model = clone(model)
    for batch in np.array_split(X, n_batches):
        model.partial_fit(batch)
    return model


def in_batches(bench: Bench, workload: str, center: bool) -> Iterator[Row]:
    """Ten batches, sorted by object. G is that of all the images on the components."""
    work = bench.load(workload)
    model = work.model(center=center)
    streamed = _feed(model, work.X)
    calls = {
        "ours": partial(_feed, model, work.X),
        "theirs": partial(_feed, IncrementalPCA(work.rank), work.flat),
    }
    seconds = bench.race(calls, 3)
    G, whole = (np.sum(m.transform(work.X) ** 2) for m in (streamed, model.fit(work.X)))
    yield {
        "G below the batch fit's": 1 - G / whole,
        "seconds": seconds.ours.median(),
        "IncrementalPCA's time over ours": spread(seconds.theirs / seconds.ours),
    }


def large_samples(bench: Bench) -> Iterator[Row]:
    """400 float64 images of 112 x 92 in batches of 50, with the height orthonormal."""
    X = to_grey(bench.images.pick(400)[0])[:, :112, :92].copy()
    rank = 2 if bench.quick else 20
    model = OrthogonalCP(rank, center=True, orthogonal_modes=(1,))
    calls = {
        "ours": partial(_feed, model, X, 8),
        "theirs": partial(_feed, IncrementalPCA(rank), X.reshape(len(X), -1), 8),
    }
    seconds = bench.race(calls, 7)
    yield {
        "seconds": seconds.ours.median(),
        "IncrementalPCA's time over ours": spread(seconds.theirs / seconds.ours),
    }


def longer(bench: Bench) -> Iterator[Row]:
    """The tenth ten batches against the first ten. Every ten are a new draw."""
    seconds, peaks = [], []
    model = bench.load("coil").model(center=True)
    for seed in range(2 if bench.quick else 10):
        *batches, last = np.array_split(bench.load("coil", seed).X, N_BATCHES)
        seconds.append(np.mean([timed(model.partial_fit, X)[1] for X in batches][1:]))
        peaks.append(traced(partial(model.partial_fit, last))[1])
    yield {
        "seconds a batch, at last": seconds[-1],
        "over at first": seconds[-1] / seconds[0],
        "peak MiB, at last": peaks[-1] / 2**20,
        "memory over at first": peaks[-1] / peaks[0],
    }
