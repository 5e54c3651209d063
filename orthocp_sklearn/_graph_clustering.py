"""The scikit-learn clusterer. Saved models name this module, so it cannot move."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    ClusterMixin,
    TransformerMixin,
)
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import pairwise_distances_argmin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from ._linalg import Array
from ._paris import Merge, as_linkage, cut, join_parts, neighbour_graph, paris
from ._saved import FORMAT_VERSION, check_format
from ._validation import check_integer, check_number
from ._warnings import warn

_DTYPES = [np.float64, np.float32]


class GraphClustering(
    ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator
):
    """Cluster samples by merging groups along a graph of near neighbours.

    It follows clusters that are curves or sheets, such as the views of one object,
    which KMeans cuts into balls. Where clusters are balls that overlap, KMeans is
    better. The merges are those of the Paris linkage (Bonald et al., 2018).

    There is no randomness. Exact copies of a sample count as one.

    Parameters
    ----------
    n_clusters : int, optional
        By default the tree is cut wherever two groups are only loosely joined. That
        finds too few clusters in small or noisy sets. It finds too many in large sets
        of two or three features, unless you raise `perplexity`.
    n_neighbors : int, default=20
        How many of its nearest samples each one is joined to, if there are so many.
    perplexity : float, default=4.0
        About how many of those share most of the weight; at least 1. From
        `n_neighbors` up, all weigh the same. A higher value finds fewer clusters,
        and a group of no more samples than this is seldom found by itself.

    Attributes
    ----------
    labels_ : ndarray of shape (n_samples,)
        The clusters are numbered from the largest.
    n_clusters_ : int
    cluster_centers_ : ndarray of shape (n_clusters_, n_features)
        The mean of each cluster. `predict` does not use them.
    linkage_ : ndarray of shape (n_samples - 1, 4)
        The whole tree, for SciPy's `dendrogram` and `cut_tree`. A height is
        ``log(1 + d)`` for the Paris distance d. Copies merge at 0, and separate parts
        of the graph above all else, the nearest first.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Set when X has column names that are all strings.

    Examples
    --------
    >>> from sklearn.datasets import make_moons
    >>> X, moon = make_moons(200, noise=0.05, random_state=0)
    >>> model = GraphClustering(2).fit(X)
    >>> len(set(zip(moon, model.labels_)))
    2
    """

    def __init__(
        self,
        n_clusters: int | None = None,
        *,
        n_neighbors: int = 20,
        perplexity: float = 4.0,
    ) -> None:
        self.n_clusters = n_clusters
        self.n_neighbors = n_neighbors
        self.perplexity = perplexity

    def fit(self, X: Any, y: Any = None) -> Self:
        """Cluster X, of shape (n_samples, n_features). `y` is ignored.

        The model keeps a copy of X, to label new samples by.
        """
        self._check_parameters()
        X = validate_data(self, X, dtype=_DTYPES)
        if (self.n_clusters or 1) > len(X):
            raise ValueError(
                f"n_clusters={self.n_clusters} is more than n_samples={len(X)}. Lower "
                "it, or leave it out to have the number chosen."
            )
        distinct, firsts, copy_of = np.unique(
            X, axis=0, return_index=True, return_inverse=True
        )
        n_clusters = self.n_clusters and min(self.n_clusters, len(distinct))
        if n_clusters != self.n_clusters:
            warn(
                f"X has only {len(distinct)} distinct sample(s), so there are that "
                f"many clusters and not n_clusters={self.n_clusters}.",
                ConvergenceWarning,
            )

        merges = [
            Merge(first, row, 0, True)
            for row, first in enumerate(firsts[copy_of.ravel()].tolist())
            if row != first
        ]
        merges += [
            Merge(int(firsts[a]), int(firsts[b]), height, cohesive)
            for a, b, height, cohesive in self._merges(
                _standardiser(distinct)(distinct)
            )
        ]
        self.linkage_ = as_linkage(merges)
        self.labels_ = _numbered_by_size(cut(self.linkage_, merges, n_clusters))
        self.n_clusters_ = self._n_features_out = int(self.labels_.max()) + 1
        sums = np.zeros((self.n_clusters_, X.shape[1]))
        np.add.at(sums, self.labels_, X)
        centres = sums / np.bincount(self.labels_)[:, None]
        self.cluster_centers_ = centres.astype(X.dtype)
        self._samples, self._sample_labels = distinct, self.labels_[firsts]
        self._format_version = FORMAT_VERSION
        return self

    def predict(self, X: Any) -> Array:
        """Give each sample the cluster of its nearest training sample."""
        X, standardise = self._like_training(X), _standardiser(self._samples)
        nearest = pairwise_distances_argmin(standardise(X), standardise(self._samples))
        return self._sample_labels[nearest]

    def transform(self, X: Any) -> Array:
        """Return each sample's distance to the nearest member of each cluster.

        Returns
        -------
        ndarray of shape (n_samples, n_clusters_)
        """
        X, standardise = self._like_training(X), _standardiser(self._samples)
        points = standardise(X)
        distances = np.empty((len(X), self.n_clusters_), X.dtype)
        for label in range(self.n_clusters_):
            members = self._samples[self._sample_labels == label]
            nearest = pairwise_distances_argmin(points, standardise(members))
            distances[:, label] = np.hypot.reduce(abs(X - members[nearest]), axis=1)
        return distances

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state, type(self).__name__)
        super().__setstate__(state)

    def _check_parameters(self) -> None:
        if self.n_clusters is not None:
            check_integer(self.n_clusters, "n_clusters", 1)
        check_integer(self.n_neighbors, "n_neighbors", 1)
        check_number(self.perplexity, "perplexity", 1)

    def _merges(self, points: Array) -> list[Merge]:
        if len(points) == 1:
            return []
        graph = neighbour_graph(points, self.n_neighbors, self.perplexity)
        within = list(paris(graph))
        return within + join_parts(points, graph, within[-1].height)

    def _like_training(self, X: Any) -> Array:
        check_is_fitted(self, "labels_")
        return validate_data(self, X, dtype=_DTYPES, reset=False)


def _standardiser(samples: Array) -> Callable[[Array], Array]:
    """Return a shift and a change of unit that keep the squares of distances exact."""
    middle = np.median(samples, axis=0).astype(np.float64)
    unit = np.abs(samples - middle).max() or 1
    return lambda X: (X - middle) / unit


def _numbered_by_size(groups: Array) -> Array:
    """Number groups from the largest, and those of one size by their first sample."""
    _, firsts, codes, sizes = np.unique(groups, True, True, True)
    return np.argsort(np.lexsort((firsts, -sizes)))[codes]
