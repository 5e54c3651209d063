"""Colour histograms on COIL-100, beside tiles and beside PCA on the same histograms.

The command's settings were chosen on the odd-numbered objects. The draws are from the
even ones.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.model_selection import train_test_split
from sklearn.pipeline import Pipeline, make_pipeline

from orthocp_sklearn import ColorHistograms
from orthocp_sklearn._cli import recipes
from orthocp_sklearn._cli.clustering import nearest_distances
from orthocp_sklearn.metrics import cluster_accuracy

from .harness import Experiment, Row
from .images import Images
from .recipes import EVEN, WhitenedPCA, as_the_command_loads

WAYS = "KMeans", "graph", "graph, no number"


def reducers(X: NDArray, K: int, grid: tuple[int, int] = (2, 2)) -> dict[str, Any]:
    colours = recipes.colors(X.shape, None, K).set_params(colorhistograms__grid=grid)
    pca = make_pipeline(ColorHistograms(grid), WhitenedPCA(colours[-1].n_components))
    return {"colours": colours, "PCA of colours": pca, "tiles": recipes.tiles(X.shape)}


def later(name: str, Z: NDArray, way: str, K: int, seed: int = 0) -> Pipeline:
    method, number = (
        "kmeans" if way == "KMeans" else "graph",
        None if "no" in way else K,
    )
    return recipes.later_steps(Z, method, number, seed, pixels=name == "tiles")


def compare(X: NDArray, y: NDArray, n_seeds: int = 1, **options: Any) -> Iterator[Row]:
    """Cluster in each way. KMeans gets several seeds."""
    K = len(set(y))
    for name, reducer in reducers(X, K, **options).items():
        Z = reducer.fit_transform(X)
        for way in WAYS:
            for seed in range(n_seeds if way == "KMeans" else 1):
                found = later(name, Z, way, K, seed).fit_predict(Z)
                yield {
                    "reducer": name,
                    "way": way,
                    "accuracy": cluster_accuracy(y, found),
                }


def library(images: Images, parity: int | None, n_seeds: int) -> Iterator[Row]:
    """Every image of the even objects, or of all, at its full size."""
    return compare(*images.library(parity), n_seeds)


def small(images: Images, K: int, each: int, seed: int) -> Iterator[Row]:
    """So many random views of each of K objects."""
    (X, y), generator = images.library(EVEN), np.random.default_rng([K, each, seed])
    kinds = generator.permutation(np.unique(y))[:K]
    rows = np.concatenate(
        [generator.permutation(np.flatnonzero(y == k))[:each] for k in kinds]
    )
    return compare(as_the_command_loads(X[rows]), y[rows])


def changed(images: Images, change: str, seed: int) -> Iterator[Row]:
    """50 views of each of 20 objects, each image changed at random."""
    (X, y), generator = images.draw(20, seed, EVEN), np.random.default_rng(seed)
    X, kind = X[:, ::2, ::2], change.split(",")[0]
    if kind == "turned":
        X = np.array([np.rot90(x, generator.integers(4)) for x in X])
    elif kind == "mirrored":
        X = np.array([x[:, :: generator.choice([-1, 1])] for x in X])
    elif kind != "none":  # by up to 30% in all channels, or up to 15% in each
        most, n_gains = (0.3, 1) if kind == "brighter or darker" else (0.15, 3)
        gains = generator.uniform(1 - most, 1 + most, (len(X), 1, 1, n_gains))
        X = np.clip(X * gains, 0, 255).astype(np.uint8)
    return compare(X, y, grid=(1, 1) if change.endswith("one cell") else (2, 2))


def unseen(images: Images, seed: int) -> Iterator[Row]:
    """Fit to 80% of the even objects' views. Label the rest, and the odd objects."""
    X, y = images.library()
    X, known = as_the_command_loads(X), np.flatnonzero(y % 2 == EVEN)
    train, test = train_test_split(known, test_size=0.2, random_state=seed)
    K = len(set(y[known]))
    for name, reducer in reducers(X[train], K).items():
        Z, every = reducer.fit_transform(X[train]), reducer.transform(X)
        for way in WAYS[:2]:
            steps = later(name, Z, way, K).fit(Z)
            row = {"accuracy": cluster_accuracy(y[test], steps.predict(every[test]))}
            if not name.startswith("PCA"):
                model = Pipeline(reducer.steps + steps.steps)
                marked = np.greater(*nearest_distances(model, every))
                row["known, marked"] = marked[test].mean()
                row["unknown, marked"] = marked[y % 2 != EVEN].mean()
            yield {"reducer": name, "way": way} | row


def main() -> None:
    experiment = Experiment("colors", __doc__)
    images, quick = Images(experiment), experiment.quick

    def run(function: Any, cases: list[Row], count: int = 0) -> pd.DataFrame:
        seeds = [{"seed": s} for s in experiment.instances(count)] if count else [{}]
        case = partial(experiment.case, partial(function, images))
        pairs = [
            (c, s)
            for c in cases[: 1 if quick else None]
            for s in seeds[: 1 if quick else None]
        ]
        return pd.DataFrame(row for c, s in pairs for row in case(**c, **s))

    def table(title: str, runs: pd.DataFrame, keys: list[str]) -> None:
        means = runs.pivot_table("accuracy", [*keys, "way"], "reducer", sort=False)
        experiment.table(title, means)

    for title, parity in ("All images", None), ("The even objects", EVEN):
        table(
            title, run(library, [{"parity": parity, "n_seeds": 1 if quick else 10}]), []
        )
    sizes = [{"K": K, "each": each} for K, each in [(4, 5), (5, 10), (10, 20)]]
    table("Small draws", run(small, sizes, 10), ["K", "each"])
    changes = (
        "turned, one cell",
        "turned",
        "mirrored",
        "brighter or darker",
        "tinted",
        "none",
    )
    table(
        "Changed images", run(changed, [{"change": c} for c in changes], 3), ["change"]
    )
    runs = run(unseen, [{}], 3).drop(columns="seed")
    experiment.table(
        "Unseen views and objects", runs.groupby(["way", "reducer"]).mean()
    )


if __name__ == "__main__":
    main()
