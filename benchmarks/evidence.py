"""Whether a study's loadings, intervals, tests and bands can be trusted."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray
from numpy.typing import NDArray
from scipy import stats
from sklearn.pipeline import make_pipeline

from orthocp_sklearn import OrthogonalCP, SmoothAxes, inspection
from orthocp_sklearn.datasets import make_orthogonal_cp

from . import studies
from .harness import Experiment, Row, mean_and_error
from .versus_pca import recipe

ATTENDING = {
    "a quarter at odd visits": [40, 10] * 4,
    "dropout to a quarter": [40, 40, 40, 32, 24, 16, 10, 10],
    "a tenth at odd visits": [40, 4] * 4,
}
WEEKS = np.array([0, 2, 4, 8, 12, 24])
SEED = 100  # no draw from this seed or above was seen while the method was chosen


def attendance(pattern: str, noise: float, seed: int) -> Iterator[Row]:
    """40 people, 200 features and 8 visits, of rank one with a flat course in time."""
    generator, counts = np.random.default_rng(SEED + seed), np.array(ATTENDING[pattern])
    signal = np.outer(generator.standard_normal(40), generator.standard_normal(200))
    X = signal[..., None] + noise * generator.standard_normal((40, 200, 8))
    X = np.where(np.arange(40)[:, None, None] < counts, X, np.nan)
    streamed = OrthogonalCP(1, center=True, orthogonal_modes=(1,))
    for batch in np.split(generator.permutation(X), 4):
        streamed.partial_fit(batch)
    models = {
        "fit": OrthogonalCP(1, center=True, orthogonal_modes=(1,)).fit(X),
        "visits orthonormal": OrthogonalCP(1, center=True, orthogonal_modes=(2,)).fit(
            X
        ),
        "partial_fit": streamed,
    }
    yield {
        name: model.factors_[2][counts == counts.min()].mean()
        / model.factors_[2][counts == 40].mean()
        for name, model in models.items()
    }


def coverage(n: int, missed: float, n_resamples: int, seed: int) -> Iterator[Row]:
    """Two components in 30 features by 8 visits, with as much noise as signal."""
    options = {"weights": [3, 2], "noise": 1, "random_state": SEED + seed}
    X, (_, true) = make_orthogonal_cp((n, 30, 8), 2, orthogonal_modes=(1,), **options)
    X = np.where(
        np.random.default_rng(SEED + seed).random((n, 1, 8)) < missed, np.nan, X
    )
    covered = covers(X, true[1:], n_resamples)
    strongest = np.argsort(-np.abs(true[1]), axis=0)[:5]
    yield {
        "all": np.vstack(covered).mean(),
        "the strongest": np.take_along_axis(covered[0], strongest, 0).mean(),
    }


def wide(signal: float, copies: int, n_resamples: int, seed: int) -> Iterator[Row]:
    """60 people, and 300 features at 5 visits. Only ten features have a loading.

    `signal` is the standard deviation of the scores, where that of the noise is 1. With
    `copies`, each person is there so many times, with a little noise of measurement.
    """
    generator = np.random.default_rng(SEED + seed)
    features = np.r_[generator.choice([-1, 1], 10), np.zeros(290)] / np.sqrt(10)
    visits = np.ones(5) / np.sqrt(5)
    scores = signal * generator.standard_normal(60)
    X = np.einsum("n,i,j->nij", scores, features, visits)
    X = np.repeat(X + generator.standard_normal(X.shape), copies, axis=0)
    cases: dict[str, Any] = {"the strongest": None}
    if copies > 1:
        X += 0.3 * generator.standard_normal(X.shape)
        cases["with groups"] = np.arange(len(X)) // copies
    true = [features[:, None], visits[:, None]]
    yield {
        name: covers(X, true, n_resamples, groups)[0][:10].mean()
        for name, groups in cases.items()
    }


def covers(
    X: NDArray, true: list[NDArray], n_resamples: int, groups: Any = None
) -> list[NDArray]:
    """Flag the true loadings that are inside their intervals, by feature axis."""
    model = OrthogonalCP(true[0].shape[1], center=True, orthogonal_modes=(1,)).fit(X)
    found = inspection.bootstrap(
        model, X, n_resamples=n_resamples, groups=groups, random_state=0
    )
    flags = []
    for mode, U in enumerate(true, 1):
        values = (U * np.sign(np.vecdot(U.T, model.factors_[mode].T))).ravel()
        own = found[found.axis == mode]
        inside = (own.low <= values) & (values <= own.high)
        flags.append(inside.to_numpy().reshape(U.shape))
    return flags


def on_noise(n: int, n_resamples: int, seed: int) -> Iterator[Row]:
    """The same shape and rank, with no signal."""
    X = np.random.default_rng(SEED + seed).standard_normal((n, 30, 8))
    model = OrthogonalCP(2, center=True, orthogonal_modes="auto").fit(X)
    found = inspection.bootstrap(model, X, n_resamples=n_resamples, random_state=0)
    yield {"exclude zero": np.mean(found.low * found.high > 0)}


def trial(generator: Any, effect: float, stays: tuple[list[int], list[int]]) -> NDArray:
    """The manual's trial: 60 people, 6 markers and 6 visits. Odd rows get the drug.

    `stays` lists, for each arm, the numbers of visits that a person may attend.
    """
    arms = np.arange(60) % 2
    response = generator.normal(effect * arms)
    inflammation = np.outer(response, 1 - np.exp(-WEEKS / 4))
    X = np.einsum("nt,i->nit", inflammation, [1, 1, 1, 0, 0, 0])
    X += np.outer(generator.normal(size=60), [0, 0, 0, 0.6, 0.6, -0.3])[..., None]
    X += 0.5 * generator.standard_normal(X.shape)
    lengths = np.array([generator.choice(stays[arm]) for arm in arms])
    return np.where(np.arange(6) < lengths[:, None, None], X, np.nan)


def on_own_days(X: NDArray, generator: Any) -> xarray.DataArray:
    """Put each of the trial's visits up to 13 days late."""
    days = 7 * WEEKS + generator.integers(0, 14, (len(X), 6))
    by_day = np.full((*X.shape[:2], days.max() + 1), np.nan)
    np.put_along_axis(by_day, np.broadcast_to(days[:, None], X.shape), X, axis=2)
    labels = {"day": np.arange(days.max() + 1)}
    dims = "person", "marker", "day"
    return xarray.DataArray(by_day, labels, dims).dropna("day", how="all")


def findings(model: Any, X: Any, groups: NDArray) -> Row:
    """Follow step 4 of the manual's study, and say what it finds."""
    scores = model.fit_transform(X)
    a, b = scores[groups == 0], scores[groups == 1]
    tests = {
        "Welch": stats.ttest_ind(a, b, equal_var=False),
        "Mann-Whitney": stats.mannwhitneyu(a, b),
    }
    row = {
        name: np.any(stats.false_discovery_control(test.pvalue) < 0.05)
        for name, test in tests.items()
    }
    apart = bands_apart(model, X, groups)
    first = apart.loc[apart.index[0][0]]
    return row | {"bands apart": apart.mean(), "at the first visit": first.any()}


def bands_apart(model: Any, X: Any, groups: NDArray) -> pd.Series:
    """Flag whether the bands are apart, wherever both groups have one."""
    table = inspection.trajectories(model, X, -1)
    table.columns = ["row", "visit", "component", "score"]
    summary = table.groupby([groups[table.row], "visit", "component"]).score
    counts, means = summary.count(), summary.mean()
    margins = (stats.t.ppf(0.975, counts - 1) * summary.sem()).where(counts > 2)
    gaps = ((means[0] - means[1]).abs() - margins[0] - margins[1]).dropna()
    return gaps.sort_index() > 0


def simulated(kind: str, seed: int) -> Iterator[Row]:
    """Only in the last kind does the drug work, and even there the arms start equal."""
    generator = np.random.default_rng(SEED + seed)
    usual, few = [4, 5, 5, 6], [2, 3, 3, 4]
    effect, stays = (-1.5, usual) if "effect" in kind else (0, few)
    X, model = trial(generator, effect, (usual, stays)), recipe(2)
    if "irregular" in kind:
        X = on_own_days(X, generator)
        model = make_pipeline(SmoothAxes(("day",), points=25), model)
    yield findings(model, X, np.arange(60) % 2)


def shuffled(experiment: Experiment, study: str, seed: int) -> Iterator[Row]:
    """A real study in two random groups. One keeps only its first few visits."""
    generator = np.random.default_rng(SEED + seed)
    X = studies.load(experiment, study)[0]
    groups = generator.permutation(len(X)) % 2
    attended = ~np.isnan(X).all(axis=tuple(range(1, X.ndim - 1)), keepdims=True)
    n_kept = generator.integers(1, max(X.shape[-1] // 2, 1) + 1, len(X))
    n_kept = np.where(groups, n_kept, X.shape[-1]).reshape(-1, *[1] * (X.ndim - 1))
    X = np.where(attended.cumsum(axis=-1) <= n_kept, X, np.nan)
    yield findings(OrthogonalCP(2, center=True, orthogonal_modes=(1,)), X, groups)


def main() -> None:
    experiment = Experiment("evidence", __doc__)
    n_resamples = 3 if experiment.quick else 200

    def report(title: str, function: Any, cases: list[Row], count: int) -> None:
        runs = pd.DataFrame(
            row
            for case in cases[-1 if experiment.quick else 0 :]
            for seed in experiment.instances(count)
            for row in experiment.case(function, **case, seed=seed)
        )
        runs = runs.drop(columns="seed").groupby(list(cases[0]), sort=False)
        experiment.table(title, runs.agg(mean_and_error))

    cases = [{"pattern": p, "noise": noise} for p in ATTENDING for noise in (1, 3)]
    report("Rare visits' loadings over the true ones", attendance, cases, 60)
    cases = [{"n": 40, "missed": 0}, {"n": 150, "missed": 0}, {"n": 40, "missed": 0.2}]
    function = partial(coverage, n_resamples=n_resamples)
    report("Loadings inside their intervals", function, cases, 10)
    cases = [{"signal": s, "copies": c} for s, c in [(3, 1), (6, 1), (6, 4)]]
    report("The same in wide data", partial(wide, n_resamples=n_resamples), cases, 10)
    function = partial(on_noise, n_resamples=n_resamples)
    report("Intervals on pure noise", function, [{"n": 40}, {"n": 150}], 5)
    kinds = "unequal dropout", "irregular, unequal dropout", "irregular, with an effect"
    report("The manual's trial", simulated, [{"kind": kind} for kind in kinds], 200)
    cases = [{"study": study} for study in studies.STUDIES]
    report("Real studies, shuffled", partial(shuffled, experiment), cases, 200)


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        main()
