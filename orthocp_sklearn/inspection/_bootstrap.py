"""Intervals for the loadings, from fits to resampled samples."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils.parallel import Parallel, delayed
from tqdm import tqdm

from .._core.aliases import Array, Shape
from .._core.limits import require_memory, require_module
from .._core.linalg import safe_divide
from .._core.validation import check_generator, check_integer, check_number
from .._data.inputs import Input
from .._data.per_sample import group_labels
from .._data.protocol import Observed
from .._pipelines import axis_labels, open_against, samples_of, split_pipeline
from .._refit import Refit
from ._resampling import counted_rows, draw, matched

# Fewer samples, or groups, cannot show how a loading varies.
_FEWEST_WITH_SLICE = 3


def bootstrap(
    model: Any,
    X: Any,
    *,
    n_resamples: int = 200,
    level: float = 0.95,
    groups: Any = None,
    sample_weight: Any = None,
    n_jobs: int | None = None,
    verbose: int = 0,
    random_state: Any = None,
) -> Any:
    """Return a percentile interval for every loading, from fits to resampled samples.

    Each resample draws as many samples as there are, with replacement. Its fit keeps
    the model's orthonormal axes. Its components are matched one to one with the
    model's, and each of their factors takes the sign of the model's. A resampled factor
    is partly noise, which shrinks its strong entries, so it is scaled up by as much.

    The intervals take the rank as given, and are not corrected for their number. They
    are a little narrower than `level` asks. If the true components overlap, the
    intervals describe the orthonormal ones that stand for them. Along an axis that
    `SmoothAxes` smooths, they describe the smoothed curve, and not the true one.

    A resample that lacks a slice says nothing of it. A slice that fewer than three
    samples have, or with `groups` three groups, gets NaN.

    Parameters
    ----------
    model : fitted OrthogonalCP, or a Pipeline with one
        It is not changed. Steps before the OrthogonalCP are fitted to each resample
        too, but a SmoothAxes keeps its bandwidth and its points.
    X : array-like of shape (n_samples, ...)
        The samples that the model was fitted to.
    n_resamples : int, default=200
    level : float, default=0.95
        The fraction of the resamples that an interval holds.
    groups : array-like of shape (n_samples,) or str, optional
        Draw whole groups, such as all the trials of one animal. Samples that are not
        independent need this, or the intervals are too narrow. A string names a
        coordinate of X.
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
        and "high". Pass it to `plot_factors` or `plot_loadings` as `intervals`. If the
        labels mix text and numbers, its `to_parquet` writes them all as text.
    """
    pandas = require_module("pandas", "pandas", "tables")
    n_resamples = check_integer(n_resamples, "n_resamples", 2)
    if not 0 < check_number(level, "level") < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level!r}.")
    generator = check_generator(random_state)
    last, earlier = split_pipeline(model)
    require_memory(
        8 * n_resamples * 4 * sum(factor.size for factor in last.factors_),
        f"Keeping the fits to {n_resamples:,} resamples",
        "Lower n_resamples. A few hundred are enough.",
    )
    X = samples_of(model, X)
    refit = Refit.of(model, X.data)
    rows, weights = counted_rows(X, sample_weight, 2, "bootstrap")
    units = _units(X, groups, rows)
    picks = generator.integers(len(units), size=(n_resamples, len(units)))
    resamples = [np.sort(np.concatenate([units[n] for n in pick])) for pick in picks]
    # The samples are read here, because an open file cannot go to another process.
    fits = Parallel(n_jobs, return_as="generator")(
        delayed(matched)(refit, *draw(X, drawn, weights)) for drawn in resamples
    )
    bar = tqdm(fits, "Resampling", n_resamples, unit="fit", disable=not verbose)
    by_mode = zip(
        axis_labels(last, earlier)[1:],
        refit.original,
        zip(*bar, strict=True),
        _attendance(model, X),
        strict=True,
    )
    frames = []
    for mode, ((dim, labels), factor, found, attended) in enumerate(by_mode, 1):
        informative = _informative(attended, resamples, units, last.center)
        low, high = _limits(factor, np.array(found, float), informative, level)
        places, components = np.indices(factor.shape).reshape(2, -1)
        names = pandas.Series(places if labels is None else labels[places])
        columns = {
            "axis": mode if dim is None else dim,
            "label": names.astype(object),
            "component": components,
            "loading": factor.ravel(),
            "low": low.ravel(),
            "high": high.ravel(),
        }
        frames.append(pandas.DataFrame(columns))
    intervals = pandas.concat(frames, ignore_index=True)
    if len(set(map(type, intervals["label"]))) == 1:
        return intervals
    from ._mixed_labels import MixedLabels

    return MixedLabels(intervals)


def _units(X: Input, groups: Any, rows: Array) -> list[Array]:
    """Return the rows of each thing that is drawn whole: a sample, or a group."""
    if groups is None:
        return list(rows[:, None])
    # The caller has loaded pandas already.
    import pandas

    labels = group_labels(groups, X, X.array.shape[0])[1][rows]
    codes, distinct = pandas.factorize(labels)
    if (codes < 0).any():
        raise ValueError(
            f"groups has no label for sample {rows[codes.argmin()]}. Give it a group "
            "of its own, or drop it."
        )
    if len(distinct) < _FEWEST_WITH_SLICE:
        raise ValueError(
            f"bootstrap needs at least {_FEWEST_WITH_SLICE} groups; got "
            f"{len(distinct)}. Name what was sampled, such as the animal or the "
            "person, and not the arm of a trial."
        )
    return [rows[codes == code] for code in range(len(distinct))]


def _attendance(model: Any, X: Input) -> list[Array]:
    """Flag, for each feature axis, the slices in which each sample has any value."""
    state, samples = open_against(model, X.data)
    shape = state.model.sample_shape
    if np.all(state.model.observed == 1):
        return [np.broadcast_to(True, (samples.shape[0], n)) for n in shape]
    flags = samples.measure(state.model, partial(_has_slices, shape))
    return np.hsplit(flags, np.cumsum(shape)[:-1])


def _has_slices(shape: Shape, observed: Observed) -> Array:
    flags = []
    for mode, length in enumerate(shape, 1):
        counts = observed.slice_counts(mode)
        counts = counts.toarray() if sparse.issparse(counts) else counts
        flags.append(counts < np.prod(shape, dtype=float) / length)
    return np.hstack(flags)


def _informative(
    attended: Array, resamples: list[Array], units: list[Array], center: bool
) -> Array:
    """Flag the slices that each resample says something of.

    With centring, one sample alone only sets the slice's mean, so two must have it.
    """
    fewest = 2 if center else 1
    counts = [attended[np.unique(rows)].sum(axis=0) for rows in resamples]
    n_units = sum(attended[rows].any(axis=0) for rows in units)
    return (np.array(counts) >= fewest) & (n_units >= _FEWEST_WITH_SLICE)


def _limits(factor: Array, found: Array, informative: Array, level: float) -> Array:
    """Return the low and the high limits, from a factor for each resample.

    A resampled column has unit length and is partly noise, so its strong entries are
    too small. Dividing by its mean cosine with the model's column undoes that.
    """
    cosines = np.einsum("nir,ir->r", found, factor) / len(found)
    found = np.where(informative[..., None], safe_divide(found, cosines), np.nan)
    limits = np.full((2, *factor.shape), np.nan)
    known = informative.any(axis=0)
    if known.any():
        levels = [(1 - level) / 2, (1 + level) / 2]
        limits[:, known] = np.nanquantile(found[:, known], levels, axis=0)
    return np.clip(limits, -1, 1)
