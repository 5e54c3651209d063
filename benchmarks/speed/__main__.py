"""Time OrthogonalCP beside its peers and beside bare matrix products."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from math import inf, prod
from typing import Any

import numpy as np
import pandas as pd
import pyttb
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from tensorly import cp_to_tensor
from tensorly.decomposition import parafac

from ..harness import Experiment, Row, in_turn, spread, timed, traced
from ..images import Images
from . import manifold, workloads
from .workloads import Workload


class Speed:
    """The cases. Within one, the contenders take turns on the same array."""

    def __init__(self, experiment: Experiment) -> None:
        self.load = partial(workloads.load, Images(experiment), experiment.quick)
        self.rounds = len(experiment.instances(5))
        self.pause = 0.0 if experiment.quick else 0.2

    def peers(self, workload: str, dtype: str) -> Iterator[Row]:
        """The start and 10 sweeps, against 10 iterations of each CP peer."""
        work = self.load(workload, dtype)
        X, fits = work.X, _cp_fits(work)
        tiny = X.size < 10**5
        for name, call in fits.items():
            try:
                (model, peak), warm_up = timed(traced, call)
            except (MemoryError, ValueError) as error:
                yield {"contender": name, "time / ours": type(error).__name__}
                continue
            pair = {"ours": fits["ours"], name: call}  # one entry, for ours itself
            if tiny:  # a call of milliseconds needs many rounds, and would show a pause
                seconds = in_turn(pair, 20 * self.rounds)
            elif warm_up < 20:
                seconds = in_turn(pair, self.rounds if warm_up < 5 else 2, self.pause)
            else:  # too slow to repeat, and too slow for warming up to matter
                seconds = in_turn({"ours": fits["ours"]}, 1, self.pause)
                seconds[name] = warm_up
            error = np.linalg.norm(X - cp_to_tensor(model)) / np.linalg.norm(X)
            yield {
                "contender": name,
                "seconds": seconds[name].median(),
                "time / ours": spread(seconds[name] / seconds["ours"]),
                "relative error": error,
                "memory / X": peak / X.nbytes,
            }

    def limits(self, workload: str, dtype: str) -> Iterator[Row]:
        """A sweep and `transform`, against the bare products that they need."""
        work, count = self.load(workload, dtype), 20
        X, model = work.X, work.plain(1)
        matrix = X.reshape(prod(X.shape[: work.split]), -1)
        flat, components = X.reshape(len(X), -1), model.components_
        random = np.random.default_rng(0).random
        left, right = (random((work.rank, n), dtype) for n in matrix.shape)

        def repeat(call: Callable[[], Any]) -> Callable[[], Any]:
            return lambda: [call() and None for _ in range(count)]

        calls = {
            "start": partial(work.plain, 1),
            "sweeps": partial(work.plain, 1 + count),
            "two": repeat(lambda: (right @ matrix.T, left @ matrix)),
            "transform": repeat(lambda: (model.transform(X),)),
            "one": repeat(lambda: (components @ flat.T,)),
        }
        seconds = in_turn(calls, 2 * self.rounds - 1)
        sweeps = seconds["sweeps"] - seconds["start"]
        yield {
            "sweep, ms": 1000 * sweeps.median() / count,
            "sweep / two products": spread(sweeps / seconds["two"]),
            "transform / one product": spread(seconds["transform"] / seconds["one"]),
        }

    def convergence(self, workload: str, seed: int) -> Iterator[Row]:
        """The default fit, against plain epsilon-ALS run to its own stop and PCA."""
        work = self.load(workload, seed=seed)
        flat = work.X.reshape(len(work.X), -1)
        default, pca = work.model(), PCA(work.rank, random_state=seed)
        calls = {
            "default": partial(default.fit_transform, work.X),
            "pca": partial(pca.fit_transform, flat),
        }
        seconds = in_turn(calls, min(3, self.rounds), self.pause).median()
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            plain, plain_seconds = timed(work.model(solver="als").fit, work.X)
        final = plain.objective_history_[-1]
        longer = work.model(tol=1e-9, max_iter=200)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            longer.fit(work.X)
        needed = [
            _sweeps_to(model.objective_history_, final * (1 - 1e-6))
            for model in (plain, longer)
        ]
        yield {
            "converged": default.converged_,
            "sweeps": default.n_iter_,
            "seconds": seconds["default"],
            "plain sweeps": plain.n_iter_,
            "G below plain": 1 - default.objective_history_[-1] / final,
            "plain time / ours": plain_seconds / seconds["default"],
            "PCA time / ours": seconds["pca"] / seconds["default"],
            "plain sweeps to 1e-6": needed[0],
            "ours to 1e-6": needed[1],
            "times fewer": max(needed[0], 1) / max(needed[1], 1),
        }

    def riemannian(self, workload: str, seed: int) -> Iterator[Row]:
        """Time from X to a given G, for us and for pymanopt from our start."""
        work = self.load(workload, seed=seed)
        default, seconds = timed(work.model().fit, work.X)
        start, start_seconds = timed(work.plain, 0)
        history = default.objective_history_
        levels = {gap: history[-1] * (1 - gap) for gap in (1e-3, 1e-9)}
        traces = {
            name: manifold.climb(
                name,
                manifold.Objective(work.X, work.split),
                start.factors_,
                work.modes,
                target=max(levels.values()),
                budget=12 * seconds,
            )
            for name in manifold.OPTIMISERS
        }
        for gap, level in levels.items():
            model = work.model(tol=0, max_iter=int(_sweeps_to(history, level)))
            ours = timed(model.fit, work.X)[1]
            row: Row = {"gap": gap, "our seconds": ours}
            for name, trace in traces.items():
                reached = trace[trace[:, 1] >= level, 0]
                ratio = (start_seconds + [*reached, trace[-1, 0]][0]) / ours
                row[name] = f"{ratio:.1f}" if len(reached) else f"over {ratio:.1f}"
            yield row

    def pipeline(self) -> Iterator[Row]:
        """Whether thread pools fight: in a Pipeline, and in a parallel search."""
        work = self.load("coil-height")
        X, model = work.X, work.model(tol=0, max_iter=10)
        kmeans = KMeans(20, n_init=10, random_state=0)
        pipeline, Z = make_pipeline(model, kmeans), model.fit_transform(X)
        grid = {"n_components": [work.rank // 2, work.rank]}
        folds = KFold(3, shuffle=True, random_state=0)
        calls = {
            "fit_transform": partial(model.fit_transform, X),
            "KMeans(n_init=10)": partial(kmeans.fit_predict, Z),
            "Pipeline of both": partial(pipeline.fit_predict, X),
        }
        for n_jobs in (1, 2):
            search = GridSearchCV(model, grid, cv=folds, n_jobs=n_jobs, refit=False)
            calls[f"GridSearchCV(n_jobs={n_jobs})"] = partial(search.fit, X)
        for name, seconds in in_turn(calls, self.rounds, self.pause).items():
            yield {"call": name, "seconds": spread(seconds)}


def _cp_fits(work: Workload) -> dict[str, Callable[[], Any]]:
    """Calls that each return (weights, factors)."""
    tensor = pyttb.tensor(work.X)  # pyttb is not charged for its Fortran-ordered copy
    generator = np.random.default_rng(0)

    def ours() -> Any:
        model = work.plain(10)
        return model.weights_, model.factors_

    def cp_als() -> Any:
        start = pyttb.ktensor([generator.random((n, work.rank)) for n in work.X.shape])
        model, *_ = pyttb.cp_als(
            tensor, work.rank, stoptol=0, maxiters=10, init=start, printitn=0
        )
        return model.weights, model.factor_matrices

    tensorly = partial(parafac, work.X, work.rank, n_iter_max=10, tol=0, random_state=0)
    return {
        "ours": ours,
        "pyttb": cp_als,
        "tensorly, random": partial(tensorly, init="random"),
        "tensorly, default": tensorly,
    }


def _sweeps_to(history: np.ndarray, level: float) -> float:
    return min(np.flatnonzero(history >= level).tolist(), default=inf)


def main() -> None:
    experiment = Experiment("speed", __doc__)
    speed = Speed(experiment)

    def report(title: str, function: Callable[..., Any], cases: list[Row]) -> Any:
        rows = [row for case in cases for row in experiment.case(function, **case)]
        experiment.table(title, pd.DataFrame(rows))
        return pd.DataFrame(rows)

    def by_dtype(names: tuple[str, ...]) -> list[Row]:
        dtypes = ("float64", "float32")
        return [{"workload": n, "dtype": dtype} for dtype in dtypes for n in names]

    def by_seed(*counts: int) -> list[Row]:
        return [
            {"workload": name, "seed": seed}
            for name, count in zip(workloads.MAIN, counts, strict=True)
            for seed in experiment.instances(count)
        ]

    report("Against bare products", speed.limits, by_dtype(workloads.MAIN))
    fits = report("The default fit", speed.convergence, by_seed(7, 2, 2))
    medians = fits.drop(columns="seed").groupby("workload", sort=False).median()
    experiment.table("The default fit, medians", medians)
    report("pymanopt's time over ours", speed.riemannian, by_seed(2, 1, 2))
    report("With KMeans and in a search", speed.pipeline, [{}])
    report("The start and 10 sweeps", speed.peers, by_dtype(workloads.ALL))


if __name__ == "__main__":
    main()
