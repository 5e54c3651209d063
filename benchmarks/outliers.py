"""What `MaskOutliers` gains and costs, beside PCA and principal component pursuit.

The step's constants were settled on COIL-100's odd objects, and on damage from other
seeds. The images here are of the even objects.
"""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pyrpca import rpca_pcp_ialm
from sklearn.base import clone
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from tensorly.datasets import load_covid19_serology, load_kinetic

from orthocp_sklearn import ColorHistograms, MaskOutliers, SmoothAxes, TileAxes

from .harness import Experiment, Row, in_turn, traced
from .images import Images, resized, to_grey
from .missing import STUDIES, feature_means
from .versus_pca import recipe

SEED, PARITY = 100, 0
IMAGE_THRESHOLD = 2.5  # the manual's, for covered images
SQUARES = [
    ("neither", 0, 0),
    ("new", 0.27, 255),
    ("new", 0.4, 255),
    ("training", 0.4, 255),
    ("both", 0.4, 255),
    ("new", 0.4, 0),
]
DAMAGES = "none", "one -999", "spikes", "wild visits", "wild samples"


def covered(X: NDArray, side: float, level: float, generator: Any) -> NDArray:
    """Put a square at a random place on each image. `side` is over the height."""
    X, length = X.copy(), round(side * X.shape[1])
    for image in X:
        top, left = generator.integers(np.array(image.shape) - length + 1)
        image[top : top + length, left : left + length] = level
    return X


def low_rank_part(flat: NDArray, factor: float = 1.0) -> NDArray:
    """Principal component pursuit, with a multiple of its usual penalty."""
    penalty = factor / max(flat.shape) ** 0.5
    return rpca_pcp_ialm(flat, penalty, tol=1e-4, verbose=False)[0]


def squares(
    images: Images, damaged: str, side: float, level: float, seed: int
) -> Iterator[Row]:
    """Classify grey views of 30 objects at half size, from 20 views of each."""
    generator = np.random.default_rng(SEED + seed)
    colour, y = images.draw(30, SEED + seed, PARITY)
    X = to_grey(resized(colour, min(64, colour.shape[1])))
    view = np.arange(len(X)) % (n_views := np.count_nonzero(y == y[0]))
    train, new = view < 0.4 * n_views, view >= 0.8 * n_views
    for part, rows in ("training", train), ("new", new):
        if damaged in (part, "both"):
            X[rows] = covered(X[rows], side, level, generator)
    flat, used = X.reshape(len(X), -1), train | new
    # It has no `transform`, so it gets the training images and the new ones together.
    pursued = np.zeros_like(flat)
    pursued[used] = low_rank_part(flat[used].astype(np.float32))
    pca, model = PCA(images.rank, random_state=0), recipe(images.rank)
    step = MaskOutliers(threshold=IMAGE_THRESHOLD)
    row = {}
    for method, steps, data in [
        ("PCA", [pca], flat),
        ("robust PCA", [pca], pursued),
        ("ours", [TileAxes(), model], X),
        ("with the step", [TileAxes(), step, model], X),
    ]:
        classifier = StandardScaler(), LogisticRegression(max_iter=1000)
        pipeline = make_pipeline(*steps, *classifier).fit(data[train], y[train])
        row[method] = pipeline.score(data[new], y[new])
    yield row | {"masked": np.isnan(pipeline[:2].transform(X[new])).mean()}


def load_studies(experiment: Experiment) -> dict[str, NDArray]:
    studies = {"serology": np.array(load_covid19_serology().tensor)}
    if experiment.quick:
        return {"serology": studies["serology"][::10]}
    kinetic = load_kinetic()
    spectra = np.where(kinetic.missing_values_position, np.nan, kinetic.tensor)
    studies["kinetic"] = spectra[:, ::2, ::2, ::6]
    return studies | {x: experiment.study(x)["X"].astype(float) for x in STUDIES}


def with_damage(clean: NDArray, damage: str, generator: Any) -> NDArray:
    """Spikes are of 30 standard deviations, and wild values are noise of 10."""
    X, deviation = clean.copy(), np.nanstd(clean - feature_means(clean))
    observed = np.flatnonzero(~np.isnan(X))
    rows = generator.choice(len(X), max(1, round(0.03 * len(X))), replace=False)
    if damage == "one -999":
        X.flat[generator.choice(observed)] = -999
    elif damage == "spikes":
        places = generator.choice(observed, len(observed) // 500, replace=False)
        X.flat[places] += 30 * deviation * generator.choice([-1, 1], len(places))
    elif damage == "wild visits":
        for row in rows:
            attended = ~np.isnan(X[row]).reshape(-1, X.shape[-1]).all(axis=0)
            X[row, ..., generator.choice(np.flatnonzero(attended))] *= 10
    elif damage == "wild samples":
        X[rows] += 10 * deviation * generator.standard_normal(X[rows].shape)
    return X


def study(studies: dict, name: str, damage: str, seed: int) -> Iterator[Row]:
    """What 3 components explain of the clean data, over what the clean fit's do."""
    clean = studies[name]
    X = with_damage(clean, damage, np.random.default_rng(SEED + seed))
    centred = np.nan_to_num(clean - feature_means(clean)).reshape(len(X), -1)
    imputed = np.nan_to_num(X - feature_means(X)).reshape(len(X), -1)
    masked = MaskOutliers().fit_transform(X)
    pursued = (low_rank_part(imputed, factor) for factor in (1, 2, 4))

    def explained(model: Any, data: NDArray) -> float:
        return np.sum((centred @ model.fit(data).components_.T) ** 2)

    ours, pca = explained(recipe(3), clean), PCA(3, random_state=0)
    theirs = explained(pca, centred)
    with warnings.catch_warnings(record=True, action="always") as caught:
        plain = explained(recipe(3), X)
    yield {
        "PCA": explained(pca, imputed) / theirs,
        "robust PCA": max(explained(pca, part) for part in pursued) / theirs,
        "ours": plain / ours,
        "with the step": explained(recipe(3), masked) / ours,
        "masked": np.isnan(masked[~np.isnan(X)]).mean(),
        "warned": _warned(caught),
    }


def clean_fits(images: Images, studies: dict, quick: bool) -> Iterator[Row]:
    """Fit the manual's recipes to clean data, and to random halves of it."""
    colour = images.draw(10, SEED, PARITY)[0]
    grey = to_grey(colour, np.uint8)
    sets = {name: (X, (1, 2, 3, 5, 8)) for name, X in studies.items()}
    for name, step, X in [
        ("tiles", TileAxes(), grey),
        ("few tiles", TileAxes(), grey[::10]),
        ("smoothed", make_pipeline(SmoothAxes((1, 2)), TileAxes()), grey[::4]),
        ("colours", ColorHistograms(), colour),
        ("digits", TileAxes(), load_digits().images),
    ][: 1 if quick else None]:
        sets[name] = step.fit_transform(X), (2,) if quick else (10, 20, 30)
    if not quick:
        # The manual says to take logarithms of such counts.
        counts, ranks = sets["hangzhou_metro"]
        sets["hangzhou_metro, logarithms"] = np.log(counts + 0.5), ranks
    generator = np.random.default_rng(SEED)
    for name, (X, ranks) in sets.items():
        halves = np.array_split(generator.permutation(X), 2)
        for part in X, *halves:
            for rank in ranks:
                with warnings.catch_warnings(record=True, action="always") as caught:
                    recipe(rank).fit(part)
                yield {"data": name, "warned": _warned(caught)}


def _warned(caught: list[Any]) -> bool:
    return any("MaskOutliers" in str(warning.message) for warning in caught)


def cost(images: Images, threshold: float) -> Iterator[Row]:
    """Fit 1,000 clean grey images in uint8, and a tenth of them."""
    X = to_grey(images.pick(1000)[0], np.uint8)
    step, model = MaskOutliers(threshold=threshold), recipe(images.rank)
    whole = make_pipeline(TileAxes(), clone(step), clone(model))
    tiles = TileAxes().transform(X)
    calls = {
        "plain": partial(make_pipeline(TileAxes(), model).fit, X),
        "step": partial(step.fit_transform, tiles),
        "tenth": partial(clone(whole).fit, X[::10].copy()),
        "whole": partial(whole.fit, X),
    }
    seconds = in_turn(calls, 3, pause=0.1).median()
    yield {
        "Pipeline over plain": seconds.whole / seconds.plain,
        "step over plain": seconds.step / seconds.plain,
        "time over a tenth's": seconds.whole / seconds.tenth,
        "memory over a tenth's": traced(calls["whole"])[1] / traced(calls["tenth"])[1],
        "masked": np.isnan(step.transform(tiles)).mean(),
    }


def main() -> None:
    experiment = Experiment("outliers", __doc__)
    images, studies = Images(experiment), load_studies(experiment)

    def run(function: Any, cases: list[Row], count: int) -> pd.DataFrame:
        return pd.DataFrame(
            row
            for seed in experiment.instances(count)[: 1 if experiment.quick else None]
            for case in cases[-1 if experiment.quick else 0 :]
            for row in experiment.case(function, **case, seed=seed)
        ).drop(columns="seed")

    keys = ["damaged", "side", "level"]
    cases = [dict(zip(keys, square, strict=True)) for square in SQUARES]
    runs = run(partial(squares, images), cases, 3)
    experiment.table("Accuracy with a square", runs.groupby(keys, sort=False).mean())

    cases = [{"name": name, "damage": damage} for name in studies for damage in DAMAGES]
    runs = run(partial(study, studies), cases, 3)
    means = runs.groupby(["damage", "name"], sort=False).mean()
    experiment.table("Explained of the clean data", means)
    worst = runs.drop(columns="name").groupby("damage", sort=False)
    experiment.table("The worst fit", worst.min().assign(masked=worst.masked.max()))

    rows = experiment.case(partial(clean_fits, images, studies, experiment.quick))
    counts = pd.DataFrame(rows).groupby("data", sort=False).warned.agg(["sum", "size"])
    experiment.table("Clean fits that get the warning", counts)
    rows = [
        row
        for threshold in (4.0, IMAGE_THRESHOLD)[: 1 if experiment.quick else None]
        for row in experiment.case(partial(cost, images), threshold=threshold)
    ]
    experiment.table("Time and memory", pd.DataFrame(rows))


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        main()
