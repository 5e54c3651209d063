"""Time the default fit beside a tuned PCA, over sizes, ranks, recipes and dtypes."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.stats import gmean
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import Pipeline, make_pipeline

from orthocp_sklearn import MergeAxes, OrthogonalCP, TileAxes
from orthocp_sklearn.metrics import cluster_error_scorer

from ..harness import Experiment, Row, timed
from ..images import resized, to_grey
from .workloads import Bench

FIELDS = (
    "n_images",
    "colour",
    "R",
    "recipe",
    "dtype",
    "side",
)  # 128 by default
TUNED_ON = [
    (100, False, 10, "default", "uint8"),
    (100, True, 30, "tiles", "float32"),
    (250, True, 50, "tiles", "uint8"),
    (250, False, 100, "merged", "float64"),
    (250, False, 70, "default", "float32"),
    (550, True, 30, "merged", "uint8"),
    (550, True, 50, "merged", "uint8"),
    (550, True, 100, "default", "uint8"),
    (1000, False, 30, "default", "float64"),
    (1000, False, 30, "tiles", "uint8"),
    (1000, True, 10, "merged", "float32"),
    (2000, False, 100, "tiles", "uint8"),
    (2000, True, 20, "default", "uint8"),
    (3600, False, 60, "merged", "float32"),
    (7200, False, 10, "tiles", "float64"),
    (7200, True, 30, "tiles", "uint8"),
    (1000, True, 30, "tiles", "uint8", 64),
    (5000, False, 20, "default", "uint8", 64),
    (7200, False, 30, "tiles", "uint8", 28),
    (2000, False, 10, "default", "uint8", 28),
]
# The solver's constants were chosen without looking at these.
HELD_OUT = [
    (150, True, 20, "merged", "float64"),
    (200, False, 40, "tiles", "uint8"),
    (400, False, 15, "default", "float32"),
    (700, True, 80, "tiles", "float64"),
    (1500, False, 50, "default", "uint8"),
    (1500, True, 100, "merged", "uint8"),
    (4000, True, 40, "default", "float32"),
    (7200, False, 30, "merged", "uint8"),
    (3000, False, 50, "tiles", "uint8", 64),
    (5000, True, 20, "tiles", "uint8", 28),
]
OTHERS = [("indian-pines", 10), ("indian-pines", 40), ("patches", 16), ("tall", 5)]
STUDIES = "suez2018", "farmm", "shao2019", "covid_mgh", "hangzhou_metro"
RECIPES = "default", "tiles", "merged"
RATIO = "PCA's time over ours"


def steps(
    bench: Bench, recipe: str, rank: int, colour: bool, pixels: int = 128
) -> list[Any]:
    """Return a centred model, after the step that arranges its axes if it has one."""
    model, side = (
        OrthogonalCP(rank, center=True),
        2 if bench.quick else 4 if pixels < 64 else 8,
    )
    if recipe == "tiles":
        tiles = TileAxes((side, side, 1)[: 2 + colour])
        return [tiles, model.set_params(orthogonal_modes=(1,))]
    if recipe == "merged":
        return [MergeAxes((1, 3)[: 1 + colour]), model.set_params(n_orthogonal=1)]
    return [model]


def tuned_pca(X: NDArray, rank: int) -> NDArray:
    """Flatten, convert to float32 unless X is float64, and take two power steps."""
    flat = X.reshape(len(X), -1)
    flat = flat if X.dtype == np.float64 else flat.astype(np.float32, copy=False)
    return PCA(rank, iterated_power=2, random_state=0).fit_transform(flat)


def _race(bench: Bench, ours: Pipeline, X: NDArray, pca: Any) -> Row:
    first = timed(ours.fit_transform, X)[1]
    rounds = 25 if first < 0.03 else 5 if first < 1 else 3 if first < 5 else 1
    seconds = bench.race({"ours": partial(ours.fit_transform, X), "pca": pca}, rounds)
    return {
        "our seconds": seconds.ours.median(),
        "PCA's seconds": seconds.pca.median(),
        RATIO: (seconds.pca / seconds.ours).median(),
        "G": ours[-1].objective_history_[-1],
    }


def picture_cell(
    bench: Bench,
    n_images: int,
    colour: bool,
    R: int,
    recipe: str,
    dtype: str,
    side: int = 128,
) -> Iterator[Row]:
    """Both contenders start from the user's own array."""
    X, rank = bench.images.pick(n_images)[0], 1 + R // 30 if bench.quick else R
    X = X if bench.quick else resized(X, side)
    X = X.astype(dtype, copy=False) if colour else to_grey(X, dtype)
    ours = make_pipeline(*steps(bench, recipe, rank, colour, side))
    yield _race(bench, ours, X, partial(tuned_pca, X, rank))


def other_cell(bench: Bench, study: Any, data: str, R: int) -> Iterator[Row]:
    """PCA takes no missing values, so its time includes imputing the means."""
    X = study(data)["X"] if data in STUDIES else bench.load(data).X
    rank, flat = 2 if bench.quick else R, X.reshape(len(X), -1)
    pca = partial(tuned_pca, X, rank)
    if np.isnan(X).any():
        pca = lambda: tuned_pca(SimpleImputer().fit_transform(flat), rank)  # noqa: E731
    yield _race(bench, make_pipeline(OrthogonalCP(rank, center=True)), X, pca)


def search(bench: Bench) -> Iterator[Row]:
    """The mean time of a fit with KMeans, in a search over R and t."""
    X, y = bench.images.pick(550)
    ranks, kmeans = (2, 3) if bench.quick else (10, 30, 50), KMeans(11, random_state=0)

    def fit_times(pipeline: Pipeline, grid: Row, data: NDArray) -> pd.DataFrame:
        folds = KFold(5, shuffle=True, random_state=0)
        found = GridSearchCV(pipeline, grid, scoring=cluster_error_scorer, cv=folds)
        results = found.set_params(refit=False).fit(data, y).cv_results_
        table = pd.DataFrame(results["params"]).assign(seconds=results["mean_fit_time"])
        return table.rename(columns=lambda name: name.split("__")[-1])

    ours = make_pipeline(*steps(bench, "merged", 2, True), kmeans)
    grid = {"orthogonalcp__n_components": ranks, "orthogonalcp__n_orthogonal": (1, 2)}
    pca, flat = make_pipeline(PCA(), kmeans), X.reshape(len(X), -1)
    theirs = fit_times(pca, {"pca__n_components": ranks}, flat)
    table = fit_times(ours, grid, X).merge(theirs, on="n_components")
    for R, t, our_seconds, their_seconds in table.itertuples(index=False):
        yield {
            "R": R,
            "t": t,
            "our seconds": our_seconds,
            "default PCA's time over ours": their_seconds / our_seconds,
        }


def plot_ranks(table: pd.DataFrame, path: Path) -> None:
    """Draw the time of each recipe against the rank, with PCA's."""
    figure = Figure((6, 3.6), layout="constrained")
    ax = figure.subplots()
    names = {"default": "Default axes", "tiles": "Tiles", "merged": "MergeAxes, t = 1"}
    for recipe, rows in table.groupby("recipe", sort=False):
        ax.plot(rows.R, rows["our seconds"], "o-", label=names[recipe])
    ax.plot(table.groupby("R")["PCA's seconds"].median(), "ks--", label="Tuned PCA")
    ax.set(xlabel="Rank R", ylabel="Seconds for fit_transform", ylim=(0, None))
    ax.set_title("550 colour images of 128 x 128, in uint8")
    ax.legend()
    figure.savefig(path, dpi=110)


def main() -> None:
    experiment = Experiment("grid", __doc__)
    bench = Bench(experiment)

    def run(cells: list[tuple[Any, ...]]) -> pd.DataFrame:
        case = partial(experiment.case, partial(picture_cell, bench))
        named = (dict(zip(FIELDS, (*cell, 128), strict=False)) for cell in cells)
        return pd.DataFrame(row for cell in named for row in case(**cell))

    parts = {"Tuned on": run(TUNED_ON), "Held out": run(HELD_OUT)}
    for title, table in parts.items():
        experiment.table(title, table)
    ratios = {title: table[RATIO] for title, table in parts.items()}
    every = pd.concat(parts.values())
    in_bytes = every.dtype == "uint8"
    ratios |= {"uint8": every[RATIO][in_bytes], "Floats": every[RATIO][~in_bytes]}
    ratios["All"] = every[RATIO]
    summary = [
        {"cells": title, "geometric mean": gmean(values), "worst": values.min()}
        for title, values in ratios.items()
    ]
    experiment.table(f"{RATIO} on images", pd.DataFrame(summary))

    case = partial(experiment.case, partial(other_cell, bench, experiment.study))
    others = OTHERS + [(name, 3) for name in STUDIES if not experiment.quick]
    rows = [row for data, rank in others for row in case(data=data, R=rank)]
    experiment.table("Other data", pd.DataFrame(rows))

    ranks = (12, 25, 50, 100)
    by_rank = run([(550, True, R, name, "uint8") for name in RECIPES for R in ranks])
    slowdown = by_rank.groupby("recipe")["our seconds"].pct_change() + 1
    experiment.table("Doubling R", by_rank.assign(slowdown=slowdown))
    plot_ranks(by_rank, experiment.folder / "ranks.png")
    sizes = (2200, 1100, 550, 275, 138)
    by_size = run([(n, True, 50, name, "uint8") for name in RECIPES for n in sizes])
    slowdown = by_size.groupby("recipe")["our seconds"].pct_change() + 1
    experiment.table("Halving the samples", by_size.assign(slowdown=slowdown))
    by_size = run([(n, False, 30, r, "uint8") for r in RECIPES for n in (720, 7200)])
    slowdown = by_size.groupby("recipe")["our seconds"].pct_change() + 1
    experiment.table("Ten times the samples", by_size.assign(slowdown=slowdown))
    rows = experiment.case(partial(search, bench))
    experiment.table("A search over R and t", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
