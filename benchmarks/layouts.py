"""Which steps to put before the model, for each kind of data, beside PCA."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.svm import SVC
from tensorly.datasets import load_indian_pines

from orthocp_sklearn import MergeAxes, TileAxes

from .harness import Experiment, Row
from .images import Images, resized, to_grey
from .versus_pca import flat_pca, recipe

RANK = 30


def load(experiment: Experiment, images: Images, data: str) -> tuple[NDArray, NDArray]:
    """Return the samples, and their classes."""
    if data == "digits":
        return load_digits().images, load_digits().target
    if data == "table":
        X, y = load_breast_cancer(return_X_y=True)
        return X / X.std(axis=0), y
    if (
        data == "time series"
    ):  # a day at eight stations; the class is the day of the week
        counts = np.sqrt(experiment.study("hangzhou_metro")["X"].astype(float))
        days = counts.reshape(10, 8, 25, 108).transpose(0, 2, 1, 3)
        days -= days.mean(axis=1, keepdims=True)
        return days.reshape(250, 8, 108), np.tile(np.arange(25) % 7, 10)
    if data == "video":  # six successive views of an object; the class is the object
        X, y = images.library()
        clips = to_grey(resized(X, 32), np.uint8).reshape(-1, 6, 32, 32)
        return np.moveaxis(clips, 1, -1), y[::6]
    scene = load_indian_pines()
    patches = sliding_window_view(scene.tensor, (7, 7), axis=(0, 1))
    labels = scene.ticks[0][3:-3, 3:-3]
    rows = np.random.default_rng(0).permutation(np.argwhere(labels > 0))[:1500]
    return np.moveaxis(patches[*rows.T], 1, -1).astype(np.float32), labels[*rows.T]


def compare(
    experiment: Experiment, images: Images, data: str, seed: int
) -> Iterator[Row]:
    """Classify 30 scores, or as many as the longest axis allows, over 2 folds."""
    X, y = load(experiment, images, data)
    X, y = (X[:200], y[:200]) if experiment.quick else (X, y)
    rank = 10 if data == "table" else RANK
    reducers = {"PCA": flat_pca(rank), "alone": recipe(min(rank, max(X.shape[1:])))}
    if X.ndim > 2:
        reducers["TileAxes()"] = make_pipeline(TileAxes(), recipe(rank))
    if data == "video":
        reducers["whole clips"] = make_pipeline(TileAxes((2, 2)), recipe(rank))
    if data == "hyperspectral":
        reducers["merged pixels"] = make_pipeline(MergeAxes((1, 2)), recipe(rank))
        averages = FunctionTransformer(np.mean, kw_args={"axis": (1, 2)})
        reducers["averaged, PCA"] = make_pipeline(averages, flat_pca(rank))
    for train, test in StratifiedKFold(2, shuffle=True, random_state=seed).split(X, y):
        for name, reducer in reducers.items():
            Z, new = reducer.fit_transform(X[train]), reducer.transform(X[test])
            classifiers = {
                "SVC": SVC(C=10),
                "LDA": LinearDiscriminantAnalysis(),
                "scaled SVC": make_pipeline(StandardScaler(), SVC(C=10)),
            }
            for classifier, model in classifiers.items():
                accuracy = model.fit(Z, y[train]).score(new, y[test])
                yield {"steps": name, "classifier": classifier, "accuracy": accuracy}


def main() -> None:
    experiment = Experiment("layouts", __doc__)
    case = partial(experiment.case, partial(compare, experiment, Images(experiment)))
    kinds = ["digits", "table", "time series", "video", "hyperspectral"]
    with warnings.catch_warnings(action="ignore"):
        runs = pd.DataFrame(
            row
            for data in kinds[: 2 if experiment.quick else None]
            for seed in experiment.instances(5)
            for row in case(data=data, seed=seed)
        )
    means = runs.pivot_table("accuracy", ["data", "classifier"], "steps", sort=False)
    experiment.table("Accuracy", means)


if __name__ == "__main__":
    main()
