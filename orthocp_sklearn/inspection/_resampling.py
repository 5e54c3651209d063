"""How far the components would change with other samples."""

from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from sklearn.utils.parallel import Parallel, delayed
from tqdm import tqdm

from .._core.aliases import Array
from .._core.limits import require_module
from .._core.linalg import column_dots
from .._core.validation import check_generator, check_integer, check_number
from .._data.inputs import Input, recognise
from .._data.labels import aligned_with
from .._data.per_sample import weights_for
from .._pipelines import Refit, axis_labels, cosines, split_pipeline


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
        keeps the bandwidth that all the samples give.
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
    rows, weights = _counted(X := recognise(X), sample_weight, 4, "stability")
    refit = Refit.afresh(model, X.samples(), weights)
    agreements = []
    for _ in range(n_splits):
        halves = np.array_split(generator.permutation(rows), 2)
        found = (_matched(refit, X, np.sort(half), weights) for half in halves)
        agreements.append(np.diag(cosines(*found)))
    return np.array(agreements)


def bootstrap(
    model: Any,
    X: Any,
    *,
    n_resamples: int = 200,
    level: float = 0.95,
    sample_weight: Any = None,
    n_jobs: int | None = None,
    verbose: int = 0,
    random_state: Any = None,
) -> Any:
    """Return a percentile interval for every loading, from fits to resampled samples.

    Each resample draws as many samples as there are, with replacement. Its fit keeps
    the model's orthonormal axes. Its components are matched one to one with the
    model's, and each of their factors takes the sign of the model's.

    The intervals take the rank as given, and are not corrected for their number. With
    40 samples or more they cover about 90% of true loadings, where `level` asks for
    95%.

    Parameters
    ----------
    model : fitted OrthogonalCP, or a Pipeline with one
        It is not changed. Steps before the OrthogonalCP are fitted to each resample
        too, but a SmoothAxes keeps its bandwidth.
    X : array-like of shape (n_samples, ...)
        The samples that the model was fitted to.
    n_resamples : int, default=200
    level : float, default=0.95
        The fraction of the resamples that an interval holds.
    sample_weight : array-like of shape (n_samples,), optional
        The weights that the model was fitted with. A sample keeps its weight when it is
        drawn, and one of weight 0 is never drawn.
    n_jobs : int, optional
        The number of fits to run at once, as in scikit-learn.
    verbose : int, default=0
        If positive, show a progress bar on stderr.
    random_state : int, RandomState or Generator, optional
        Seeds the resamples.

    Returns
    -------
    pandas.DataFrame
        A row for each label of each feature axis, and each component. The columns are
        "axis", which is a dim or else a number, "label", "component", "loading", "low"
        and "high". Pass it to `plot_factors` or `plot_loadings` as `intervals`.
    """
    pandas = require_module("pandas", "pandas", "tables")
    n_resamples = check_integer(n_resamples, "n_resamples", 2)
    if not 0 < check_number(level, "level") < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level!r}.")
    generator, (last, earlier) = check_generator(random_state), split_pipeline(model)
    X = aligned_with([*earlier, last][0], recognise(X))
    refit, (rows, weights) = (
        Refit.of(model, X.data),
        _counted(X, sample_weight, 2, "bootstrap"),
    )
    draws = (np.sort(generator.choice(rows, len(rows))) for _ in range(n_resamples))
    fits = Parallel(n_jobs, return_as="generator")(
        delayed(_matched)(refit, X, drawn, weights) for drawn in draws
    )
    bar = tqdm(fits, "Resampling", n_resamples, unit="fit", disable=not verbose)
    frames, labelled = [], axis_labels(last, earlier)
    for mode, found in enumerate(zip(*bar, strict=True), 1):
        (dim, labels), factor = labelled[mode], last.factors_[mode]
        low, high = np.quantile(found, [(1 - level) / 2, (1 + level) / 2], axis=0)
        places, components = np.indices(factor.shape).reshape(2, -1)
        columns = {
            "axis": mode if dim is None else dim,
            "label": pandas.Series(places if labels is None else labels[places]).astype(
                object
            ),
            "component": components,
            "loading": factor.ravel(),
            "low": low.ravel(),
            "high": high.ravel(),
        }
        frames.append(pandas.DataFrame(columns))
    return pandas.concat(frames, ignore_index=True)


def _counted(
    X: Input, sample_weight: Any, fewest: int, name: str
) -> tuple[Array, Array | None]:
    """Return the rows that have weight, and the weights of all if any were given."""
    weights = weights_for(X, sample_weight)
    rows = np.flatnonzero(weights.copies) if weights else np.arange(X.array.shape[0])
    if len(rows) < fewest:
        raise ValueError(f"{name} needs at least {fewest} samples; got {len(rows)}.")
    return rows, weights.copies * weights.unit if weights else None


def _matched(refit: Refit, X: Input, rows: Array, weights: Array | None) -> list[Array]:
    """Fit to these sorted rows. Give the factors the order and signs of the model's."""
    # Files can only be read at distinct rows.
    distinct, repeats = np.unique(rows, return_inverse=True)
    samples = recognise(X.samples(distinct)).samples(repeats)
    found = refit.factors(samples, None if weights is None else weights[rows])
    order = linear_sum_assignment(cosines(refit.original, found), maximize=True)[1]
    pairs = zip(refit.original, (U[:, order] for U in found), strict=True)
    return [U * np.copysign(1, column_dots(original, U)) for original, U in pairs]
