"""Recipes for clustering images, beside PCA with the same later steps.

They are chosen on COIL-100's odd objects and half the digits, and reported on the rest.
"""

import pickle
import resource
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.cluster import KMeans, SpectralClustering
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.manifold import SpectralEmbedding
from sklearn.metrics import adjusted_rand_score, normalized_mutual_info_score
from sklearn.model_selection import GridSearchCV, KFold, train_test_split
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, Normalizer

from orthocp_sklearn import MergeAxes, OrthogonalCP, TileAxes, _recipes
from orthocp_sklearn.metrics import (
    cluster_accuracy,
    cluster_error,
    cluster_error_scorer,
)

from .harness import Experiment, Row, mean_and_error, timed
from .images import Images, to_grey

CHOOSE, REPORT = 1, 0  # the parity of the objects' numbers, and of the digits' rows
TILES = {"digits": (1, 2), "grey": (8, 8), "colour": (8, 8, 1)}


def flat(X: NDArray) -> NDArray:
    return X.reshape(len(X), -1)


def pca(rank: int) -> Pipeline:
    return make_pipeline(FunctionTransformer(flat), PCA(rank, random_state=0))


def tiled(rank: int, tile: tuple[int, ...]) -> Pipeline:
    model = OrthogonalCP(rank, orthogonal_modes=(1,), center=True)
    return make_pipeline(TileAxes(tile), model)


def turntable(rank: int) -> Pipeline:
    model = OrthogonalCP(rank, n_orthogonal=1, center=True, max_iter=0)
    return make_pipeline(MergeAxes((1, 3)), model)


def whitened(power: float) -> FunctionTransformer:
    """What `whiten` does, as a step that PCA can have too and that needs no new fit."""
    return FunctionTransformer(lambda Z: Z / Z.std(axis=0) ** power)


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
    f"whiten={power}" + ", unit rows" * unit: [whitened(power), *[Normalizer()] * unit]
    for power in (0, 0.5, 1)
    for unit in (False, True)
}
RECIPE = "whiten=0.5, unit rows"
CLUSTERERS: dict[str, Callable[[int, int], list[Any]]] = {
    "KMeans, one start": partial(kmeans, 1),
    "KMeans": partial(kmeans, 10),
    **{f"spectral, {n}": partial(spectral, n) for n in (6, 8, 10)},
    **{f"embedding, {n}": partial(embedded, n) for n in (6, 8)},
}
FEW_OBJECTS = [
    ("whiten=0", "KMeans, one start"),
    (RECIPE, "KMeans"),
    (RECIPE, "spectral, 8"),
]
MANY_OBJECTS = [(RECIPE, "KMeans"), ("whiten=0.5", "embedding, 6")]
CANDIDATES = [(scaling, name) for scaling in SCALINGS for name in CLUSTERERS]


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
                    "accuracy": cluster_accuracy(labels, found),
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
    tile = tuple(-(-side // shrink) for side in TILES[data])
    reducers = {"PCA": pca(rank), "tiles": tiled(rank, tile)}
    scalings = SCALINGS if half == CHOOSE else ["whiten=0", RECIPE]
    later = [(scaling, "KMeans") for scaling in scalings]
    return compare(reducers, later, X, labels, range(seed, seed + 1))


def on_turntable(images: Images, K: Any, half: Any, seed: int) -> Iterator[Row]:
    """A draw of K objects, or with K="all" every image of that half or of both."""
    reducers = {"ours": turntable(images.rank), "PCA": pca(images.rank)}
    if K == "all":
        (X, labels), later, seeds = images.library(half), MANY_OBJECTS, range(5)
    else:
        (X, labels), later = images.draw(K, seed, half), FEW_OBJECTS
        seeds = range(seed, seed + 1)
    return compare(reducers, CANDIDATES if half == CHOOSE else later, X, labels, seeds)


def saved(images: Images, K: int, half: int, seed: int) -> Iterator[Row]:
    """The command's turntable recipe, pickled after a fit on 70% of the views."""
    X, labels = images.draw(K, seed, half)
    train, test = train_test_split(
        np.arange(len(X)), test_size=0.3, stratify=labels, random_state=seed
    )
    recipe = partial(_recipes.turntable, n_clusters=len(set(labels)), seed=seed)
    whole, part = (
        pickle.loads(pickle.dumps(recipe(A.shape).fit(A))) for A in (X, X[train])
    )
    seen, unseen = (cluster_error(labels[r], part.predict(X[r])) for r in (train, test))
    yield {
        "all views": cluster_error(labels, whole.predict(X)),
        "training views": seen,
        "held-out views": unseen,
        "held-out less training": unseen - seen,
    }


def searched(images: Images, K: int, half: int, seed: int) -> Iterator[Row]:
    """The search over R, t and whiten that the manual shows."""
    X, labels = images.draw(K, seed, half)
    grid = {
        "orthogonalcp__n_components": [images.rank // 3, images.rank],
        "orthogonalcp__n_orthogonal": [1, 2],
        "orthogonalcp__whiten": [0, 0.5, 1],
    }
    folds = KFold(3, shuffle=True, random_state=0)
    recipe = _recipes.turntable(X.shape, len(set(labels)))
    search = GridSearchCV(
        recipe, grid, scoring=cluster_error_scorer, cv=folds, refit=False
    )
    results = search.fit(X, labels).cv_results_
    for options, score in zip(
        results["params"], results["mean_test_score"], strict=True
    ):
        yield dict(
            zip(["R", "t", "whiten"], options.values(), strict=True), error=-score
        )


def command(folder: str, run: int) -> Iterator[Row]:
    """`orthocp cluster` beside `load_images`, each in a process of its own."""
    load = "import sys, time; from orthocp_sklearn.datasets import load_images\n"
    load += "for options in {}, {'color': True, 'size': (64, 64)}:  # the command's\n"
    load += "    t = time.time(); load_images(sys.argv[1], **options)\n"
    load += "    print(time.time() - t)"
    with tempfile.TemporaryDirectory() as out:
        printed = subprocess.check_output([sys.executable, "-c", load, folder])
        arguments = ["cluster", folder, "--clusters", "100", "--out", out]
        _, seconds = timed(
            subprocess.check_output,
            [sys.executable, "-m", "orthocp_sklearn", *arguments],
        )
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024  # on Linux
    plain, alike = seconds / np.array(printed.split(), float)
    yield {
        "seconds": seconds,
        "over load_images": plain,
        "over the same load": alike,
        "peak MiB": peak,
    }


def general_table(runs: pd.DataFrame) -> pd.DataFrame:
    keys = ["data", "steps", "method"]
    draws = runs.set_index([*keys, "seed"])[["error", "ARI", "seconds", "KiB"]]
    ratios = draws.ARI.div(draws.xs("PCA", level="method").ARI)
    table = draws.groupby(keys, sort=False).mean()
    return table.assign(**{"ARI over PCA's": ratios.groupby(keys).agg(mean_and_error)})


def main() -> None:
    experiment = Experiment("recipes", __doc__)
    images = Images(experiment)
    if not experiment.quick:  # first, while this process is small
        runs = [
            row
            for n in range(3)
            for row in experiment.case(partial(command, experiment.coil), run=n)
        ]
        experiment.table("The command", pd.DataFrame(runs))

    def run(function: Any, count: int, half: Any, **grid: list[Any]) -> pd.DataFrame:
        ((key, values),) = grid.items()
        case = partial(experiment.case, partial(function, images), half=half)
        return pd.DataFrame(
            row
            for seed in experiment.instances(count)[:count]
            for value in values
            for row in case(seed=seed, **{key: value})
        )

    for title, half, count in ("Choosing", CHOOSE, 6), ("Reported", REPORT, 12):
        runs = run(general, count, half, data=list(TILES))
        experiment.table(f"{title}: general images", general_table(runs))
    ks = [3] if experiment.quick else [5, 11, 20]
    runs = run(saved, 50, REPORT, K=ks).drop(columns=["seed", "half"])
    experiment.table(
        "The saved turntable recipe", runs.groupby("K").agg(mean_and_error)
    )
    runs = run(searched, 1, REPORT, K=[3 if experiment.quick else 11])
    experiment.table("A search", runs.pivot_table("error", ["R", "t"], "whiten"))
    for title, half, count in ("Reported", REPORT, 50), ("Choosing", CHOOSE, 12):
        runs = run(on_turntable, count, half, K=ks)
        for value, how in ("error", mean_and_error), ("seconds", "mean"):
            table = runs.pivot_table(value, ["steps", "method"], "K", how, sort=False)
            experiment.table(f"{title}: turntable, {value}", table)
    for title, half in ("Choosing", CHOOSE), ("Reported", REPORT), ("Both", None):
        runs = run(on_turntable, 1, half, K=["all"]).groupby(["steps", "method"])
        scores = runs[["accuracy", "NMI", "seconds"]].agg(mean_and_error)
        experiment.table(f"{title}: every image", scores)


if __name__ == "__main__":
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Graph is not fully connected")
        main()
