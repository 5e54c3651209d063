"""The default fit: in other layouts, with missing values, and uncompressed."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import h5py
import numpy as np
import pandas as pd
from sklearn.cluster import KMeans
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline

from orthocp_sklearn.metrics import cluster_error

from ..harness import Row, spread, timed, traced
from .workloads import Bench


def uncompressed(bench: Bench, workload: str, seed: int) -> Iterator[Row]:
    """The same solver, made to sweep X itself with momentum."""
    work = bench.load(workload, seed)
    model, ordinary = work.model(), work.model()

    def fit_ordinary() -> None:
        with mock.patch("orthocp_sklearn._solver.plan.FEWEST_ENTRIES", np.inf):
            ordinary.fit(work.X)

    calls = {"ours": partial(model.fit, work.X), "ordinary": fit_ordinary}
    seconds = bench.race(calls, 1 if workload.startswith("coil") else 3)
    yield {
        "sweeps": model.n_iter_,
        "ordinary sweeps": ordinary.n_iter_,
        "their time over ours": (seconds.ordinary / seconds.ours).median(),
        "G below theirs": 1
        - model.objective_history_[-1] / ordinary.objective_history_[-1],
    }


class _Counted:
    """An HDF5 dataset that counts how many times over it has been read."""

    def __init__(self, dataset: Any) -> None:
        self.shape, self.dtype, self.chunks = (
            dataset.shape,
            dataset.dtype,
            dataset.chunks,
        )
        self.dataset, self.passes = dataset, 0.0

    def __getitem__(self, rows: slice) -> Any:
        block = self.dataset[rows]
        self.passes += len(block) / self.shape[0]
        return block


def layouts(bench: Bench, workload: str) -> Iterator[Row]:
    """`fit_transform` on the same values in other forms, over C-ordered float64."""
    work = bench.load(workload)
    X, fit = work.X, work.model(sample_shape=work.X.shape[1:]).fit_transform
    with (
        tempfile.TemporaryDirectory() as folder,
        h5py.File(Path(folder) / "images", "w") as file,
    ):
        chunks = (10, *X.shape[1:])
        stored = file.create_dataset("X", data=X.astype(np.uint8), chunks=chunks)
        forms = {
            "float64": X,
            "float32": X.astype(np.float32),
            "uint8": X.astype(np.uint8),
            "Fortran order": np.asfortranarray(X),
            "data frame": pd.DataFrame(np.asfortranarray(work.flat)),
            "HDF5, uint8": stored,
        }
        seconds = bench.race({name: partial(fit, A) for name, A in forms.items()}, 3)
        fit(counted := _Counted(stored))
    ratios = seconds.drop(columns="float64").div(seconds.float64, axis=0)
    yield {**ratios.apply(spread), "passes over the file": counted.passes}


def with_missing(bench: Bench, workload: str) -> Iterator[Row]:
    """`fit` with one entry hidden and with 30%, over the fit of the complete images."""
    work = bench.load(workload)
    X, draws = work.X, np.random.default_rng(0).random(work.X.shape)
    masks = {
        "complete": draws < 0,
        "one NaN": draws == draws.min(),
        "30% hidden": draws < 0.3,
    }
    calls = {
        n: partial(work.model().fit, np.where(m, np.nan, X)) for n, m in masks.items()
    }
    seconds = bench.race(calls, 3)
    ratios = seconds.drop(columns="complete").div(seconds.complete, axis=0)
    peaks = {
        f"peak MiB, {name}": traced(call)[1] / 2**20 for name, call in calls.items()
    }
    yield {**ratios.apply(spread), **peaks}


def in_pipelines(bench: Bench) -> Iterator[Row]:
    """Cluster every image; and see whether thread pools fight in a search."""
    everything, work = bench.load("coil-all"), bench.load("coil-height")
    target = bench.images.library()[1]
    kmeans = KMeans(len(set(target)), random_state=0)
    pipeline = make_pipeline(everything.model(), kmeans)
    labels, seconds = timed(pipeline.fit_predict, everything.X)
    error = cluster_error(target, labels)
    yield {
        "call": "all images, then KMeans",
        "seconds": seconds,
        "cluster error": error,
    }

    grid = {"n_components": [work.rank // 2, work.rank]}
    folds, calls = KFold(3, shuffle=True, random_state=0), {}
    for n_jobs in (1, 2):
        search = GridSearchCV(work.model(), grid, cv=folds, n_jobs=n_jobs, refit=False)
        calls[f"six fits, n_jobs={n_jobs}"] = partial(search.fit, work.X)
    for name, times in bench.race(calls, 2).items():
        yield {"call": name, "seconds": spread(times)}
