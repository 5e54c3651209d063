"""Running a recipe, and scoring it beside PCA where the pictures have labels."""

import time
from collections import defaultdict

import numpy as np
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score
from sklearn.pipeline import Pipeline

from .._linalg import Array
from ..metrics import cluster_accuracy, cluster_error


def cluster(model: Pipeline, images: Array) -> tuple[Array, Array, float]:
    """Fit a recipe. Return each picture's cluster and distance, and the seconds."""
    if model[-1].n_clusters > len(images):
        raise ValueError(
            f"--clusters can be at most {len(images)}, the number of pictures."
        )
    start = time.perf_counter()
    distances = model.fit_transform(images)
    return *nearest(distances), time.perf_counter() - start


def nearest(distances: Array) -> tuple[Array, Array]:
    """Return the nearest centre of each row, and how far it is."""
    return distances.argmin(axis=1), distances.min(axis=1).round(6)


def describe(model: Pipeline, images: Array) -> str:
    """Say what was clustered, and how."""
    tiles = getattr(model[0], "tile_shape", None)
    return (
        f"{len(images):,} images of shape {images.shape[1:]}"
        + f", in tiles of {tiles}" * bool(tiles)
        + f": R = {model[1].n_components_}, {model[-1].n_clusters} clusters"
    )


class Comparison:
    """The scores of some runs, beside those of PCA with the same later steps."""

    def __init__(self) -> None:
        self._runs: dict[str, list[list[float]]] = defaultdict(list)

    def add(
        self,
        model: Pipeline,
        images: Array,
        target: Array,
        labels: Array,
        seconds: float,
    ) -> bool:
        """Score a fitted recipe and PCA. Return False if there are no two classes."""
        known, ours = target >= 0, model[1]
        if len(set(target[known])) < 2:
            return False
        start, pca = time.perf_counter(), PCA(ours.n_components_, random_state=0)
        Z = pca.fit_transform(images.reshape(len(images), -1).astype(np.float32))
        spreads = np.where(pca.explained_variance_ > 0, Z.std(axis=0), 1)
        theirs = clone(model[2:]).fit_predict(Z / spreads**ours.whiten)
        for name, found, took, size in [
            ("OrthogonalCP", labels, seconds, sum(U.size for U in ours.factors_[1:])),
            ("PCA", theirs, time.perf_counter() - start, pca.components_.size),
        ]:
            pair = target[known], found[known]
            scores = cluster_accuracy(*pair), adjusted_rand_score(*pair)
            self._runs[name].append([cluster_error(*pair), took, size, *scores])
        return True

    def show(self) -> None:
        """Print the mean of each figure, if there were any labels."""
        if not self._runs:
            return
        n_runs = len(self._runs["PCA"])
        title = f"Mean of {n_runs} runs" * (n_runs > 1)
        print(
            f"{title:24}cluster error   seconds   numbers in the components"
            "   accuracy   adjusted Rand index"
        )
        for name, runs in self._runs.items():
            error, seconds, size, accuracy, index = np.mean(runs, axis=0)
            print(
                f"{name + ' + KMeans':24}{error:13.3f}{seconds:10.2f}{size:28,.0f}"
                f"{accuracy:11.3f}{index:22.3f}"
            )
