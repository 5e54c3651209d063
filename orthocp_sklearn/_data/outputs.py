"""Putting results in the container that `set_output` asks for."""

from importlib import import_module
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator

from .inputs import Input, with_index

# scikit-learn has no public way to ask for an estimator's `set_output`. It keeps that
# in this attribute, which `clone` copies. A test fails if either changes.
OUTPUT_SETTING = "_sklearn_output_config"


def output_container(estimator: BaseEstimator) -> str:
    """Return what `set_output` or the global setting asks of `transform`."""
    chosen = getattr(estimator, OUTPUT_SETTING, {}).get("transform")
    return chosen or get_config()["transform_output"]


def as_frame(estimator: Any, matrix: Any, X: Input) -> Any:
    """Put a dense 2-D result for X in a data frame, if one is asked for."""
    if (container := output_container(estimator)) == "default":
        return matrix
    if container not in ("pandas", "polars"):
        raise ValueError(
            f'The output must be "default", "pandas" or "polars"; got {container!r}. '
            'For NumPy arrays, use set_output(transform="default").'
        )
    frame = import_module(container).DataFrame
    names = list(estimator.get_feature_names_out())
    if container == "pandas":
        return frame(np.asarray(matrix), X.index, names, copy=False)
    return frame(np.asarray(matrix), names, orient="row")


def as_indexed(step: BaseEstimator, tensor: Any, X: Input) -> Any:
    """Let a tensor carry on the index of X, if the Pipeline is to end in pandas."""
    if X.index is None or X.storage != "dense" or output_container(step) != "pandas":
        return tensor
    if np.ma.is_masked(tensor):
        tensor = np.ma.filled(tensor * 1.0, np.nan)
    return with_index(np.asarray(tensor), X.index)
