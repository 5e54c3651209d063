"""The scikit-learn clusterer."""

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
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from .._core.aliases import Array
from .._core.validation import check_integer, check_number
from .._core.warnings import warn
from .._saved import FORMAT_VERSION, check_format
from .paris import as_linkage
from .selection import PERPLEXITIES, Scales

_DTYPES = [np.float64, np.float32]
# With up to so many distinct rows, their copies may be what the user wants grouped.
_FEW_DISTINCT = 100
# The least rise from one height to the next, since SciPy cannot cut between ties.
_LEAST_RISE = 1e-9


class GraphClustering(
    ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator
):
    """Cluster samples by merging groups along a graph of near neighbours.

    It follows clusters that are curves or sheets, such as the views of one object,
    which KMeans cuts into balls. Where clusters are balls that overlap, KMeans is
    better. The merges are those of the Paris linkage (Bonald et al., 2018).

    It builds the graph at several scales, and keeps the clustering that changes least
    at the next scale. There is no randomness, and the order of the samples does not
    matter. Exact copies of a sample count as one.

    Parameters
    ----------
    n_clusters : int, optional
        By default the tree is cut wherever a gap stands out. That finds too few
        clusters where they overlap, and may take long bursts of near-copies for them.
    n_neighbors : int, default=20
        The fewest near samples that each one is joined to, if there are so many. A
        scale has three times its perplexity if that is more.
    perplexity : "auto" or float, default="auto"
        The scale: about how many neighbours share most of a sample's weight. "auto"
        chooses among 4, 8, 16 and 32. A number, of at least 1, gives that scale alone
        and is faster. A higher value finds fewer clusters, and a group of no more
        samples than this is seldom found by itself.

    Attributes
    ----------
    labels_ : ndarray of shape (n_samples,)
        The clusters are numbered from the largest.
    n_clusters_ : int
    cluster_centers_ : ndarray of shape (n_clusters, n_features)
        The mean of each cluster. `predict` does not use them.
    perplexity_ : float
        The scale that was given or chosen.
    linkage_ : ndarray of shape (n_samples - 1, 4)
        That scale's tree, for SciPy's `dendrogram` and `cut_tree`. A height is
        ``log(1 + d)`` for the Paris distance d. Copies merge at 0, and separate parts
        of the graph last, the nearest first. Merges between clusters are raised above
        all the others, so that cutting the tree at `n_clusters_` gives `labels_`.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)
        Set when X has column names that are all strings.

    Examples
    --------
    >>> from sklearn.datasets import make_moons
    >>> X, moon = make_moons(200, noise=0.05, random_state=0)
    >>> model = GraphClustering().fit(X)
    >>> model.n_clusters_, len(set(zip(moon, model.labels_)))
    (2, 2)
    """

    def __init__(
        self,
        n_clusters: int | None = None,
        *,
        n_neighbors: int = 20,
        perplexity: float | str = "auto",
    ) -> None:
        self.n_clusters = n_clusters
        self.n_neighbors = n_neighbors
        self.perplexity = perplexity

    def fit(self, X: Any, y: Any = None) -> Self:
        """Cluster the samples.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The model keeps a copy, to label new samples by.
        y : ignored

        Returns
        -------
        self
        """
        perplexities = self._check_parameters()
        # The features of the given X are noted last, so that a fit that raises changes
        # nothing.
        given = X
        X = check_array(X, dtype=_DTYPES, input_name="X", estimator=self)
        if (self.n_clusters or 1) > len(X):
            raise ValueError(
                f"n_clusters={self.n_clusters} is more than n_samples={len(X)}. Lower "
                "it, or leave it out to have the number chosen."
            )
        distinct, firsts, copy_of = np.unique(
            X, axis=0, return_index=True, return_inverse=True
        )
        copy_of = copy_of.ravel()
        n_clusters = self._n_clusters(len(distinct), len(X))
        scale = 0
        groups = np.zeros(1, int)
        pairs = np.empty((0, 2), int)
        heights = np.empty(0)
        if len(distinct) > 1:
            points = _standardiser(distinct)(distinct)
            scales = Scales(points, perplexities, self.n_neighbors)
            scale, groups = scales.cluster(n_clusters)
            pairs, heights = _clusters_first(*scales.tree(scale), groups)
        copies = _merges_of_copies(copy_of)
        linkage = as_linkage(
            np.vstack([copies, firsts[pairs]]), np.r_[np.zeros(len(copies)), heights]
        )
        validate_data(self, given, skip_check_array=True)
        self.linkage_ = linkage
        self.perplexity_ = perplexities[scale]
        self.labels_ = _numbered_by_size(groups[copy_of])
        self.n_clusters_ = self._n_features_out = int(self.labels_.max()) + 1
        sums = np.zeros((self.n_clusters_, X.shape[1]))
        np.add.at(sums, self.labels_, X)
        centres = sums / np.bincount(self.labels_)[:, None]
        self.cluster_centers_ = centres.astype(X.dtype)
        self._samples = distinct
        self._sample_labels = self.labels_[firsts]
        self._format_version = FORMAT_VERSION
        return self

    def predict(self, X: Any) -> Array:
        """Give each sample the cluster of its nearest training sample.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        X = self._like_training(X)
        standardise = _standardiser(self._samples)
        nearest = pairwise_distances_argmin(standardise(X), standardise(self._samples))
        return self._sample_labels[nearest]

    def transform(self, X: Any) -> Array:
        """Return each sample's distance to the nearest member of each cluster.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples, n_clusters)
        """
        X = self._like_training(X)
        standardise = _standardiser(self._samples)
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
        if check_format(state, type(self).__name__) == 4:
            # Format 4 had one scale.
            state = state | {"perplexity_": float(state["perplexity"])}
            state["_format_version"] = FORMAT_VERSION
        super().__setstate__(state)

    def _check_parameters(self) -> tuple[float, ...]:
        """Return the perplexities to choose from."""
        if self.n_clusters is not None:
            check_integer(self.n_clusters, "n_clusters", 1)
        check_integer(self.n_neighbors, "n_neighbors", 1)
        if not isinstance(self.perplexity, str):
            return (check_number(self.perplexity, "perplexity", 1),)
        if self.perplexity != "auto":
            raise ValueError(
                f'perplexity must be "auto" or a number >= 1; got {self.perplexity!r}.'
            )
        return PERPLEXITIES

    def _n_clusters(self, n_distinct: int, n_samples: int) -> int | None:
        """Return the number to find, and warn if copies stand in its way."""
        if self.n_clusters is None:
            if 1 < n_distinct <= min(_FEW_DISTINCT, n_samples / 2):
                warn(
                    f"X has only {n_distinct} distinct samples among {n_samples}, and "
                    "copies count as one. To make a cluster of each, ask for "
                    f"{n_distinct} clusters."
                )
            return None
        if self.n_clusters > n_distinct:
            warn(
                f"X has only {n_distinct} distinct sample(s), so there are that "
                f"many clusters and not n_clusters={self.n_clusters}.",
                ConvergenceWarning,
            )
        return min(self.n_clusters, n_distinct)

    def _like_training(self, X: Any) -> Array:
        check_is_fitted(self, "labels_")
        return validate_data(self, X, dtype=_DTYPES, reset=False)


def distinct_samples(fitted: GraphClustering) -> Array:
    """Return the training samples, each once."""
    return fitted._samples


def _standardiser(samples: Array) -> Callable[[Array], Array]:
    """Return a shift and a change of unit that keep the squares of distances exact."""
    middle = np.median(samples, axis=0).astype(np.float64)
    unit = np.abs(samples - middle).max() or 1
    return lambda X: (X - middle) / unit


def _clusters_first(pairs: Array, heights: Array, groups: Array) -> tuple[Array, Array]:
    """Put the merges between clusters after the others, and make the heights rise."""
    between = groups[pairs[:, 0]] != groups[pairs[:, 1]]
    overlap = heights[~between].max(initial=0) - heights[between].min(initial=np.inf)
    heights = np.r_[heights[~between], heights[between] + max(overlap, 0)]
    rises = _LEAST_RISE * np.arange(1, len(heights) + 1)
    pairs = np.vstack([pairs[~between], pairs[between]])
    return pairs, np.maximum.accumulate(heights) + rises


def _merges_of_copies(copy_of: Array) -> Array:
    """Pair the copies of each row, then the pairs, and so on: a balanced tree."""
    rows = np.argsort(copy_of, kind="stable")
    places = np.arange(len(rows))
    ranks = places - np.searchsorted(copy_of[rows], copy_of[rows])
    # The greatest power of two that divides each rank.
    strides = ranks & -ranks
    later = places[ranks > 0][np.argsort(strides[ranks > 0], kind="stable")]
    return np.column_stack([rows[later - strides[later]], rows[later]])


def _numbered_by_size(groups: Array) -> Array:
    """Number groups from the largest. Ties keep their order, which is not the rows'."""
    return np.argsort(np.argsort(-np.bincount(groups), kind="stable"))[groups]
