"""How well does each scorer choose R, t and the axes, judged on fresh draws?"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.cluster import KMeans
from sklearn.model_selection import GridSearchCV, KFold, ParameterGrid, ShuffleSplit
from sklearn.pipeline import Pipeline

from orthocp_sklearn import OrthogonalCP
from orthocp_sklearn.datasets import make_orthogonal_cp
from orthocp_sklearn.metrics import (
    cluster_error,
    cluster_error_scorer,
    silhouette_scorer,
    stability_scorer,
)

from .harness import Experiment, Row, mean_and_error
from .images import Images, to_grey

N_OBJECTS = 11
FRESH_SEEDS = 2000
SCORERS = {
    "cluster_error_scorer": cluster_error_scorer,
    "silhouette_scorer": silhouette_scorer,
    "Pipeline.score": lambda pipeline, X, y: pipeline.score(X),
    "OrthogonalCP.score": lambda pipeline, X, y: pipeline[0].score(X),
}


def planted(seed: int) -> Iterator[Row]:
    """Search without labels on a tensor of known R and t."""
    generator = np.random.default_rng(seed)
    rank, t = int(generator.integers(2, 7)), int(generator.integers(1, 3))
    X, _ = make_orthogonal_cp(
        (100, 12, 10),
        rank,
        n_orthogonal=t,
        noise=0.3,
        weights=generator.uniform(0.3, 1, rank),
        random_state=generator,
    )
    grid = {"n_components": range(1, 9), "n_orthogonal": [1, 2]}
    best = GridSearchCV(OrthogonalCP(), grid).fit(X).best_params_
    stable = GridSearchCV(
        OrthogonalCP(center=True, orthogonal_modes="auto"),
        {"n_components": grid["n_components"]},
        scoring=stability_scorer,
        cv=ShuffleSplit(5, test_size=0.5, random_state=seed),
    )
    yield {
        "R found by stability": stable.fit(X).best_params_["n_components"] == rank,
        "R found": best["n_components"] == rank,
        "t found": best["n_orthogonal"] == t,
    }


def describe(params: Row) -> str:
    t, modes = params.get("cp__n_orthogonal"), params.get("cp__orthogonal_modes")
    return f"R={params['cp__n_components']}, " + (f"t={t}" if t else f"modes={modes}")


def main() -> None:
    experiment = Experiment("tuning", __doc__)
    images = Images(experiment)
    ranks = {"cp__n_components": [2, 4] if experiment.quick else [5, 10, 20, 30, 50]}
    grid = [
        ranks | {"cp__n_orthogonal": [1, 2]},
        ranks | {"cp__orthogonal_modes": [(1,)]},
    ]
    pipeline = Pipeline(
        [
            ("cp", OrthogonalCP(tol=0, max_iter=10)),
            ("kmeans", KMeans(N_OBJECTS, n_init=3, random_state=0)),
        ]
    )

    def search(seed: int) -> Iterator[Row]:
        colour, labels = images.draw(N_OBJECTS, seed)
        folds = KFold(3, shuffle=True, random_state=seed)
        searcher = GridSearchCV(pipeline, grid, scoring=SCORERS, cv=folds, refit=False)
        results = searcher.fit(to_grey(colour), labels).cv_results_
        for scorer in SCORERS:
            best = results["params"][np.argmax(results[f"mean_test_{scorer}"])]
            yield {"scorer": scorer, "choice": describe(best)}

    def fresh(seed: int) -> Iterator[Row]:
        colour, labels = images.draw(N_OBJECTS, FRESH_SEEDS + seed)
        grey = to_grey(colour)
        for params in ParameterGrid(grid):
            found = clone(pipeline).set_params(**params).fit_predict(grey)
            yield {"choice": describe(params), "error": cluster_error(labels, found)}

    found, choices, errors = (
        pd.DataFrame(
            row
            for seed in experiment.instances(count)
            for row in experiment.case(function, seed=seed)
        )
        for function, count in [(planted, 20), (search, 4), (fresh, 8)]
    )
    counts = found.drop(columns="seed").sum().to_frame(f"of {len(found)}")
    experiment.table("Planted problems", counts.rename_axis("right"))
    by_choice = errors.groupby("choice", sort=False).error
    experiment.table(
        "Every candidate, fresh draws", by_choice.agg(mean_and_error).to_frame()
    )
    choices["error"] = choices.choice.map(by_choice.mean())
    outcome = choices.groupby("scorer", sort=False).agg(
        chose=("choice", "; ".join), error=("error", "mean")
    )
    outcome.loc["best in the grid"] = by_choice.mean().idxmin(), by_choice.mean().min()
    experiment.table("Each scorer's choices, on the fresh draws", outcome)


if __name__ == "__main__":
    main()
