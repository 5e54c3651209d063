"""The paper's clustering of COIL-100, other readings of it, and the digits."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.preprocessing import normalize

from orthocp_sklearn import MergeAxes, OrthogonalCP
from orthocp_sklearn.metrics import cluster_error

from ..harness import Experiment, Row, mean_and_error, timed
from ..images import Images, to_grey
from .figures import Panel, save_panels

# Table 3 of arXiv:2012.14594.
PUBLISHED = pd.DataFrame(
    {
        "A": [0.110, 0.0960, 0.0824, 0.0748, 0.0631, 0.0536],
        "B": [0.112, 0.104, 0.0912, 0.0808, 0.0692, 0.0523],
        "random": [0.144, 0.164, 0.140, 0.121, 0.0956, 0.0784],
        "pixels": [0.133, 0.108, 0.100, 0.0854, 0.0725, 0.0556],
    },
    index=pd.Index([5, 7, 9, 11, 15, 20], name="K"),
)
SELECTION_SEEDS = 1000  # settings are chosen on seeds from here, and reported from 0
TEN_SWEEPS = {"solver": "als", "tol": 0, "max_iter": 10}
HEIGHT = {"orthogonal_modes": (1,)}
GREY_RECIPE = HEIGHT | {"max_iter": 0}
COLOUR_RECIPE = {"n_orthogonal": 1, "max_iter": 0}

Methods = dict[str, Callable[[], NDArray]]


def cp(X: NDArray, rank: int, **options: Any) -> NDArray:
    return OrthogonalCP(rank, random_state=0, **options).fit_transform(X)


def merged_cp(
    X: NDArray, rank: int, axes: tuple[int, int] = (1, 3), **options: Any
) -> NDArray:
    return cp(MergeAxes(axes).transform(X), rank, **options)


def pca(X: NDArray, rank: int) -> NDArray:
    return PCA(rank, random_state=0).fit_transform(X.reshape(len(X), -1))


def reported(colour: NDArray, rank: int) -> Methods:
    """The paper's methods, the baselines and the recipes."""
    grey, colour = to_grey(colour), colour.astype(float)
    stated = partial(cp, grey, rank, n_orthogonal=2, **TEN_SWEEPS)
    return {
        "stated model, A": stated,
        "stated model, B": partial(stated, init="max_row"),
        "pixels": partial(grey.reshape, len(grey), -1),
        "PCA": partial(pca, grey, rank),
        "height axis, default fit": partial(cp, grey, rank, **HEIGHT),
        "grey recipe": partial(cp, grey, rank, **GREY_RECIPE),
        "colour PCA": partial(pca, colour, rank),
        "colour recipe": partial(merged_cp, colour, rank, **COLOUR_RECIPE),
    }


def from_random(colour: NDArray, rank: int) -> Methods:
    """The paper's slowest method: plain sweeps from a random start, 1,000 at most."""
    options = {"init": "random", "solver": "als", "max_iter": 1000}
    stated = partial(cp, to_grey(colour), rank, n_orthogonal=2)
    return {
        "stated model, A": partial(stated, **TEN_SWEEPS),
        "stated model, random": partial(stated, **options),
    }


def candidates(colour: NDArray, rank: int) -> Methods:
    """The settings among which the recipes were chosen."""
    grey, colour = to_grey(colour), colour.astype(float)
    methods: Methods = {
        "PCA": partial(pca, grey, rank),
        "width, 10 sweeps": partial(
            cp, grey, rank, orthogonal_modes=(2,), **TEN_SWEEPS
        ),
        "colour PCA": partial(pca, colour, rank),
        "colour, height, 10 sweeps": partial(cp, colour, rank, **HEIGHT, **TEN_SWEEPS),
    }
    for name, options in {
        "start alone": {"max_iter": 0},
        "start alone, centred": {"max_iter": 0, "center": True},
        "10 sweeps": TEN_SWEEPS,
        "10 sweeps, centred": TEN_SWEEPS | {"center": True},
    }.items():
        methods[f"height, {name}"] = partial(cp, grey, rank, **HEIGHT, **options)
        methods[f"height and colour merged, {name}"] = partial(
            merged_cp, colour, rank, n_orthogonal=1, **options
        )
    return methods


def readings(colour: NDArray, rank: int) -> Methods:
    """Ways to fill in what the paper leaves unsaid about its stated model."""
    grey, colour = to_grey(colour), colour.astype(float)
    stated = partial(cp, rank=rank, n_orthogonal=2, **TEN_SWEEPS)
    return {
        "luma (as reported)": partial(stated, grey),
        "mean of the channels": lambda: stated(colour.mean(axis=3)),
        "red channel": lambda: stated(colour[..., 0].copy()),
        "colour kept, as a free axis": lambda: stated(np.moveaxis(colour, 3, 1).copy()),
        "images transposed": lambda: stated(grey.mT.copy()),
        "centred": partial(stated, grey, center=True),
        "images of unit norm": lambda: stated(
            grey / np.linalg.norm(grey, axis=(1, 2), keepdims=True)
        ),
        "sample factor of unit columns": lambda: normalize(stated(grey), axis=0),
        "start alone": partial(stated, grey, max_iter=0),
        "t = 1, images transposed": lambda: stated(grey.mT.copy(), n_orthogonal=1),
    }


def by_rank(ranks: range, colour: NDArray, rank: int) -> Methods:
    """The paper's sweep over R."""
    grey, methods = to_grey(colour), {}
    for R in ranks:
        methods[f"stated model, A/{R}"] = partial(
            cp, grey, R, n_orthogonal=2, **TEN_SWEEPS
        )
        methods[f"grey recipe/{R}"] = partial(cp, grey, R, **GREY_RECIPE)
        methods[f"PCA/{R}"] = partial(pca, grey, R)
    return methods


def cluster(methods: Methods, labels: NDArray, seed: int) -> Iterator[Row]:
    """Reduce once, then average over three single runs of KMeans."""
    for name, reduce in methods.items():
        Z, seconds = timed(reduce)
        runs = [
            timed(
                KMeans(
                    len(set(labels)), n_init=1, random_state=3 * seed + i
                ).fit_predict,
                Z,
            )
            for i in range(3)
        ]
        yield {
            "method": name,
            "error": np.mean([cluster_error(labels, found) for found, _ in runs]),
            "seconds": seconds + np.mean([time for _, time in runs]),
        }


def digits(seed: int) -> Iterator[Row]:
    """Cluster 1,000 random digits at R = 8."""
    data = load_digits()
    rows = np.random.default_rng(seed).choice(len(data.target), 1000, replace=False)
    X = data.images[rows]
    methods = {
        "pixels": partial(X.reshape, len(X), -1),
        "PCA": partial(pca, X, 8),
        "both axes, default fit": partial(cp, X, 8),
        "height axis, default fit": partial(cp, X, 8, **HEIGHT),
        "grey recipe": partial(cp, X, 8, **GREY_RECIPE),
    }
    return cluster(methods, data.target[rows], seed)


def errors(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.pivot_table("error", "method", "K", mean_and_error, sort=False)


def main() -> None:
    experiment = Experiment("clustering", __doc__)
    images = Images(experiment)
    every_k = [3, 5] if experiment.quick else list(PUBLISHED.index)
    ranks = range(2, 7, 2) if experiment.quick else range(10, 101, 10)
    studies = {f.__name__: f for f in (reported, from_random, candidates, readings)}
    studies["by_rank"] = partial(by_rank, ranks)

    def draw(study: str, K: int, seed: int) -> Iterator[Row]:
        colour, labels = images.draw(K, seed)
        return cluster(studies[study](colour, images.rank), labels, seed)

    def run(study: str, ks: list[int], count: int, first: int = 0) -> pd.DataFrame:
        return pd.DataFrame(
            row
            for seed in experiment.instances(count)
            for K in ks
            for row in experiment.case(draw, study=study, K=K, seed=first + seed)
        )

    middle = every_k[len(every_k) // 2]
    choice = run("candidates", [every_k[0], middle], 15, SELECTION_SEEDS)
    experiment.table("Candidates, on the selection seeds", errors(choice))
    frame = run("reported", every_k, 50)
    experiment.table("Published", PUBLISHED.T.rename_axis("method"))
    experiment.table("Cluster error", errors(frame))
    experiment.table(
        "Mean seconds", frame.pivot_table("seconds", "method", "K", sort=False)
    )
    wide = frame.pivot_table("error", ["K", "seed"], "method")
    leads = {
        "grey": wide["PCA"] - wide["grey recipe"],
        "colour": wide["colour PCA"] - wide["colour recipe"],
    }
    paired = pd.DataFrame(leads).groupby("K").agg(mean_and_error)
    experiment.table(
        "PCA less the recipe, draw by draw", paired.T.rename_axis("images")
    )

    slow = run("from_random", every_k, 5)
    experiment.table("From a random start", errors(slow))
    experiment.table("Its seconds", slow.pivot_table("seconds", "method", "K"))
    experiment.table("Readings of the paper", errors(run("readings", [middle], 10)))
    rows = [
        r for s in experiment.instances(50) for r in experiment.case(digits, seed=s)
    ]
    experiment.table("Digits", errors(pd.DataFrame(rows).assign(K=10)))

    sweep = run("by_rank", every_k[:1], 5)
    sweep[["method", "R"]] = sweep.method.str.split("/", expand=True)
    sweep = sweep.astype({"R": int})
    means = frame.pivot_table("error", "K", "method")
    shown = ["stated model, A", "PCA", "grey recipe", "colour PCA", "colour recipe"]
    panels = [
        Panel(
            f"R = {images.rank}",
            "cluster error",
            means[shown].assign(**{"published, A": PUBLISHED.A}),
            log=False,
        )
    ]
    for value, label in [("error", "cluster error"), ("seconds", "seconds")]:
        curves = sweep.pivot_table(value, "R", "method", sort=False)
        experiment.table(f"Against R: mean {label}", curves)
        panels.append(Panel(f"K = {every_k[0]}", label, curves[shown[:3]], log=False))
    save_panels(experiment.folder / "clustering.png", panels, 3)


if __name__ == "__main__":
    main()
