"""Samples measured against a model: how odd each is, and how it changes by visit."""

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from .._core.aliases import Array
from .._core.limits import DOUBLE, require_memory, require_module
from .._core.linalg import Components, contract
from .._data.protocol import Observed
from .._model.imputation import mean_scores, transform
from .._pipelines import (
    axis_labels,
    check_axis,
    open_against,
    open_unsmoothed,
    samples_of,
    split_pipeline,
)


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

    variances = fitted.explained if fitted.center else fitted.score_variances()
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


def trajectories(model: Any, X: Any, axis: int | str) -> Any:
    """Return a score for each sample, visit and component.

    Each observed slice along `axis`, less the model's mean, is projected on the
    loadings of the other axes. Where the model fits, that is the sample's score times
    the visit's loading. But it comes from that visit's own values, so it also shows
    where a sample or a group departs from the common course.

    After a `SmoothAxes` along the same axis, the scores still come from real visits
    alone. Each visit goes to its nearest point, and the other points get no rows.

    If `axis` is the only orthonormal one, the components can be alike along the other
    axes, and their trajectories are then alike too.

    Parameters
    ----------
    model : fitted OrthogonalCP, or a Pipeline with one
    X : array-like of shape (n_samples, ...)
        Read into memory. A slice with no observed values gets no rows. In any other,
        the missing values are taken from the model's reconstruction.
    axis : int or str
        A feature axis of what the OrthogonalCP was given, by number or as a dim.

    Returns
    -------
    pandas.DataFrame
        The columns are the sample, the label along `axis`, "component" and "score". The
        first two are named by their dims, or else "sample" and "label".
    """
    pandas = require_module("pandas", "pandas", "tables")
    scores, (dim, labels) = scores_by_slice(model, X, axis)
    given = samples_of(model, X)
    samples, places, components = np.nonzero(~np.isnan(scores))
    columns = [
        (
            given.dims[0] if given.dims else "sample",
            samples if given.index is None else given.index.to_flat_index()[samples],
        ),
        (dim or "label", places if labels is None else labels[places]),
        ("component", components),
        ("score", scores[samples, places, components]),
    ]
    return pandas.concat([pandas.Series(v, name=name) for name, v in columns], axis=1)


def scores_by_slice(model: Any, X: Any, axis: Any) -> tuple[Array, tuple[Any, Any]]:
    """Return (samples, slices, components), with NaN for the slices that are missing.

    Also return the dim and the labels of the axis.
    """
    estimator, earlier = split_pipeline(model)
    if not (mode := check_axis(estimator, axis)):
        raise ValueError(f"axis={axis!r} holds the samples. Name a feature axis.")
    state, samples = open_unsmoothed(model, X, mode)
    fitted = state.model
    shape = samples.shape
    require_memory(32 * prod(shape), "Reading X whole", "Pass fewer samples.")
    flat = samples.flattened()
    values = (flat if samples.is_dense else flat.toarray()).reshape(shape)
    if fitted.origin is not None:
        values -= fitted.origin.reshape(shape[1:])
    missing = np.isnan(values)
    U = dict(enumerate(fitted.factors, 1))
    if missing.any():
        Z = np.asarray(transform(samples, fitted), DOUBLE)
        values[missing] = Components(fitted.factors, len(Z), DOUBLE).expand(Z)[missing]
    del U[mode]
    scores = np.moveaxis(contract(values, U), 0, -1) * np.ones(fitted.rank)
    scores[missing.all(axis=tuple(U))] = np.nan
    return scores, axis_labels(estimator, earlier)[mode]
