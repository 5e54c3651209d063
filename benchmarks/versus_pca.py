"""When to choose this model over PCA, and when not.

Ours is always the manual's recipe, with nothing tuned. PCA gets its best too: for
images, the block size for averaging pixels that scores highest, chosen in hindsight,
or the same smoothing as ours.
"""

import pickle
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import NDArray
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import adjusted_rand_score, roc_auc_score
from sklearn.model_selection import (
    ShuffleSplit,
    StratifiedKFold,
    cross_val_predict,
    cross_val_score,
)
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.svm import SVC

from orthocp_sklearn import OrthogonalCP, SmoothAxes, TileAxes

from . import studies
from .harness import Experiment, Row, mean_and_error
from .images import Images, to_grey

N_OBJECTS, N_TESTED = 10, 20  # the latter is views of each object
NOISES = 0, 1, 2, 3  # standard deviations, where white is 1
MISSING = 0, 0.5, 0.9
BLOCKS = 4, 8, 16  # pixels a side
OURS, AVERAGED = "OrthogonalCP in tiles", "PCA of averaged pixels"
SMOOTHED, PCA_SMOOTHED = "SmoothAxes, then ours", "SmoothAxes, then PCA"


def recipe(rank: int) -> OrthogonalCP:
    return OrthogonalCP(rank, center=True, orthogonal_modes="auto")


def flat_pca(rank: int, block: int = 1) -> Pipeline:
    """Average blocks of pixels, flatten, impute the means, and take PCA."""
    return make_pipeline(
        FunctionTransformer(averaged, kw_args={"block": block}),
        SimpleImputer(keep_empty_features=True),
        PCA(rank, random_state=0),
    )


def averaged(X: NDArray, block: int) -> NDArray:
    """Return flat samples, with the mean of the observed pixels in each block."""
    if block > 1:
        n, height, width = X.shape
        blocks = X.reshape(n, height // block, block, width // block, block)
        with warnings.catch_warnings(action="ignore"):  # of blocks with no pixel
            X = np.nanmean(blocks, axis=(2, 4))
    return X.reshape(len(X), -1).astype(np.result_type(X, np.float32), copy=False)


def degraded(
    images: Images, views: int, noise: float, missing: float, seed: int
) -> Iterator[Row]:
    """Fit to so many grey views of ten objects. Cluster those, and classify others."""
    library, target = images.library()
    generator = np.random.default_rng([views, seed])
    objects = generator.choice(np.unique(target), N_OBJECTS, replace=False)
    each = [generator.permutation(np.flatnonzero(target == k)) for k in objects]
    rows = np.concatenate([r[:views] for r in each] + [r[-N_TESTED:] for r in each])
    X, y = to_grey(library[rows], np.float32) / 255, target[rows]
    X += noise * generator.standard_normal(X.shape, np.float32)
    X[generator.random(X.shape) < missing] = np.nan
    train, rank = np.arange(len(X)) < views * N_OBJECTS, images.rank // 2

    reducers = {(OURS, 1): make_pipeline(TileAxes(), recipe(rank))}
    reducers["PCA", 1] = flat_pca(rank)
    smooth = SmoothAxes((1, 2))
    reducers[SMOOTHED, 1] = make_pipeline(smooth, TileAxes(), recipe(rank))
    reducers[PCA_SMOOTHED, 1] = make_pipeline(smooth, flat_pca(rank))
    for block in BLOCKS:
        if block < X.shape[1]:
            reducers[AVERAGED, block] = flat_pca(rank, block)
    for (method, block), reducer in reducers.items():
        Z = reducer.fit_transform(X[train])
        found = KMeans(N_OBJECTS, n_init=10, random_state=0).fit_predict(Z)
        classifier = SVC(C=10).fit(Z, y[train])
        yield {
            "method": method,
            "block": block,
            "accuracy": classifier.score(reducer.transform(X[~train]), y[~train]),
            "ARI": adjusted_rand_score(y[train], found),
        }


def at_best_block(runs: pd.DataFrame, measure: str) -> pd.DataFrame:
    """Keep, for each condition and method, the block size with the best mean."""
    keys = ["views", "noise", "missing", "method"]
    means = runs.groupby([*keys, "block"])[measure].transform("mean")
    best = runs.assign(mean=means).sort_values("mean").groupby(keys).block
    return runs[runs.block == best.transform("last").sort_index()]


def clean(images: Images, data: str, R: int, seed: int) -> Iterator[Row]:
    """Classify clean images over 3 folds, and measure the fitted model's size."""
    generator = np.random.default_rng(seed)
    X, y = images.library() if data == "COIL-100" else _digits()
    if data == "COIL-100":  # as many views of each object, so that folds can be made
        each = (np.flatnonzero(y == label) for label in np.unique(y))
        rows = np.concatenate([generator.choice(r, 12, replace=False) for r in each])
        X, y = X[rows], y[rows]
    folds = StratifiedKFold(3, shuffle=True, random_state=seed)
    reducers = {OURS: make_pipeline(TileAxes(), recipe(R)), "PCA": flat_pca(R)}
    reducers["PCA"].set_params(simpleimputer="passthrough")
    if max(X.shape[1:]) >= R:
        reducers["OrthogonalCP(R)"] = OrthogonalCP(R)
    for method, reducer in reducers.items():
        scores = cross_val_score(make_pipeline(reducer, SVC(C=10)), X, y, cv=folds)
        size = len(pickle.dumps(reducer.fit(X))) / 1024 if not seed else np.nan
        yield {"method": method, "accuracy": scores.mean(), "KiB": size}


def _digits() -> tuple[NDArray, NDArray]:
    digits = load_digits()
    return digits.images, digits.target


def held_out(experiment: Experiment, study: str, R: int, seed: int) -> Iterator[Row]:
    """Fit to three quarters of a study, with missing values at the training means."""
    X, y, _ = studies.load(experiment, study)
    train, test = next(ShuffleSplit(1, test_size=0.25, random_state=seed).split(X))
    imputer = SimpleImputer(keep_empty_features=True).fit(averaged(X[train], 1))
    flat = imputer.transform(averaged(X, 1))
    total = np.sum((flat[test] - flat[train].mean(axis=0)) ** 2)
    for method, model, data, classified in [
        ("OrthogonalCP", recipe(R), flat.reshape(X.shape), recipe(R)),
        ("PCA", PCA(R, random_state=0), flat, flat_pca(R)),
    ]:
        explained = np.sum(model.fit(data[train]).transform(data[test]) ** 2) / total
        area = area_under_roc(classified, X, y, seed)
        yield {"method": method, "explained": explained, "AUC": area}


def area_under_roc(reducer: Any, X: NDArray, y: NDArray, seed: int) -> float:
    """Classify by logistic regression, with every step fitted inside 4 folds."""
    pipeline = make_pipeline(reducer, StandardScaler(), LogisticRegression())
    folds = StratifiedKFold(4, shuffle=True, random_state=seed)
    chances = cross_val_predict(pipeline, X, y, cv=folds, method="predict_proba")
    chances = chances[:, 1] if chances.shape[1] == 2 else chances
    return float(roc_auc_score(y, chances, multi_class="ovr"))


def plot(runs: pd.DataFrame, path: Path) -> None:
    """Draw both measures against the noise, for the most images."""
    runs = runs[(runs.missing == 0) & (runs.views == runs.views.max())]
    figure = Figure((8, 3.3), layout="constrained")
    titles = {"accuracy": "Accuracy of an SVM", "ARI": "Adjusted Rand index of KMeans"}
    styles = {SMOOTHED: "C2D-", OURS: "C0o-", "PCA": "ks--", AVERAGED: "C1^:"}
    for ax, (measure, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        best = at_best_block(runs, measure)
        for method, style in styles.items():
            values = best[best.method == method].groupby("noise")[measure]
            means = values.mean()
            ax.errorbar(means.index, means, values.sem(), fmt=style, label=method)
        ax.set(title=title, xlabel="Noise: standard deviation, where white is 1")
        ax.set_ylim(0, 1.02)
    figure.axes[0].legend(loc="lower left")
    figure.savefig(path, dpi=110)


def main() -> None:
    experiment = Experiment("versus_pca", __doc__)
    images, quick = Images(experiment), experiment.quick

    def run(function: Any, cases: list[Row], count: int) -> pd.DataFrame:
        return pd.DataFrame(
            row
            for seed in experiment.instances(count)
            for case in cases
            for row in experiment.case(function, **case, seed=seed)
        )

    def table(title: str, runs: pd.DataFrame, measure: str, keys: list[str]) -> None:
        experiment.table(
            title, runs.pivot_table(measure, keys, "method", mean_and_error)
        )

    conditions = [(noise, 0) for noise in NOISES] + [(0, part) for part in MISSING[1:]]
    cases = [
        {"views": views, "noise": noise, "missing": missing}
        for views in ([4] if quick else [5, 50])
        for noise, missing in (conditions[::4] if quick else conditions)
    ]
    runs = run(partial(degraded, images), cases, 8)
    for measure in "accuracy", "ARI":
        best = at_best_block(runs, measure)
        table(f"Ten objects: {measure}", best, measure, ["views", "missing", "noise"])
    plot(runs, experiment.folder / "versus_pca.png")

    ranks = (
        {"COIL-100": [4]}
        if quick
        else {"COIL-100": [10, 30, 100], "digits": [10, 20, 30]}
    )
    cases = [{"data": data, "R": R} for data in ranks for R in ranks[data]]
    runs = run(partial(clean, images), cases, 3)
    table("Clean images: accuracy", runs, "accuracy", ["data", "R"])
    experiment.table("Pickled KiB", runs.pivot_table("KiB", ["data", "R"], "method"))

    names, ranks = (["stand-in"], [2]) if quick else (studies.STUDIES, [3, 8])
    cases = [{"study": name, "R": R} for name in names for R in ranks]
    runs = run(partial(held_out, experiment), cases, 10)
    table("Studies: held-out explained variance", runs, "explained", ["study", "R"])
    table("Studies: area under the ROC curve", runs, "AUC", ["study", "R"])


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        main()
