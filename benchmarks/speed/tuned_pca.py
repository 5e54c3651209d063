"""PCA as a user who cares for speed would set it up."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import linalg
from sklearn.decomposition import PCA

_LARGEST_SIDE = 8000  # of a Gram matrix; beyond it, one call takes minutes


def through_samples(X: NDArray, rank: int) -> NDArray:
    """Exact PCA from the samples' Gram matrix, components included, as in PCA."""
    centred = X - X.mean(axis=0)
    values, vectors = linalg.eigh(
        centred @ centred.T, subset_by_index=(len(X) - rank, len(X) - 1)
    )
    _components = (vectors / np.sqrt(values)).T @ centred
    return vectors * np.sqrt(values)


def candidates(X: NDArray, rank: int, seed: int) -> dict[str, Callable[[], NDArray]]:
    """Return an exact route, and the fewest power steps that keep 99.9% as much."""
    calls: dict[str, Callable[[], NDArray]]
    if X.shape[1] <= _LARGEST_SIDE:
        calls = {
            "covariance_eigh": partial(
                PCA(rank, svd_solver="covariance_eigh").fit_transform, X
            )
        }
    else:
        calls = {"samples' Gram matrix": partial(through_samples, X, rank)}
    [exact] = (np.sum(call() ** 2) for call in calls.values())
    for steps in range(2, 7):
        pca = PCA(
            rank, svd_solver="randomized", iterated_power=steps, random_state=seed
        )
        if np.sum(pca.fit(X).transform(X) ** 2) >= 0.999 * exact:
            return calls | {f"iterated_power={steps}": partial(pca.fit_transform, X)}
    return calls
