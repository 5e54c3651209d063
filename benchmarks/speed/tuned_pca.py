"""PCA as a user who cares for speed would set it up."""

from collections.abc import Callable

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
    """Return the calls that keep 99.9% of the variance that exact PCA keeps."""
    power = PCA(rank, svd_solver="randomized", iterated_power=2, random_state=seed)
    calls = {"iterated_power=2": lambda: power.fit_transform(X)}
    if X.shape[1] <= _LARGEST_SIDE:
        exact = PCA(rank, svd_solver="covariance_eigh")
        calls["covariance_eigh"] = lambda: exact.fit_transform(X)
    elif len(X) <= _LARGEST_SIDE:
        calls["samples' Gram matrix"] = lambda: through_samples(X, rank)
    kept = {name: np.sum(call() ** 2) for name, call in calls.items()}
    # fit_transform reports the approximation's own singular values, so project afresh.
    kept["iterated_power=2"] = np.sum(power.transform(X) ** 2)
    return {
        n: call for n, call in calls.items() if kept[n] >= 0.999 * max(kept.values())
    }
