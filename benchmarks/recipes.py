"""The command's recipes for clustering images, beside PCA with the same later steps.

Their settings were chosen on COIL-100's odd-numbered objects and on the odd rows of the
digits. Everything here is drawn from the rest, but for the run on all of COIL-100.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from PIL import Image
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score, normalized_mutual_info_score
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import Normalizer

from orthocp_sklearn import GraphClustering, OrthogonalCP, TileAxes
from orthocp_sklearn._cli import recipes as _recipes
from orthocp_sklearn._cli.inputs import digits, size_for
from orthocp_sklearn.metrics import (
    cluster_accuracy,
    cluster_error,
)

from .harness import Experiment, Row, mean_and_error
from .images import Images

EVEN = 0
NOISE = 100  # the spread of what is added to the noisy digits, whose white is 255


class WhitenedPCA(TransformerMixin, BaseEstimator):
    """PCA of flattened images, with what `whiten=0.5` does."""

    def __init__(self, rank: int) -> None:
        self.rank = rank

    def fit(self, X: NDArray, y: Any = None) -> Self:
        self.pca_ = PCA(self.rank, random_state=0).fit(self._flat(X))
        return self

    def transform(self, X: NDArray) -> NDArray:
        return self.pca_.transform(self._flat(X)) / self.pca_.explained_variance_**0.25

    @staticmethod
    def _flat(X: NDArray) -> NDArray:
        return X.reshape(len(X), -1).astype(np.float32)


def as_the_command_loads(X: NDArray) -> NDArray:
    """Shrink the images of a large set."""
    if (size := size_for(len(X)))[0] >= X.shape[1]:
        return X
    return np.stack([Image.fromarray(x).resize(size, Image.HAMMING) for x in X])


def reducers(X: NDArray, turntable: bool) -> dict[str, Any]:
    found = {"tiles": _recipes.tiles(X.shape)}
    found["PCA"] = WhitenedPCA(found["tiles"][-1].n_components)
    return found | ({"turntable": _recipes.turntable(X.shape)} if turntable else {})


def scores(labels: NDArray, found: NDArray) -> Row:
    return {
        "accuracy": cluster_accuracy(labels, found),
        "NMI": normalized_mutual_info_score(labels, found),
        "ARI": adjusted_rand_score(labels, found),
        "error": cluster_error(labels, found),
        "clusters": len(set(found)),
    }


def compare(X: NDArray, labels: NDArray, seed: int, turntable: bool) -> Iterator[Row]:
    """Reduce once with each method, and cluster the coordinates in each way."""
    K = len(set(labels))
    ways = {"KMeans": ("kmeans", K), "graph": ("graph", K), "no K": ("graph", None)}
    for name, reducer in reducers(X, turntable).items():
        Z = reducer.fit_transform(X)
        row = {"reducer": name}
        for way, options in ways.items():
            found = _recipes.later_steps(Z, *options, seed).fit_predict(Z)
            yield row | {"clusterer": way} | scores(labels, found)


def library(images: Images, parity: int | None) -> Iterator[Row]:
    """Every image of the even objects, or of all."""
    X, labels = images.library(parity)
    return compare(as_the_command_loads(X), labels, 0, turntable=True)


def unseen(images: Images, seed: int) -> Iterator[Row]:
    """Fit to 80% of all the images, and label the rest."""
    X, labels = images.library()
    X, K = as_the_command_loads(X), len(set(labels))
    parts = train_test_split(np.arange(len(X)), test_size=0.2, random_state=seed)
    for name, reducer in reducers(X, turntable=False).items():
        Z = reducer.fit_transform(X[parts[0]])
        later = _recipes.later_steps(Z, "graph", K).fit(Z)
        found = later.predict(reducer.transform(X))
        seen, new = (cluster_accuracy(labels[rows], found[rows]) for rows in parts)
        yield {"reducer": name, "training": seen, "new": new, "loss": seen - new}


def objects(images: Images, K: int, seed: int) -> Iterator[Row]:
    """The paper's task, in colour: 50 views of each of K objects."""
    return compare(*images.draw(K, seed, EVEN), seed, turntable=True)


def subset(images: Images, data: str, K: int, each: int, seed: int) -> Iterator[Row]:
    """So many images of each of K objects or digits."""
    generator = np.random.default_rng([K, each, seed])
    if data == "objects":
        X, labels = images.library(EVEN)
    else:
        loaded = digits()
        X, labels = loaded.images[EVEN::2], loaded.target[EVEN::2]
    kinds = generator.permutation(np.unique(labels))[:K]
    rows = np.concatenate(
        [generator.permutation(np.flatnonzero(labels == k))[:each] for k in kinds]
    )
    X = generator.normal(X[rows], NOISE) if data == "noisy digits" else X[rows]
    return compare(X, labels[rows], seed, turntable=False)


def in_tiles(images: Images, data: str, n_classes: int, n_seeds: int) -> Iterator[Row]:
    """Run the Pipelines in tiles. PCA and KMeans get another seed each time."""
    if data == "digits":
        bundled = load_digits()
        X, y, rank, unit = bundled.images, bundled.target, 20, []
    else:
        (X, y), rank, unit = images.library(), 30, [Normalizer()]
        first = np.isin(y, np.unique(y)[:n_classes])
        X, y = X[first], y[first]
    model = OrthogonalCP(rank, center=True, orthogonal_modes="auto")
    ours, K = make_pipeline(TileAxes(), model).fit_transform(X), len(set(y))
    flat = X.reshape(len(X), -1).astype(np.float32)
    for seed in range(n_seeds):
        theirs = PCA(rank, random_state=seed).fit_transform(flat)
        kmeans = KMeans(K, n_init=10, random_state=seed)
        yield {
            f"{type(clusterer).__name__} after {name}": cluster_accuracy(
                y, make_pipeline(*unit, clusterer).fit_predict(Z)
            )
            for clusterer in (kmeans, GraphClustering(K))
            for name, Z in {"ours": ours, "PCA": theirs}.items()
        }


def main() -> None:
    experiment = Experiment("recipes", __doc__)
    images, keys = Images(experiment), ["clusterer", "reducer"]

    def run(function: Any, cases: list[Row], count: int = 0) -> pd.DataFrame:
        seeds = [{"seed": s} for s in experiment.instances(count)] if count else [{}]
        return pd.DataFrame(
            row
            for seed in seeds
            for case in cases
            for row in experiment.case(partial(function, images), **case, **seed)
        )

    for title, parity in ("All images", None), ("The even objects", EVEN):
        runs = run(library, [{"parity": parity}]).drop(columns="parity")
        experiment.table(title, runs.set_index(keys).sort_index())
    runs = run(unseen, [{}], 3).drop(columns="seed").groupby("reducer")
    experiment.table("Accuracy on unseen images", runs.agg(mean_and_error))

    cases = [
        {"data": data, "K": K, "each": each}
        for data, sizes in {
            "objects": [(4, 5), (5, 10), (10, 20)],
            "digits": [(4, 5), (10, 20), (10, 80)],
            "noisy digits": [(10, 80)],
        }.items()
        for K, each in sizes[: 1 if experiment.quick else None]
    ]
    runs = run(subset, cases, 20).pivot_table("ARI", ["data", "K", "each"], keys)
    runs.columns = runs.columns.map(", ".join)
    experiment.table("Adjusted Rand index on small sets", runs)

    cases = [{"data": "digits", "n_classes": 10}]
    if not experiment.quick:
        cases += [{"data": "objects", "n_classes": n} for n in (10, 100)]
    runs = run(partial(in_tiles, n_seeds=1 if experiment.quick else 10), cases)
    runs = runs.groupby(["data", "n_classes"]).agg(mean_and_error)
    experiment.table("Images in tiles: accuracy", runs)
    runs = run(
        objects, [{"K": K} for K in ([3] if experiment.quick else [5, 11, 20])], 40
    )
    table = runs.pivot_table("error", keys, "K", mean_and_error)
    experiment.table("Cluster error on the paper's task", table)


if __name__ == "__main__":
    main()
