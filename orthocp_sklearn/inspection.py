"""Reading a fitted model: its factors by name, their stability, and odd samples.

`model` is an `OrthogonalCP`, or a Pipeline that holds one. The frames need pandas.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from ._core.aliases import Array
from ._core.limits import require_module
from ._core.validation import check_generator, check_integer
from ._data.inputs import recognise
from ._data.protocol import Observed
from ._model.imputation import mean_scores, transform
from ._pipelines import (
    axis_labels,
    check_axis,
    cosines,
    fitted_factors,
    open_against,
    samples_of,
    split_pipeline,
)

__all__ = ["distances", "loadings", "stability"]


def loadings(model: Any, axis: int | str) -> Any:
    """Return the factor of one axis, with a row for each of its labels.

    Parameters
    ----------
    model : fitted OrthogonalCP, or a Pipeline with one
    axis : int or str
        An axis of what the OrthogonalCP was given, by number or as a dim.

    Returns
    -------
    pandas.DataFrame
        A column for each component. It has unit length, and is a copy.
    """
    pandas = require_module("pandas", "pandas", "tables")
    model, earlier = split_pipeline(model)
    mode = check_axis(model, axis)
    (dim, labels), factor = axis_labels(model, earlier)[mode], model.factors_[mode]
    index = pandas.Index(range(len(factor)) if labels is None else labels, name=dim)
    columns = pandas.RangeIndex(factor.shape[1], name="component")
    return pandas.DataFrame(factor, index, columns, copy=True)


def stability(
    model: Any, X: Any, *, n_splits: int = 10, random_state: Any = None
) -> Array:
    """Return how well fits to two halves of the samples agree on each component.

    Clones of the model are fitted to all of X, and to both halves of each random split.
    The components of each half are matched one to one with those of all of X.

    Parameters
    ----------
    model : OrthogonalCP, or a Pipeline with one
        It need not be fitted, and is not changed. Steps after the OrthogonalCP are
        left out, and those before it are fitted to each half too.
    X : array-like of shape (n_samples, ...)
    n_splits : int, default=10
    random_state : int, RandomState or Generator, optional
        Seeds the splits.

    Returns
    -------
    ndarray of shape (n_splits, n_components)
        The absolute cosine between the two halves' matched components. It is 1 if they
        agree, and near 0 for a component that is only noise. Without centring, the
        first component is often just the mean, on which any two halves agree.
    """
    n_splits = check_integer(n_splits, "n_splits", 1)
    generator = check_generator(random_state)
    last, earlier = split_pipeline(model, fitted=False)
    X = recognise(X)
    if (n_samples := X.samples().shape[0]) < 4:
        raise ValueError(
            f"stability needs at least 4 samples to halve; got {n_samples}."
        )

    whole, features = fitted_factors(last, earlier, X.samples())

    def matched(rows: Array) -> list[Array]:
        half = fitted_factors(last, earlier, X.samples(np.sort(rows)), features)[0]
        order = linear_sum_assignment(cosines(whole, half), maximize=True)[1]
        return [U[:, order] for U in half]

    splits = (
        np.array_split(generator.permutation(n_samples), 2) for _ in range(n_splits)
    )
    return np.array([np.diag(cosines(*map(matched, halves))) for halves in splits])


def distances(model: Any, X: Any) -> Any:
    """Return how far each sample is from the centre of the model, and from the model.

    Unlike `score_samples`, neither grows with the number of entries that a sample has.

    Parameters
    ----------
    model : fitted OrthogonalCP, or a Pipeline with one
    X : array-like of shape (n_samples, ...)

    Returns
    -------
    pandas.DataFrame
        A row for each sample. "score" is the Mahalanobis distance of its scores
        from those of the training samples; a typical value is the root of the rank.
        "residual" is its root mean square error per observed entry, over
        that of the noise; a typical value is 1. A wholly missing sample gets NaN.
        No direction is taken to vary less than the noise does.
    """
    pandas = require_module("pandas", "pandas", "tables")
    state, samples = open_against(model, X)
    fitted = state.model
    Z = np.asarray(transform(samples, fitted), np.float64) / fitted.scale
    about_origin = replace(fitted, mean=fitted.origin)
    errors, n_missing = samples.measure(about_origin, _errors_and_missing, Z).T
    n_observed = fitted.n_features - n_missing
    n_observed[n_observed == 0] = np.nan

    variances = fitted.explained if fitted.center else fitted.axes**2 @ fitted.variances
    covariance = fitted.correlations * np.outer(np.sqrt(variances), np.sqrt(variances))
    variances, axes = np.linalg.eigh(covariance)
    along = (Z - mean_scores(fitted)) @ axes
    scores = np.sqrt(np.sum(along**2 / np.maximum(variances, fitted.noise), axis=1))
    columns = {
        "score": np.where(np.isnan(n_observed), np.nan, scores),
        "residual": np.sqrt(errors / n_observed / fitted.noise),
    }
    return pandas.DataFrame(columns, samples_of(model, X).index)


def _errors_and_missing(observed: Observed, Z: Array) -> Array:
    return np.column_stack([observed.summed_errors(Z), observed.n_missing])
