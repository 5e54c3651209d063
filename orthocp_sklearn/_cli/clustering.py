"""Running a recipe, and scoring it where the images have labels."""

import hashlib
import pickle
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from math import ceil

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score, pairwise_distances_chunked
from sklearn.pipeline import Pipeline

from .._core.aliases import Array
from .._core.text import counted
from .._estimator import OrthogonalCP
from .._graph.estimator import GraphClustering, distinct_samples
from .._saved import fitted_state
from .._steps.color_histograms import ColorHistograms
from ..metrics import cluster_accuracy, cluster_error

# The fraction of further images of the same things that is marked.
_UNFAMILIAR = 0.01
# So many training images are enough to place that quantile.
_MOST_MEASURED = 10_000
# A distance that rounding alone can give.
_SAME_IMAGE = 1e-3
# The size of a chunk of distances. scikit-learn's default is a whole GiB.
_CHUNK_MIB = 32
# A function that makes the steps for the given scores.
LaterSteps = Callable[[Array], Pipeline]


@dataclass(frozen=True)
class Clustering:
    """A fitted recipe, and what it made of its images."""

    model: Pipeline
    scores: Array
    labels: Array
    seconds: float

    def describe(self, images: Array) -> str:
        """Say what was clustered, and how."""
        text = f"{counted(len(images), 'image')} of shape {images.shape[1:]}"
        if tiles := getattr(self.model[0], "tile_shape_", None):
            text += f", in tiles of {tiles}"
        if isinstance(self.model[0], ColorHistograms):
            text += ", as histograms of their colours"
        clusters = counted(len(self.model[-1].cluster_centers_), "cluster")
        return f"{text}: R = {self.model[1].n_components_}, {clusters}"


def cluster(reducer: Pipeline, later_steps: LaterSteps, images: Array) -> Clustering:
    """Fit a recipe's first steps, and then the later ones."""
    start = time.perf_counter()
    # Rounding would give identical images scores that differ.
    scores = reducer.fit_transform(images)[_first_identical(images)]
    later = later_steps(scores)
    if (later[-1].n_clusters or 1) > len(images):
        raise ValueError(
            f"--clusters can be at most {len(images)}, the number of images."
        )
    labels = later.fit_predict(scores)
    model = Pipeline(reducer.steps + later.steps)
    return Clustering(model, scores, labels, time.perf_counter() - start)


def _first_identical(images: Array) -> list[int]:
    firsts: dict[bytes, int] = {}
    digests = (hashlib.sha256(image.tobytes()).digest() for image in images)
    return [firsts.setdefault(digest, row) for row, digest in enumerate(digests)]


def label_columns(model: Pipeline, scores: Array, labels: Array) -> dict[str, Array]:
    """Return each image's cluster, and its distance from that cluster's centre."""
    offsets = model[2:-1].transform(scores) - model[-1].cluster_centers_[labels]
    return {"cluster": labels, "distance": np.linalg.norm(offsets, axis=1).round(6)}


def nearest_distances(model: Pipeline, scores: Array) -> tuple[Array, float]:
    """Return each image's distance from the nearest training image, and a limit.

    Nearly all the training images are within that limit of another one.
    """
    cp = model[1]
    later = model[2:-1]
    clusterer = model[-1]
    if isinstance(clusterer, GraphClustering):
        training = distinct_samples(clusterer)
    else:
        # KMeans keeps no samples. The sample factor has them, to about three digits.
        rows = cp.factors_[0] * cp.weights_ / fitted_state(cp).divisors()
        training = later.transform(rows)
    training = training.astype(np.float64)
    nearest = _least_distances(later.transform(scores).astype(np.float64), training)
    some = training[:: ceil(len(training) / _MOST_MEASURED)]
    # An image must not count itself, or a copy of itself.
    own = _least_distances(some, training, beyond=_SAME_IMAGE)
    limit = np.quantile(own, 1 - _UNFAMILIAR, method="higher")
    return nearest.round(6), float(limit) if np.isfinite(limit) else _SAME_IMAGE


def _least_distances(rows: Array, others: Array, beyond: float = -np.inf) -> Array:
    """Return each row's distance from the nearest of `others` that lies `beyond`."""

    def least(distances: Array, start: int) -> Array:
        return np.min(distances, axis=1, where=distances > beyond, initial=np.inf)

    chunks = pairwise_distances_chunked(
        rows, others, reduce_func=least, working_memory=_CHUNK_MIB
    )
    return np.concatenate(list(chunks))


class Comparison:
    """The scores of some runs, and perhaps those of PCA with the same later steps."""

    def __init__(self, with_pca: bool) -> None:
        self._with_pca = with_pca
        self._runs: dict[str, list[list[float]]] = defaultdict(list)

    def add(
        self, found: Clustering, later_steps: LaterSteps, images: Array, target: Array
    ) -> bool:
        """Score a clustering. Return False if there are no two classes."""
        known = target >= 0
        ours = found.model[1]
        if len(set(target[known])) < 2:
            return False
        runs = {"OrthogonalCP": (found.labels, found.seconds, _saved_kib(ours))}
        if self._with_pca:
            # PCA gets the same histograms. Tiles would make no difference to it.
            step = found.model[0]
            of_colours = isinstance(step, ColorHistograms)
            inputs = step.transform(images) if of_colours else images
            runs["PCA"] = _with_pca(ours, later_steps, inputs)
        clusterer = type(found.model[-1]).__name__.removesuffix("Clustering")
        for name, (labels, *costs) in runs.items():
            pair = target[known], labels[known]
            scores = cluster_accuracy(*pair), adjusted_rand_score(*pair)
            self._runs[f"{name} + {clusterer}"] += [
                [cluster_error(*pair), *costs, *scores]
            ]
        return True

    def explain(self, classes: str) -> None:
        """Say in words how well the clusters agree with the classes, if any."""
        if not self._runs:
            if self._with_pca:
                print("--compare needs images in two or more subfolders to score by.")
            return
        ours, *theirs = (np.mean(runs, axis=0)[3] for runs in self._runs.values())
        print(
            f"Comparing the clusters with {classes}: {ours:.0%} of the images are in "
            "the matching cluster.\nThe table calls that the accuracy.",
            f"With PCA in place of OrthogonalCP, {theirs[0]:.0%} are."
            if theirs
            else "Add --compare to see what PCA gives.",
        )

    def show(self) -> None:
        """Print the mean of each figure, if there were any labels."""
        if not self._runs:
            return
        n_runs = len(next(iter(self._runs.values())))
        title = f"Mean of {n_runs} runs" if n_runs > 1 else ""
        print(
            f"{title:24}cluster error   seconds   KiB of the saved model"
            "   accuracy   adjusted Rand index"
        )
        for name, runs in self._runs.items():
            error, seconds, size, accuracy, index = np.mean(runs, axis=0)
            print(
                f"{name:24}{error:13.3f}{seconds:10.2f}{size:25,.0f}"
                f"{accuracy:11.3f}{index:22.3f}"
            )


def _with_pca(
    ours: OrthogonalCP, later_steps: LaterSteps, images: Array
) -> tuple[Array, float, float]:
    """Return PCA's labels, the seconds they took, and the size of its model."""
    start = time.perf_counter()
    pca = PCA(ours.n_components_, random_state=0)
    Z = pca.fit_transform(images.reshape(len(images), -1).astype(np.float32))
    Z /= np.where(pca.explained_variance_ > 0, Z.std(axis=0), 1) ** ours.whiten
    labels = later_steps(Z).fit_predict(Z)
    return labels, time.perf_counter() - start, _saved_kib(pca)


def _saved_kib(model: BaseEstimator) -> float:
    return len(pickle.dumps(model)) / 1024
