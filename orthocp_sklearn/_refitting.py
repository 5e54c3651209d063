"""Fitting a model again to other samples, and comparing the components."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import clone

from ._linalg import Array

Features = tuple[Any, ...]  # the shape of a step's samples, and their features' names


def fitted_factors(
    model: Any,
    earlier: Sequence[Any],
    X: Any,
    expected: Sequence[Features] | None = None,
) -> tuple[list[Array], list[Features]]:
    """Fit clones of the earlier steps and of the model.

    Return the feature factors, and the features that each step gave. Those must be the
    `expected` ones, if any are.
    """
    found: list[Features] = []
    for number, step in enumerate(map(clone, earlier)):
        X = step.fit_transform(X)
        found.append(_features(step, X))
        # A step with components of its own, as PCA is, gives new features each time.
        if (expected and expected[number] != found[-1]) or hasattr(step, "components_"):
            raise ValueError(
                f"{type(step).__name__} keeps other features for half of the "
                "samples than for all, or makes its own, so the components cannot be "
                "compared. Apply that step to X first, and pass only the steps after "
                "it."
            )
    return clone(model).fit(X).factors_[1:], found


def traced(fitted_steps: Sequence[Any], X: Any) -> tuple[Any, list[Features]]:
    """Transform X by each step in turn. Also return the features that each gave."""
    found = []
    for step in fitted_steps:
        X = step.transform(X)
        found.append(_features(step, X))
    return X, found


def _features(step: Any, output: Any) -> Features:
    has_names = hasattr(step, "get_feature_names_out")
    names = step.get_feature_names_out() if has_names else None
    return np.shape(output)[1:], None if names is None else list(names)


def cosines(these: list[Array], those: list[Array]) -> Array:
    """Return the absolute cosine of each pair of components, from their factors."""
    products = [U.T.astype(np.float64) @ V for U, V in zip(these, those, strict=True)]
    return np.minimum(np.abs(np.prod(products, axis=0)), 1)
