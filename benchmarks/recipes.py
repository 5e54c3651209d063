"""Recipes for clustering images, beside PCA with the same later steps.

They are chosen on COIL-100's odd objects and half the digits, and reported on the rest.
"""

import pickle
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment
from sklearn.cluster import KMeans, SpectralClustering
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.manifold import SpectralEmbedding
from sklearn.metrics import adjusted_rand_score, normalized_mutual_info_score
from sklearn.metrics.cluster import contingency_matrix
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, Normalizer

from orthocp_sklearn import MergeAxes, OrthogonalCP, TileAxes
from orthocp_sklearn.metrics import cluster_error

from .harness import Experiment, Row, mean_and_error, timed
from .images import Images, to_grey

CHOOSE, REPORT = 1, 0  # the parity of the objects' numbers, and of the digits' rows
TILES = {
    "digits": [(1, 2), (2, 1), (2, 2)],
    "grey": [(8, 8), (4, 4), (16, 16)],
    "colour": [(8, 8, 1), (8, 8), (16, 16, 1)],
}  # the first of each is the recipe's


def flat(X: NDArray) -> NDArray:
    return X.reshape(len(X), -1)


def soften(Z: NDArray) -> NDArray:
    return Z / np.sqrt(Z.std(axis=0))


def pca(rank: int) -> Pipeline:
    return make_pipeline(FunctionTransformer(flat), PCA(rank, random_state=0))


def tiled(rank: int, tile: tuple[int, ...]) -> Pipeline:
    model = OrthogonalCP(rank, orthogonal_modes=(1,), center=True)
    return make_pipeline(TileAxes(tile), model)


def turntable(rank: int) -> Pipeline:
    model = OrthogonalCP(rank, n_orthogonal=1, center=True, max_iter=0)
    return make_pipeline(MergeAxes((1, 3)), model)


def kmeans(n_init: int, K: int, seed: int) -> list[Any]:
    return [KMeans(K, n_init=n_init, random_state=seed)]


def spectral(neighbours: int, K: int, seed: int) -> list[Any]:
    options = {"affinity": "nearest_neighbors", "assign_labels": "cluster_qr"}
    return [SpectralClustering(K, n_neighbors=neighbours, random_state=seed, **options)]


def embedded(neighbours: int, K: int, seed: int) -> list[Any]:
    embedding = SpectralEmbedding(K, n_neighbors=neighbours, random_state=seed)
    embed = FunctionTransformer(embedding.fit_transform)
    return [embed, Normalizer(), *kmeans(10, K, seed)]


SCALINGS = {
    "as they are": [],
    "softened": [FunctionTransformer(soften)],
    "softened, unit rows": [FunctionTransformer(soften), Normalizer()],
}
CLUSTERERS: dict[str, Callable[[int, int], list[Any]]] = {
    "KMeans, one start": partial(kmeans, 1),
    "KMeans": partial(kmeans, 10),
    **{f"spectral, {n}": partial(spectral, n) for n in (6, 8, 10)},
    **{f"embedding, {n}": partial(embedded, n) for n in (6, 8)},
}
CANDIDATES = [(scaling, name) for scaling in SCALINGS for name in CLUSTERERS]
FEW_OBJECTS = [
    ("as they are", "KMeans, one start"),
    ("as they are", "KMeans"),
    ("softened, unit rows", "KMeans"),
    ("softened, unit rows", "spectral, 8"),
]
MANY_OBJECTS = [*FEW_OBJECTS[1:], ("softened", "embedding, 6")]


def matched_accuracy(labels: NDArray, found: NDArray) -> float:
    counts = contingency_matrix(labels, found)
    return counts[linear_sum_assignment(counts, maximize=True)].sum() / len(labels)


def compare(
    reducers: dict[str, Pipeline],
    later: list[tuple[str, str]],
    X: NDArray,
    labels: NDArray,
    seeds: range,
) -> Iterator[Row]:
    """Reduce once with each, then run each choice of later steps from every seed."""
    for method, reducer in reducers.items():
        Z, seconds = timed(reducer.fit_transform, X)
        size = len(pickle.dumps(reducer)) / 1024
        for scaling, name in later:
            for seed in seeds:
                steps = *SCALINGS[scaling], *CLUSTERERS[name](len(set(labels)), seed)
                found, more = timed(make_pipeline(*steps).fit_predict, Z)
                yield {
                    "method": method,
                    "steps": f"{scaling}; {name}",
                    "run": seed,
                    "error": cluster_error(labels, found),
                    "ARI": adjusted_rand_score(labels, found),
                    "NMI": normalized_mutual_info_score(labels, found),
                    "accuracy": matched_accuracy(labels, found),
                    "seconds": seconds + more,
                    "KiB": size,
                }


def general(images: Images, data: str, half: int, seed: int) -> Iterator[Row]:
    """Tiles and KMeans, on 1,000 images of 20 objects or on 800 digits."""
    if data == "digits":
        digits, generator = load_digits(), np.random.default_rng(seed)
        rows = generator.choice(np.arange(half, len(digits.target), 2), 800, False)
        X, labels, rank = digits.images[rows], digits.target[rows], 16
    else:
        (X, labels), rank = images.draw(20, seed, half), images.rank
        X = to_grey(X, np.uint8) if data == "grey" else X
    shrink = 4 if data != "digits" and X.shape[1] < 128 else 1  # the quick stand-in
    reducers = {"PCA": pca(rank)} | {
        f"tiles {tile}": tiled(rank, tuple(-(-side // shrink) for side in tile))
        for tile in TILES[data][: None if half == CHOOSE or data == "digits" else 1]
    }
    seeds = range(3 * seed, 3 * seed + 3)
    return compare(reducers, [("as they are", "KMeans")], X, labels, seeds)


def on_turntable(images: Images, K: Any, half: Any, seed: int) -> Iterator[Row]:
    """A draw of K objects, or with K="all" every image of that half or of both."""
    reducers = {"ours": turntable(images.rank), "PCA": pca(images.rank)}
    if K == "all":
        (X, labels), later, seeds = images.library(half), MANY_OBJECTS, range(5)
    else:
        (X, labels), later = images.draw(K, seed, half), FEW_OBJECTS
        seeds = range(seed, seed + 1)
    return compare(reducers, CANDIDATES if half == CHOOSE else later, X, labels, seeds)


def general_table(runs: pd.DataFrame) -> pd.DataFrame:
    values = ["error", "ARI", "seconds", "KiB"]
    draws = runs.groupby(["data", "method", "seed"], sort=False)[values].mean()
    theirs = draws.xs("PCA", level="method")
    ratios = draws.ARI.div(theirs.ARI).reorder_levels(draws.index.names)
    by_method = partial(pd.Series.groupby, level=["data", "method"], sort=False)
    table = draws.groupby(["data", "method"], sort=False).mean()
    return table.assign(**{"ARI over PCA's": by_method(ratios).agg(mean_and_error)})


def main() -> None:
    experiment = Experiment("recipes", __doc__)
    images = Images(experiment)

    def run(function: Any, count: int, half: Any, **grid: list[Any]) -> pd.DataFrame:
        ((key, values),) = grid.items()
        case = partial(experiment.case, partial(function, images), half=half)
        return pd.DataFrame(
            row
            for seed in experiment.instances(count)[:count]
            for value in values
            for row in case(seed=seed, **{key: value})
        )

    ks = [3] if experiment.quick else [5, 11, 20]
    scores = ["accuracy", "NMI", "seconds"]
    for title, half, n_general, n_turntable in [
        ("Choosing", CHOOSE, 10, 12),
        ("Reported", REPORT, 20, 50),
    ]:
        runs = run(general, n_general, half, data=list(TILES))
        experiment.table(f"{title}: general images", general_table(runs))
        runs = run(on_turntable, n_turntable, half, K=ks)
        for value, how in ("error", mean_and_error), ("seconds", "mean"):
            table = runs.pivot_table(value, ["steps", "method"], "K", how, sort=False)
            experiment.table(f"{title}: turntable, {value}", table)
    for title, half in ("Choosing", CHOOSE), ("Reported", REPORT), ("Both", None):
        runs = run(on_turntable, 1, half, K=["all"]).groupby(["steps", "method"])
        experiment.table(f"{title}: every image", runs[scores].agg(mean_and_error))


if __name__ == "__main__":
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Graph is not fully connected")
        main()
