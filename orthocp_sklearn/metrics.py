"""Errors of clusterings and of factors, and scorers for a search."""

import re
from collections.abc import Mapping
from itertools import takewhile
from math import prod
from types import MappingProxyType
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from sklearn.base import clone
from sklearn.metrics import rand_score, silhouette_score
from sklearn.metrics.cluster import contingency_matrix
from sklearn.metrics.pairwise import nan_euclidean_distances
from sklearn.preprocessing import (
    MaxAbsScaler,
    MinMaxScaler,
    PowerTransformer,
    QuantileTransformer,
    RobustScaler,
    StandardScaler,
)
from sklearn.utils import check_consistent_length
from sklearn.utils.metadata_routing import MetadataRequest

from ._core.aliases import Array
from ._core.limits import require_memory
from ._core.validation import check_weights
from ._core.warnings import warn
from ._data import open_samples
from ._data.inputs import recognise
from ._data.per_sample import by_sample, weights_for
from ._estimator import OrthogonalCP
from ._pipelines import samples_of, steps_of, unfrozen
from ._refit import Refit, cosines
from ._steps.scale_axis import ScaleAxis

__all__ = [
    "cluster_accuracy",
    "cluster_error",
    "cluster_error_scorer",
    "factor_error",
    "one_standard_error",
    "silhouette_scorer",
    "stability_scorer",
]

_SCALERS = ScaleAxis, StandardScaler, RobustScaler, MinMaxScaler, MaxAbsScaler
# Features whose scales are within this factor give much the same distances.
_ALIKE = 2
# Components of noise agree less well between two halves of the samples.
_STABLE = 0.6


def cluster_error(y_true: Any, y_pred: Any, *, sample_weight: Any = None) -> float:
    """Return the fraction of pairs of samples on which two clusterings disagree.

    This is one minus the Rand index. It falls as the number of clusters grows, so
    compare values only at the same number of clusters.

    Parameters
    ----------
    y_true, y_pred : array-like of shape (n_samples,)
    sample_weight : array-like of shape (n_samples,), optional
        A whole number counts as that many copies of its sample.

    Examples
    --------
    >>> cluster_error([0, 0, 1, 1], [5, 5, 5, 7])
    0.5
    """
    found = recognise(y_pred)
    y_true = by_sample(recognise(y_true, "y_true"), found)
    samples = recognise(y_true) if found.index is None else found
    sample_weight = by_sample(recognise(sample_weight, "sample_weight"), samples)
    # This also checks the labels.
    error = 1.0 - float(rand_score(y_true, y_pred))
    if (weights := check_weights(sample_weight, len(y_true))) is None:
        return error
    codes = [np.unique(y, return_inverse=True)[1].ravel() for y in (y_true, y_pred)]
    table = sparse.csr_array((weights.copies, tuple(codes)))
    together = sum(np.sum(table.sum(axis=axis) ** 2) for axis in (0, 1))
    n = weights.copies.sum()
    if n <= 1:
        return 0.0
    together_in_both = table.power(2).sum()
    return float((together - 2 * together_in_both) / (n * (n - 1)))


def cluster_accuracy(y_true: Any, y_pred: Any) -> float:
    """Return the fraction of samples that are right under the best match of labels.

    Each cluster is matched with at most one class, and each class with one cluster.

    Parameters
    ----------
    y_true, y_pred : array-like of shape (n_samples,)

    Examples
    --------
    >>> cluster_accuracy([0, 0, 1, 1], [5, 5, 5, 7])
    0.75
    """
    y_true = by_sample(recognise(y_true, "y_true"), recognise(y_pred))
    check_consistent_length(y_true, y_pred)
    if np.ndim(y_true) != 1 or np.ndim(y_pred) != 1 or not len(y_true):
        raise ValueError("y_true and y_pred must each hold one label for each sample.")
    counts = contingency_matrix(y_true, y_pred)
    return float(
        counts[linear_sum_assignment(counts, maximize=True)].sum() / len(y_true)
    )


class _Scorer:
    """A scorer that a search hands `sample_weight`, with or without routing."""

    __name__: str
    _requests: Mapping[str, Any] = MappingProxyType({"sample_weight": True})

    def set_score_request(self, **requests: Any) -> Self:
        """Say which metadata to take, as for a scorer of scikit-learn's own.

        This changes the scorer for every caller. So call it on a copy, as in
        ``copy.copy(stability_scorer).set_score_request(sample_weight=False)``.
        """
        self._requests = requests
        return self

    def get_metadata_routing(self) -> MetadataRequest:
        """Return the metadata that a routed search is to pass."""
        request = MetadataRequest(owner=self.__name__)
        for name, alias in self._requests.items():
            request.score.add_request(param=name, alias=alias)
        return request

    def _accept_sample_weight(self) -> bool:
        """Without routing, a search asks this of each scorer in a dict."""
        return True

    def __repr__(self) -> str:
        return self.__name__


class _ClusterErrorScorer(_Scorer):
    """Return minus the `cluster_error` of the estimator's labels for X.

    For ``scoring=`` when the labels are known. If the estimator has no `predict`, as
    spectral clustering has none, the labels are those of a clone's `fit_predict`.

    A label of -1 marks a sample as unlabelled, and it is left out. But if the only
    other labels are 1, or 0 and 1, then -1 is a class.

    A Series or a DataArray is aligned with the samples of X by its labels. A search
    splits both by position first, so align it before a search.
    """

    __name__ = "cluster_error_scorer"

    def __call__(
        self,
        estimator: Any,
        X: Any,
        y_true: Any,
        *,
        sample_weight: Any = None,
        **kwargs: Any,
    ) -> float:
        labels = _labels(estimator, X)
        samples = samples_of(estimator, X)
        y_true = np.asarray(by_sample(recognise(y_true, "y"), samples))
        sample_weight = by_sample(recognise(sample_weight, "sample_weight"), samples)
        check_consistent_length(y_true, labels)
        weights = check_weights(sample_weight, len(y_true))
        if not (known := _labelled(y_true)).any():
            raise ValueError(
                "No sample in this fold has a label: all are -1. Use larger folds."
            )
        copies = None if weights is None else weights.copies[known]
        return -cluster_error(
            y_true[known], labels[known], sample_weight=copies, **kwargs
        )


cluster_error_scorer = _ClusterErrorScorer()


def _labelled(y_true: Array) -> Array:
    """Flag the samples that have a class."""
    classes = set(y_true.ravel().tolist())
    if classes == {-1, 0, 1}:
        warn(
            "The labels are -1, 0 and 1, so -1 counts as a class. If it marks "
            "unlabelled samples, number the two classes 1 and 2 instead."
        )
    signs = classes in ({-1, 1}, {-1, 0, 1})
    return np.array([signs or label != -1 for label in y_true.tolist()])


def _labels(estimator: Any, X: Any) -> Array:
    if hasattr(estimator, "predict"):
        return np.asarray(estimator.predict(X))
    return np.asarray(clone(estimator).fit_predict(X))


def silhouette_scorer(estimator: Any, X: Any, y: Any = None) -> float:
    """Score the estimator's labels for X by their silhouette in X itself.

    For ``scoring=`` when there are no labels. Distances are between the original
    samples, so that pipelines of different rank are judged in one space; samples with
    missing values are compared on the entries that both have. Where the silhouette is
    undefined, with one cluster or one per sample, the score is the worst possible, -1.

    If the Pipeline scales its features, X itself is probably the wrong space, and a
    warning says so. Scale X first, and search the steps after the scaler.

    Parameters
    ----------
    estimator : fitted estimator
        Without `predict`, the labels are those of a clone's `fit_predict`.
    X : array-like of shape (n_samples, ...)
        Read into memory.
    y : ignored
    """
    _warn_if_scaling(estimator)
    labels = _labels(estimator, X)
    if not 1 < len(np.unique(labels)) < len(labels):
        return -1.0
    samples = samples_of(estimator, X)
    flat = open_samples(samples).flattened()
    if samples.storage == "sparse":
        if not np.isnan(flat.data).any():
            return float(silhouette_score(flat, labels))
        require_memory(16 * prod(flat.shape), "The silhouette", "Score smaller folds.")
        flat = flat.toarray()
    # Distances lose digits to an offset.
    flat -= np.nan_to_num(np.fmin.reduce(flat))
    if not np.isnan(flat).any():
        return float(silhouette_score(flat, labels))
    distances = nan_euclidean_distances(flat)
    # Two samples with no entry in common are taken to be a typical distance apart.
    distances[np.isnan(distances)] = np.nanmean(distances)
    np.fill_diagonal(distances, 0)
    return float(silhouette_score(distances, labels, metric="precomputed"))


# Without routing, a search that has weights asks this of each scorer in a dict.
silhouette_scorer._accept_sample_weight = lambda: False  # type: ignore[attr-defined]


def _warn_if_scaling(estimator: Any) -> None:
    steps = takewhile(
        lambda step: not isinstance(unfrozen(step), OrthogonalCP), steps_of(estimator)
    )
    for step in steps:
        scale = getattr(step, "scale_", None) if isinstance(step, _SCALERS) else None
        unlike = scale is not None and scale.max() > _ALIKE * scale.min()
        if unlike or isinstance(step, PowerTransformer | QuantileTransformer):
            name = type(step).__name__
            warn(
                f"The Pipeline scales X with {name}, but silhouette_scorer measures in "
                "the units of X, where the largest features decide. Scale first, as in "
                f"X = {name}(...).fit_transform(X), and leave that step out."
            )


class _StabilityScorer(_Scorer):
    """Score a model by how many of its components a fit to other samples finds again.

    For ``scoring=``, to choose the number of components of a study. A clone with the
    same orthonormal axes is fitted to X, and its components are matched one to one with
    the estimator's. The score is the sum of each match's absolute cosine less 0.6, so
    it peaks where further components stop being reproducible.

    Use it with ``ShuffleSplit(test_size=0.5)``, so that both fits see as many samples.
    Take the rank with ``refit=one_standard_error``. Centre the model, or its first
    component is just the mean and always agrees.

    Parameters
    ----------
    estimator : fitted OrthogonalCP, or a Pipeline with one
        Only the steps up to the OrthogonalCP are fitted again.
    X : array-like of shape (n_samples, ...)
        Samples that the estimator has not seen.
    y : ignored
    sample_weight : array-like of shape (n_samples,), optional
        The weights of those samples, which a search passes on as it does to any scorer.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV, ShuffleSplit
    >>> from orthocp_sklearn.datasets import make_orthogonal_cp
    >>> X, _ = make_orthogonal_cp(
    ...     (100, 12, 10), 3, noise=0.5, weights=[3, 2, 1], random_state=0
    ... )
    >>> search = GridSearchCV(
    ...     OrthogonalCP(center=True, orthogonal_modes="auto"),
    ...     {"n_components": range(1, 6)},
    ...     scoring=stability_scorer,
    ...     cv=ShuffleSplit(5, test_size=0.5, random_state=0),
    ... )
    >>> search.fit(X).best_params_
    {'n_components': 3}
    """

    __name__ = "stability_scorer"

    def __call__(
        self, estimator: Any, X: Any, y: Any = None, *, sample_weight: Any = None
    ) -> float:
        X = samples_of(estimator, X)
        refit = Refit.of(estimator, X.data)
        weights = weights_for(X, sample_weight)
        found = refit.factors(
            X.data, weights.copies * weights.unit if weights else None
        )
        table = cosines(refit.original, found)
        return float(
            np.sum(table[linear_sum_assignment(table, maximize=True)] - _STABLE)
        )


stability_scorer = _StabilityScorer()


def one_standard_error(cv_results: Mapping[str, Any]) -> int:
    """Choose the smallest rank that scores within one standard error of the best.

    For ``refit=`` of a search over `n_components` with one scorer. The best score often
    belongs to a higher rank by chance, and the further components are then noise. Of
    several candidates with that rank, the best is taken.

    The search then has no `best_score_`. Read the mean test score at `best_index_` from
    its `cv_results_`. A halving search ignores this function, so use an ordinary one.

    Parameters
    ----------
    cv_results : dict
        The search's `cv_results_`. The standard error is that of the best candidate's
        scores over the splits. Candidates that failed are passed over.

    Returns
    -------
    int
        The index of the candidate.

    Examples
    --------
    >>> results = {
    ...     "params": [{"n_components": 1}, {"n_components": 2}, {"n_components": 3}],
    ...     "split0_test_score": [0.4, 0.8, 0.7],
    ...     "split1_test_score": [0.4, 0.8, 1.0],
    ... }
    >>> one_standard_error(results)
    1
    """
    splits = [key for key in cv_results if re.fullmatch(r"split\d+_test_score", key)]
    if len(splits) < 2:
        raise ValueError(
            "one_standard_error needs one scorer and at least two splits. Pass a "
            "single scorer as scoring=, and a cv= with several splits."
        )
    candidates = list(cv_results["params"])
    names = {n for c in candidates for n in c if n.split("__")[-1] == "n_components"}
    if len(names) != 1 or not all(names <= set(c) for c in candidates):
        raise ValueError(
            "one_standard_error needs every candidate to set one n_components, but the "
            f"search has {sorted(names) or 'none'}. Search the model's rank alone."
        )
    scores = np.array([cv_results[key] for key in splits], float)
    if np.isnan(means := scores.mean(axis=0)).all():
        raise ValueError("Every candidate failed. Pass error_score='raise' to see why.")
    best = np.nanargmax(means)
    name = names.pop()
    error = scores[:, best].std(ddof=1) / np.sqrt(len(scores))
    near = np.flatnonzero(means >= means[best] - error)
    return int(min(near, key=lambda place: (candidates[place][name], -means[place])))


def factor_error(true: Any, found: Any) -> float:
    """Return the paper's relative error between two sets of factors.

    That is the sum over the modes of ``||U - V|| / ||U||``, after the columns of V
    are put in the order and given the signs that suit U best, mode by mode.

    Parameters
    ----------
    true, found
        Each a list of factor matrices, a ``(weights, factors)`` pair, the result of
        `orthogonal_cp`, or a fitted `OrthogonalCP`. Weights are ignored.

    Examples
    --------
    >>> import numpy as np
    >>> factor_error([np.eye(2)], [np.array([[0.0, -1.0], [1.0, 0.0]])])
    0.0
    """
    true = _factors(true, "true")
    found = _factors(found, "found")
    shapes = [[factor.shape for factor in side] for side in (true, found)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"true and found need factors of the same shapes; got {shapes[0]} and "
            f"{shapes[1]}."
        )
    total = 0.0
    for U, V in zip(true, found, strict=True):
        if not U.any():
            raise ValueError("true has a zero factor, so no error is relative to it.")
        products = U.T @ V
        rows, columns = linear_sum_assignment(np.abs(products), maximize=True)
        matched = V[:, columns] * np.where(products[rows, columns] < 0, -1, 1)
        total += float(np.linalg.norm(U - matched) / np.linalg.norm(U))
    return total


def _factors(model: Any, name: str) -> list[Array]:
    items = getattr(model, "factors_", getattr(model, "factors", model))
    items = list(items) if np.iterable(items) else []
    if len(items) == 2 and np.ndim(items[0]) < 2 and np.iterable(items[1]):
        items = list(items[1])
    factors = [np.asarray(item) for item in items]
    real_matrices = all(U.ndim == 2 and U.dtype.kind in "biuf" for U in factors)
    if not (factors and real_matrices and all(np.isfinite(U).all() for U in factors)):
        raise ValueError(
            f"{name} must be a list of finite real matrices, a (weights, factors) pair "
            "or a fitted model."
        )
    return [factor.astype(np.float64) for factor in factors]
