"""Whether a study's loadings are true with missed visits, and its intervals sound."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from orthocp_sklearn import OrthogonalCP, inspection
from orthocp_sklearn.datasets import make_orthogonal_cp

from .harness import Experiment, Row, mean_and_error

ATTENDING = {
    "a quarter at odd visits": [40, 10] * 4,
    "dropout to a quarter": [40, 40, 40, 32, 24, 16, 10, 10],
    "a tenth at odd visits": [40, 4] * 4,
}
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
    model = OrthogonalCP(2, center=True, orthogonal_modes=(1,)).fit(X)
    found = inspection.bootstrap(model, X, n_resamples=n_resamples, random_state=0)
    pairs = zip(true[1:], model.factors_[1:], strict=True)
    values = np.vstack([U * np.sign(np.vecdot(U.T, V.T)) for U, V in pairs]).ravel()
    yield {"covered": np.mean((found.low <= values) & (values <= found.high))}


def on_noise(n: int, n_resamples: int, seed: int) -> Iterator[Row]:
    """The same shape and rank, with no signal."""
    X = np.random.default_rng(SEED + seed).standard_normal((n, 30, 8))
    model = OrthogonalCP(2, center=True, orthogonal_modes="auto").fit(X)
    found = inspection.bootstrap(model, X, n_resamples=n_resamples, random_state=0)
    yield {"exclude zero": np.mean(found.low * found.high > 0)}


def main() -> None:
    experiment = Experiment("evidence", __doc__)
    n_resamples = 3 if experiment.quick else 200
    conditions = [{"pattern": p, "noise": noise} for p in ATTENDING for noise in (1, 3)]
    sizes = [{"n": 40, "missed": 0}, {"n": 150, "missed": 0}, {"n": 40, "missed": 0.2}]
    for title, function, cases, count, more in [
        ("Rare visits' loadings over the true ones", attendance, conditions, 60, {}),
        (
            "Planted loadings inside their intervals",
            coverage,
            sizes,
            10,
            {"n_resamples": n_resamples},
        ),
        (
            "Intervals on pure noise",
            on_noise,
            [{"n": 40}, {"n": 150}],
            5,
            {"n_resamples": n_resamples},
        ),
    ]:
        runs = pd.DataFrame(
            row
            for case in cases[: 1 if experiment.quick else None]
            for seed in experiment.instances(count)
            for row in experiment.case(function, **case, **more, seed=seed)
        )
        runs = runs.drop(columns=["seed", *more]).groupby(list(cases[0]), sort=False)
        experiment.table(title, runs.agg(mean_and_error))


if __name__ == "__main__":
    main()
