"""Time and memory of each kind of array, at one and ten times the samples."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import h5py
import numpy as np
import pandas as pd
import xarray
import zarr
from distributed import Client, LocalCluster
from scipy import sparse

from orthocp_sklearn import OrthogonalCP

from ..harness import Experiment, Row, in_turn, traced

KINDS = (
    "float64",
    "xarray",
    "30% missing",
    "uint8",
    "memmap",
    "HDF5",
    "Zarr",
    "sparse",
    "Dask, threads",
    "Dask, 2 workers",
)
CHUNK = 400


def make(kind: str, n: int, side: int, path: Path, stack: ExitStack) -> Any:
    """Return `n` random samples in the given kind of array."""
    generator = np.random.default_rng(0)
    if kind == "sparse":
        flat = sparse.random_array((n, side**2), density=1e-4, rng=generator)
        return flat.reshape((n, side, side))
    X = generator.integers(0, 256, (n, side, side), np.uint8)
    chunks = (min(CHUNK, n), side, side)
    if kind == "float64":
        return X.astype(float)
    if kind == "xarray":
        return xarray.DataArray(X.astype(float))
    if kind == "30% missing":
        return np.where(generator.random(X.shape, np.float32) < 0.3, np.nan, X)
    if kind == "uint8":
        return X
    if kind == "memmap":
        np.save(path.with_suffix(".npy"), X)
        return np.load(path.with_suffix(".npy"), mmap_mode="r")
    if kind == "HDF5":
        file = stack.enter_context(h5py.File(path, "w"))
        return file.create_dataset("X", data=X, chunks=chunks)
    stored = zarr.create_array(path, shape=X.shape, dtype=X.dtype, chunks=chunks)
    stored[:] = X
    return stored if kind == "Zarr" else da.from_zarr(stored)


def work(X: Any, rank: int, sweeps: int) -> None:
    model = OrthogonalCP(rank, center=True, tol=0, max_iter=sweeps).fit(X)
    np.asarray(model.transform(X))


def measure(quick: bool, kind: str) -> Iterator[Row]:
    """Fit five sweeps, centred, then transform."""
    n, side, rank = (2000, 300, 10) if kind == "sparse" else (1600, 128, 30)
    if kind == "30% missing":
        n = 256  # each sample costs ten times as much
    sweeps = 1 if quick else 5
    if quick:
        n, side, rank = (20, 100, 2) if kind == "sparse" else (10, 6, 2)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        if kind == "Dask, 2 workers":
            cluster = LocalCluster(
                host="127.0.0.1",
                n_workers=2,
                threads_per_worker=1,
                processes=not quick,
                protocol="tcp",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            )
            stack.enter_context(Client(stack.enter_context(cluster)))
        calls = {
            name: partial(
                work, make(kind, size, side, folder / name, stack), rank, sweeps
            )
            for name, size in {"small": n, "large": 10 * n}.items()
        }
        peaks = {name: traced(call)[1] / 2**20 for name, call in calls.items()}
        seconds = in_turn(calls, 1 if quick else 3)
    yield {
        "samples": 10 * n,
        "seconds": seconds.large.median(),
        "time / a tenth's": (seconds.large / seconds.small).median(),
        "peak MiB": peaks["large"],
        "memory / a tenth's": peaks["large"] / peaks["small"],
    }


def main() -> None:
    experiment = Experiment("scaling", __doc__)
    run = partial(experiment.case, partial(measure, experiment.quick))
    rows = [row for kind in KINDS for row in run(kind=kind)]
    experiment.table("Ten times the samples", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
