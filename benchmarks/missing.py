"""Impute real data, beside feature means, IterativeImputer and masked parafac."""

import itertools
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.stats import gmean
from sklearn import datasets
from sklearn.cluster import KMeans
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer
from sklearn.metrics import adjusted_rand_score
from tensorly import cp_to_tensor
from tensorly.datasets import load_covid19_serology, load_indian_pines, load_kinetic
from tensorly.decomposition import parafac

from orthocp_sklearn import OrthogonalCP, TileAxes
from orthocp_sklearn.datasets import make_orthogonal_cp

from .harness import Experiment, Row, timed
from .images import Images, to_grey

SCATTERED = {f"{share}%": share / 100 for share in (1, 10, 30, 50, 70, 90, 95)}
PATTERNS = (
    *SCATTERED,
    "missed visits",
    "blocks",
    "early ends",
    "nearly empty",
    "dead features",
)
STUDIES = {
    "suez2018": (2, 8),
    "farmm": (3, 8),
    "shao2019": (2, 6),
    "covid_mgh": (2, 6),
    "hangzhou_metro": (2, 8),
}
SEED = 100  # no masks from this seed or above were seen while the rule was chosen


def load_sets(
    experiment: Experiment, images: Images
) -> dict[str, tuple[NDArray, tuple[int, int]]]:
    """Return each data set, with a rank too low for it and one too high."""
    kinetic, coil = load_kinetic(), to_grey(images.draw(6, 0)[0])
    whole = ~kinetic.missing_values_position.any(axis=(1, 2, 3))
    step = max(coil.shape[1] // 16, 1)
    coil = coil.reshape(len(coil), -1, step, coil.shape[2] // step, step).mean((2, 4))
    studies = {
        name: (experiment.study(name)["X"].astype(float), ranks)
        for name, ranks in ({} if experiment.quick else STUDIES).items()
    }
    return studies | {
        "iris": (datasets.load_iris().data, (1, 3)),
        "wine": (datasets.load_wine().data, (1, 6)),
        "breast cancer": (datasets.load_breast_cancer().data, (1, 8)),
        "diabetes": (datasets.load_diabetes().data, (1, 6)),
        "digits": (datasets.load_digits().images[:400], (2, 8)),
        "serology": (load_covid19_serology().tensor, (1, 6)),
        "kinetic": (kinetic.tensor[whole, ::2, ::2, ::6], (1, 5)),
        "Indian Pines": (
            load_indian_pines().tensor[:, ::12, ::12].astype(float),
            (1, 10),
        ),
        "COIL": (coil, (2, min(12, coil.shape[1]))),
    }


def hidden(shape: tuple[int, ...], pattern: str, seed: int) -> NDArray:
    """Return the mask of the entries to hide."""
    generator, mask = np.random.default_rng(SEED + seed), np.zeros(shape, bool)
    flat = mask.reshape(len(mask), -1)
    if pattern in SCATTERED:
        return generator.random(shape) < SCATTERED[pattern]
    if pattern == "missed visits":  # 30% of each sample's slices along the last axis
        mask[:] = generator.random((len(mask), *[1] * (mask.ndim - 2), shape[-1])) < 0.3
    elif pattern == "blocks":  # half of each feature axis, somewhere in each sample
        for sample in mask:
            corners = [(generator.integers(n - n // 2 + 1), n // 2) for n in shape[1:]]
            sample[tuple(slice(first, first + n) for first, n in corners)] = True
    elif pattern == "early ends":  # along the last axis
        for sample in mask:
            sample[..., generator.integers(1, shape[-1] + 1) :] = True
    elif pattern == "nearly empty":  # every fifth sample keeps two entries
        for sample in flat[::5]:
            sample[generator.permutation(len(sample))[2:]] = True
    else:  # a twentieth of the features
        flat[:, generator.permutation(flat.shape[1])[: -(-flat.shape[1] // 20)]] = True
    return mask


def feature_means(X: NDArray) -> NDArray:
    """A feature that was never observed gets the mean of all entries."""
    return np.ma.masked_invalid(X).mean(axis=0).filled(np.nanmean(X))


def masked_parafac(X: NDArray, rank: int) -> NDArray:
    """Run on centred data, as ours is, and otherwise with its defaults."""
    mean, seen = feature_means(X), ~np.isnan(X)
    try:
        model = parafac(np.where(seen, X - mean, 0), rank, mask=seen, random_state=0)
    except np.linalg.LinAlgError:
        return np.full(X.shape, np.inf)
    return mean + cp_to_tensor(model)


def fill_error(fills: NDArray, X: NDArray, truth: NDArray) -> float:
    """Return the error at the hidden entries, over that of the feature means."""
    mask = np.isnan(X) & ~np.isnan(truth)
    errors = (np.linalg.norm((A - truth)[mask]) for A in (fills, feature_means(X)))
    return np.divide(*errors)


def rebuilt(model: OrthogonalCP, X: NDArray) -> NDArray:
    return model.inverse_transform(model.fit_transform(X))


def real_data(sets: dict, data: str, pattern: str, seed: int) -> Iterator[Row]:
    """Fit at both ranks, with and without centring. The peers are centred."""
    truth, ranks = sets[data]
    X = np.where(hidden(truth.shape, pattern, seed), np.nan, truth)
    error = partial(fill_error, X=X, truth=truth)
    iterative = np.nan
    if X.ndim == 2 and pattern != "dead features":  # it fits a regression per feature
        iterative = error(IterativeImputer(keep_empty_features=True).fit_transform(X))
    for rank, center in itertools.product(ranks, (True, False)):
        model, complete = (
            OrthogonalCP(rank, center=center),
            OrthogonalCP(rank, center=center),
        )
        yield {
            "R": rank,
            "center": center,
            "ours": error(rebuilt(model, X)),
            "with nothing hidden": error(rebuilt(complete, truth)),
            "share shift": np.sum(
                model.explained_variance_ratio_ - complete.explained_variance_ratio_
            ),
            "converged": model.converged_,
            "IterativeImputer": iterative if center else np.nan,
            "parafac": error(masked_parafac(X, rank)) if center else np.nan,
        }


def of_images(images: Images, pattern: str, seed: int) -> Iterator[Row]:
    """Cluster the coordinates of 20 objects at half size, with pixels hidden."""
    colour, labels = images.draw(20, SEED + seed)
    truth = to_grey(colour)[:, ::2, ::2]
    X = np.where(hidden(truth.shape, pattern, seed), np.nan, truth)
    model, kmeans = (
        OrthogonalCP(images.rank, center=True),
        KMeans(len(set(labels)), n_init=10, random_state=0),
    )
    Z = model.fit_transform(X)
    yield {
        "error": fill_error(model.inverse_transform(Z), X, truth),
        "ARI": adjusted_rand_score(labels, kmeans.fit_predict(Z)),
        "ARI, nothing hidden": adjusted_rand_score(
            labels, kmeans.fit_predict(model.fit_transform(truth))
        ),
    }


def patterned(images: Images, pattern: str) -> Iterator[Row]:
    """Fit 1,000 grey images at half size in tiles, with pixels hidden and without."""
    truth = to_grey(images.draw(20, SEED)[0])[:, ::2, ::2]
    X = np.where(hidden(truth.shape, pattern, 0), np.nan, truth)
    truth, X = map(TileAxes().transform, (truth, X))
    model = OrthogonalCP(images.rank, center=True, orthogonal_modes=(1,))
    errors, seconds = [], []
    for training in X, truth:
        seconds.append(min(timed(model.fit, training)[1] for _ in range(2)))
        errors.append(np.std(model.inverse_transform(model.transform(truth)) - truth))
    yield {"error": np.divide(*errors), "time": np.divide(*seconds)}


def exact(pattern: str, center: bool, seed: int) -> Iterator[Row]:
    """A tensor of rank 3 with no noise."""
    truth, _ = make_orthogonal_cp(
        (200, 20, 20), 3, weights=[3, 2, 1], random_state=SEED + seed
    )
    X = np.where(hidden(truth.shape, pattern, seed), np.nan, truth)
    yield {
        "recovered": fill_error(rebuilt(OrthogonalCP(3, center=center), X), X, truth)
        < 1e-5
    }


def summary(fits: pd.DataFrame, key: str) -> pd.DataFrame:
    def row(group: pd.DataFrame) -> pd.Series:
        figures = {
            "fits": len(group),
            "geometric mean": gmean(group.ours),
            "over 1.05": (group.ours > 1.05).sum(),
            "worst": group.ours.max(),
            "share off by over 0.1": (group["share shift"].abs() > 0.1).sum(),
            "unconverged": (~group.converged).sum(),
        }
        for peer in "parafac", "IterativeImputer":
            tried = group.dropna(subset=peer)
            figures[f"{peer} wins"] = (
                f"{(tried[peer] < tried.ours).sum()} of {len(tried)}"
            )
            figures[f"{peer} over 1.25"] = (tried[peer] > 1.25).sum()
        return pd.Series(figures)

    return fits.groupby(key, sort=False).apply(row)


def main() -> None:
    experiment = Experiment("missing", __doc__)
    images, quick = Images(experiment), experiment.quick
    sets = load_sets(experiment, images)

    def run(function: Callable[..., Any], count: int, **values: Any) -> pd.DataFrame:
        values["seed"] = experiment.instances(count)[: 1 if quick else None]
        cases = (
            dict(zip(values, v, strict=True))
            for v in itertools.product(*values.values())
        )
        with warnings.catch_warnings(action="ignore"):
            return pd.DataFrame(
                row for case in cases for row in experiment.case(function, **case)
            )

    names, patterns = (["iris"], PATTERNS[-5:]) if quick else (sets, PATTERNS)
    fits = run(partial(real_data, sets), 1, data=names, pattern=patterns)
    # Without centring, a model too small for the means loses even with nothing hidden.
    fits = fits[fits.center | (fits["with nothing hidden"] < 1)]
    experiment.table("All fits", summary(fits, "center"))
    experiment.table("Centred, by pattern", summary(fits[fits.center], "pattern"))
    experiment.table("Centred, by data", summary(fits[fits.center], "data"))
    columns = ["data", "pattern", "R", "center", "ours"]
    experiment.table("The worst fits", fits.nlargest(15, "ours")[columns])

    fits = run(partial(of_images, images), 3, pattern=["30%", "70%"])
    experiment.table("Images", fits.drop(columns="seed").groupby("pattern").mean())
    case = partial(experiment.case, partial(patterned, images))
    rows = [row for p in ("30%", "missed visits", "blocks") for row in case(pattern=p)]
    experiment.table("Images, over the fit of the complete ones", pd.DataFrame(rows))
    patterns = ["30%"] if quick else ["30%", "70%", "90%", "missed visits"]
    fits = run(exact, 10, pattern=patterns, center=[True, False])
    experiment.table(
        "Share of exact tensors recovered",
        fits.pivot_table("recovered", "pattern", "center"),
    )


if __name__ == "__main__":
    main()
