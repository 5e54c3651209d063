"""Fill gaps in real data, beside feature means, IterativeImputer and masked parafac."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn import datasets
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer
from tensorly import cp_to_tensor
from tensorly.datasets import load_covid19_serology, load_indian_pines, load_kinetic
from tensorly.decomposition import parafac

from orthocp_sklearn import OrthogonalCP

from .harness import Experiment, Row
from .images import Images, to_grey

SCATTERED = {f"{share}%": share / 100 for share in (1, 10, 30, 50, 70, 85, 95)}
PATTERNS = (*SCATTERED, "blocks", "early ends", "nearly empty", "dead features")
SETTINGS = ("centred", "centred, offset", "uncentred", "uncentred, offset")


def load_sets(images: Images) -> dict[str, tuple[NDArray, tuple[int, int]]]:
    """Return each complete data set, with a rank too low for it and one too high."""
    kinetic, coil = load_kinetic(), to_grey(images.draw(6, 0)[0])
    whole = ~kinetic.missing_values_position.any(axis=(1, 2, 3))
    step = max(coil.shape[1] // 16, 1)
    coil = coil.reshape(len(coil), -1, step, coil.shape[2] // step, step).mean((2, 4))
    return {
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


def hidden(shape: tuple[int, ...], pattern: str) -> NDArray:
    """Return the mask of the entries to hide."""
    generator, mask = np.random.default_rng(0), np.zeros(shape, bool)
    flat = mask.reshape(len(mask), -1)
    if pattern in SCATTERED:
        return generator.random(shape) < SCATTERED[pattern]
    if pattern == "blocks":  # half of each feature axis, somewhere in each sample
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


def measure(sets: dict, data: str, pattern: str) -> Iterator[Row]:
    """Each error is at the hidden entries, over that of the feature means."""
    truth, ranks = sets[data]
    mask = hidden(truth.shape, pattern)
    X = np.where(mask, np.nan, truth)

    def error(fills: NDArray) -> float:
        errors = (np.linalg.norm((A - truth)[mask]) for A in (fills, feature_means(X)))
        return np.divide(*errors)

    iterative = np.nan
    if X.ndim == 2 and pattern != "dead features":  # it fits a regression per feature
        iterative = error(IterativeImputer(keep_empty_features=True).fit_transform(X))
    for rank in ranks:
        peers = {
            "IterativeImputer": iterative,
            "parafac": error(masked_parafac(X, rank)),
        }
        # The slow fits at the high rank run in the two most different settings only.
        for setting in SETTINGS if rank == ranks[0] else SETTINGS[::3]:
            offset = 100 * truth.std() * ("offset" in setting)
            model = OrthogonalCP(rank, center=setting.startswith("centred"))
            complete = model.fit(truth + offset).explained_variance_ratio_.sum()
            fills = model.inverse_transform(model.fit_transform(X + offset)) - offset
            yield {
                "hidden": mask.mean(),
                "R": rank,
                "setting": setting,
                "ours": error(fills),
                "ratio shift": model.explained_variance_ratio_.sum() - complete,
                "sweeps": model.n_iter_,
                "converged": model.converged_,
                **peers,
            }


def summary(cells: pd.DataFrame, key: str) -> pd.DataFrame:
    def row(group: pd.DataFrame) -> pd.Series:
        tried = group.dropna(subset="IterativeImputer")
        wins = (tried.IterativeImputer < tried.ours).sum()
        return pd.Series(
            {
                "cells": len(group),
                "median": group.ours.median(),
                "worst": group.ours.max(),
                "over 1.05": (group.ours > 1.05).sum(),
                "ratio off by 0.1": (group["ratio shift"].abs() > 0.1).sum(),
                "unconverged": (~group.converged).sum(),
                "parafac: median": group.parafac.median(),
                "parafac wins": (group.parafac < group.ours).sum(),
                "IterativeImputer wins": f"{wins} of {len(tried)}",
            }
        )

    return cells.groupby(key, sort=False).apply(row)


def main() -> None:
    experiment = Experiment("gaps", __doc__)
    sets = load_sets(Images(experiment))
    names, patterns = (
        (["iris"], PATTERNS[-5:]) if experiment.quick else (sets, PATTERNS)
    )
    case = partial(experiment.case, partial(measure, sets))
    with warnings.catch_warnings(action="ignore"):
        cells = pd.DataFrame(
            row
            for name in names
            for p in patterns
            for row in case(data=name, pattern=p)
        )
    centred = cells[cells.setting == "centred"]
    for value in ("ours", "parafac", "IterativeImputer", "ratio shift"):
        table = centred.pivot_table(value, ["data", "R"], "pattern", sort=False)
        experiment.table(f"Centred: {value}", table.round(2))
    experiment.table("By setting", summary(cells, "setting"))
    experiment.table("Centred, by pattern", summary(centred, "pattern"))
    half = centred.assign(
        **{
            "half or more hidden": centred.pattern.map(SCATTERED).fillna(centred.hidden)
            >= 0.5
        }
    )
    experiment.table("Centred, by share", summary(half, "half or more hidden"))


if __name__ == "__main__":
    main()
