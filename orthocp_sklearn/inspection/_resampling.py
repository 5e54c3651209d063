"""How far the components would change with other samples."""

from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._core.aliases import Array
from .._core.linalg import column_dots
from .._core.validation import check_generator, check_integer
from .._data.inputs import Input, recognise
from .._data.per_sample import weights_for
from .._refit import Refit, cosines


def stability(
    model: Any,
    X: Any,
    *,
    n_splits: int = 10,
    sample_weight: Any = None,
    random_state: Any = None,
) -> Array:
    """Return how well fits to two halves of the samples agree on each component.

    Clones of the model are fitted to all of X, and to both halves of each random split.
    The components of each half are matched one to one with those of all of X. The
    halves keep the orthonormal axes that the fit to all of X chose.

    Parameters
    ----------
    model : OrthogonalCP, or a Pipeline with one
        It need not be fitted, and is not changed. Steps after the OrthogonalCP are
        left out, and those before it are fitted to each half too. A SmoothAxes
        keeps the bandwidth and the points that all the samples give.
    X : array-like of shape (n_samples, ...)
    n_splits : int, default=10
    sample_weight : array-like of shape (n_samples,), optional
        Each sample keeps its weight in its half. Those of weight 0 are left out.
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
    rows, weights = counted_rows(X := recognise(X), sample_weight, 4, "stability")
    refit = Refit.afresh(model, X.samples(), weights)
    agreements = []
    for _ in range(n_splits):
        halves = np.array_split(generator.permutation(rows), 2)
        drawn = (draw(X, np.sort(half), weights) for half in halves)
        found = (matched(refit, *half) for half in drawn)
        agreements.append(np.diag(cosines(*found)))
    return np.array(agreements)


def counted_rows(
    X: Input, sample_weight: Any, fewest: int, name: str
) -> tuple[Array, Array | None]:
    """Return the rows that have weight, and the weights of all if any were given."""
    weights = weights_for(X, sample_weight)
    rows = np.flatnonzero(weights.copies) if weights else np.arange(X.array.shape[0])
    if len(rows) < fewest:
        raise ValueError(f"{name} needs at least {fewest} samples; got {len(rows)}.")
    return rows, weights.copies * weights.unit if weights else None


def draw(X: Input, rows: Array, weights: Array | None) -> tuple[Any, Array | None]:
    """Return the samples at some sorted rows, and their weights."""
    # Files can only be read at distinct rows.
    distinct, repeats = np.unique(rows, return_inverse=True)
    samples = recognise(X.samples(distinct)).samples(repeats)
    return samples, None if weights is None else weights[rows]


def matched(refit: Refit, samples: Any, weights: Array | None) -> list[Array]:
    """Fit to some samples. Give the factors the order and the signs of the model's."""
    found = refit.factors(samples, weights)
    order = linear_sum_assignment(cosines(refit.original, found), maximize=True)[1]
    pairs = zip(refit.original, (U[:, order] for U in found), strict=True)
    return [U * np.copysign(1, column_dots(original, U)) for original, U in pairs]
