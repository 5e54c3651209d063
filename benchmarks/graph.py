"""`GraphClustering` beside KMeans, Ward's linkage and HDBSCAN.

The figure is the adjusted Rand index, with the number of clusters given and without.
The suite is that of M. Gagolewski et al. (doi:10.5281/zenodo.7088171): a folder of
.npz files, each with `X` and a row of `labels` for each reference partition. Its noise
points are not scored, and the best reference counts. The clusterer's constants were
settled on every second set, on COIL-100 and on the digits. All the draws here are new.
"""

import io
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from PIL import Image
from sklearn.cluster import HDBSCAN, AgglomerativeClustering, KMeans
from sklearn.datasets import load_digits, make_blobs, make_circles, make_moons
from sklearn.metrics import adjusted_rand_score

from orthocp_sklearn import GraphClustering
from orthocp_sklearn._cli import recipes as _recipes

from .harness import Experiment, Row
from .images import Images
from .recipes import EVEN, as_the_command_loads

_UNSEEN = 100  # the constants were settled on earlier seeds
GIVEN: dict[str, Callable[[int], Any]] = {
    "graph": GraphClustering,
    "KMeans": partial(KMeans, n_init=10, random_state=0),
    "Ward": AgglomerativeClustering,
}
UNAIDED = {"graph, no number": GraphClustering, "HDBSCAN": partial(HDBSCAN, copy=True)}
_MOST_FOR_WARD = 10_000  # it holds the distances between all pairs


def scores(X: NDArray, references: NDArray) -> Iterator[Row]:
    """References count their clusters from 1, and 0 marks noise."""

    def index(found: NDArray, labels: NDArray) -> float:
        return adjusted_rand_score(labels[labels > 0], found[labels > 0])

    row, references = {}, np.atleast_2d(references)
    counts = [len(set(labels) - {0}) for labels in references]
    for name, clusterer in GIVEN.items():
        if name != "Ward" or len(X) <= _MOST_FOR_WARD:
            found = {K: clusterer(K).fit_predict(X) for K in set(counts)}
            row[name] = max(map(index, map(found.get, counts), references))
    for name, clusterer in UNAIDED.items():
        row[name] = max(map(partial(index, clusterer().fit_predict(X)), references))
    yield row


def suite(folder: Path, name: str) -> Iterator[Row]:
    data = np.load(folder / f"{name}.npz")
    return scores(data["X"], data["labels"])


def blobs(n: int, d: int, parts: str) -> Iterator[Row]:
    """Unit Gaussians, 12 apart. Each digit of `parts` is the relative size of one."""
    sizes, generator = np.array([*parts], int), np.random.default_rng([_UNSEEN, n, d])
    places = 12.0 * np.column_stack(np.divmod(np.arange(len(sizes)), 3))
    centres = places @ np.linalg.qr(generator.standard_normal((d, 2))).Q.T
    X, y = make_blobs(
        n * sizes // sizes.sum(), centers=centres, random_state=_UNSEEN + d
    )
    return scores(X, y + 1)


def curves(shape: str, n: int, seed: int) -> Iterator[Row]:
    make = make_moons if shape == "moons" else partial(make_circles, factor=0.5)
    X, y = make(n, noise=0.05, random_state=_UNSEEN + seed)
    return scores(X, y + 1)


def reduced(images: NDArray, constant: bool = True) -> NDArray:
    """Return what the command hands to its graph, or that without the constant."""
    images = as_the_command_loads(images)
    Z = _recipes.tiles(images.shape).fit_transform(images)
    return _recipes.later_steps(Z, "graph", None)[
        0 if constant else 1 : -1
    ].fit_transform(Z)


def library(images: Images, part: str) -> Iterator[Row]:
    X, y = images.library()
    if part == "a random half":
        rows = np.random.default_rng(_UNSEEN).permutation(len(X))[::2]
        X, y = X[rows], y[rows]
    return scores(reduced(X, constant=part != "all, no constant"), y + 1)


def drawn(images: Images, data: str, each: int, seed: int) -> tuple[NDArray, NDArray]:
    """Return so many images of each of ten even objects, or of each digit."""
    generator, digits = np.random.default_rng([_UNSEEN, each, seed]), load_digits()
    X, y = images.library(EVEN)
    if data == "digits":
        X, y = np.rint(digits.images * 255 / 16).astype(np.uint8), digits.target
    kinds = generator.permutation(np.unique(y))[:10]
    rows = np.concatenate(
        [generator.permutation(np.flatnonzero(y == k))[:each] for k in kinds]
    )
    return X[rows], y[rows] + 1


def draws(images: Images, data: str, each: int, seed: int) -> Iterator[Row]:
    X, y = drawn(images, data, each, seed)
    return scores(reduced(X), y)


def bursts(images: Images, data: str, copies: int, seed: int) -> Iterator[Row]:
    """Twenty images of each class, each saved as JPEG at so many qualities."""

    def saved(image: NDArray, quality: float) -> NDArray:
        Image.fromarray(image).save(file := io.BytesIO(), "JPEG", quality=int(quality))
        return np.asarray(Image.open(file))

    X, y = drawn(images, data, 20, seed)
    X = np.array([saved(x, q) for x in X for q in np.linspace(95, 60, copies)])
    return scores(reduced(X), np.repeat(y, copies))


def main() -> None:
    experiment = Experiment("graph", __doc__)
    images, quick = Images(experiment), experiment.quick

    def run(function: Any, count: int = 0, **options: list[Any]) -> pd.DataFrame:
        options |= {"seed": list(experiment.instances(count))} if count else {}
        grid = pd.MultiIndex.from_product(options.values(), names=list(options))
        cases = grid.to_frame().to_dict("records")[: 1 if quick else None]
        rows = (row for case in cases for row in experiment.case(function, **case))
        return pd.DataFrame(rows).set_index(list(options))

    if not quick:
        if not experiment.clustering:
            raise SystemExit("Give the suite's folder with --clustering.")
        folder = Path(experiment.clustering)
        table = run(
            partial(suite, folder), name=sorted(f.stem for f in folder.glob("*.npz"))
        )
        halves = table.groupby(np.resize(["tuned on", "held out"], len(table))).mean()
        halves.loc["all"] = table.mean()
        experiment.table("The suite", halves.rename_axis("sets"))
        experiment.table("Each set of the suite", table)
    table = run(
        blobs, n=[300, 2000, 20_000], d=[2, 8, 30], parts=["111", "911", "1" * 6]
    )
    experiment.table("Separated blobs", table.agg(["mean", "min"]).rename_axis("of 27"))
    table = run(curves, 5, shape=["moons", "circles"], n=[200, 1000])
    experiment.table("Curves", table.groupby("shape").mean())
    parts = ["all", "all, no constant", "a random half"]
    experiment.table("COIL-100", run(partial(library, images), part=parts))
    table = run(partial(draws, images), 8, data=["objects", "digits"], each=[5, 20, 70])
    experiment.table("Ten classes", table.groupby(["data", "each"]).mean())
    table = run(
        partial(bursts, images), 3, data=["objects", "digits"], copies=[1, 2, 6, 12, 30]
    )
    experiment.table("Bursts", table.groupby("copies").mean())


if __name__ == "__main__":
    main()
