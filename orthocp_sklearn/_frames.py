"""Data frames at the estimator's two ends: column names in, and `set_output` out."""

from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from ._algebra.types import Array
from ._data.libraries import with_column_names


def feature_names(X: Any) -> dict[str, Array]:
    """Return the `feature_names_in_` attribute for X, if any, without setting it."""
    scratch = BaseEstimator()
    if not isinstance(X, np.ndarray):  # looking for a data frame shows in a small fit
        validate_data(
            scratch, with_column_names(X), skip_check_array=True, ensure_2d=False
        )
    return vars(scratch)


def check_feature_names(estimator: BaseEstimator, X: Any) -> None:
    """Compare names only: scikit-learn would compare the length of axis 1 alone."""
    named = with_column_names(X)
    validate_data(estimator, named, reset=False, skip_check_array=True, ensure_2d=False)


def for_output(estimator: BaseEstimator, coordinates: Any) -> Any:
    """Compute a lazy result if `set_output` is going to put it in a data frame."""
    chosen = getattr(estimator, "_sklearn_output_config", {}).get("transform")
    framed = (chosen or get_config()["transform_output"]) != "default"
    return np.asarray(coordinates) if framed else coordinates
