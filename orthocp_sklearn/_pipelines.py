"""The model inside a Pipeline: finding it, naming its axes, and giving it samples."""

from collections.abc import Sequence
from itertools import takewhile
from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.utils.validation import check_is_fitted

from ._core.aliases import Array
from ._core.validation import check_axes
from ._data.inputs import Input, recognise
from ._data.labels import in_order_of, labels_of
from ._data.protocol import Samples
from ._estimator import OrthogonalCP
from ._model.fitted import Fitted
from ._saved import fitted_state
from ._steps.base import Reshaping
from ._steps.mask_outliers import MaskOutliers
from ._steps.scale_axis import ScaleAxis
from ._steps.smooth_axes import SmoothAxes

_KEEP_LABELS = MaskOutliers, ScaleAxis


def split_pipeline(model: Any, fitted: bool = True) -> tuple[Any, list[Any]]:
    """Return the OrthogonalCP in `model`, and the steps before it."""
    steps = steps_of(model)
    for position, step in enumerate(map(unfrozen, steps)):
        if isinstance(step, OrthogonalCP):
            if fitted:
                check_is_fitted(step)
            return step, steps[:position]
    raise ValueError(
        f"model must be or hold an OrthogonalCP; got {type(model).__name__}."
    )


def unfrozen(step: Any) -> Any:
    """Return the estimator in a `FrozenEstimator`, or else the step itself."""
    return unfrozen(step.estimator) if isinstance(step, FrozenEstimator) else step


def steps_of(model: Any) -> list[Any]:
    """Return the estimators in `model`, which may be Pipelines within Pipelines."""
    if not hasattr(model, "steps"):
        return [] if model in (None, "passthrough") else [model]
    return [inner for _, step in model.steps for inner in steps_of(step)]


def samples_of(model: Any, X: Any) -> Input:
    """Recognise X, with the dim that a fitted model takes for the samples first."""
    first = steps_of(model)[:1] or [None]
    return in_order_of(recognise(X), labels_of(first[0]))


def through(steps: list[Any], X: Any) -> Any:
    """Transform X by each fitted step in turn."""
    for step in steps:
        X = step.transform(X)
    return X


def open_against(model: Any, X: Any) -> tuple[Fitted, Samples]:
    """Return the fitted OrthogonalCP in `model`, and X as it gets it from any steps."""
    estimator, earlier = split_pipeline(model)
    fitted = fitted_state(estimator)
    return fitted, fitted.open(through(earlier, X))[1]


def open_unsmoothed(model: Any, X: Any, mode: int) -> tuple[Fitted, Samples]:
    """Do as `open_against`, but keep the visits apart along a smoothed axis."""
    estimator, earlier = split_pipeline(model)
    smoothers = _smoothers(estimator, earlier, mode)
    for step in earlier:
        if unfrozen(step) in smoothers:
            X = unfrozen(step)._at_points(X, smoothed=False)
        else:
            X = step.transform(X)
    return open_against(estimator, X)


def _smoothers(model: Any, earlier: Sequence[Any], mode: int) -> list[SmoothAxes]:
    """Return the steps that smooth an axis of what the model gets, the last first.

    Another library's step is taken to leave the axes alone if it leaves the shape so.
    """
    steps = map(unfrozen, reversed(earlier))
    later = takewhile(lambda step: not isinstance(step, Reshaping), steps)
    shape = tuple(len(factor) for factor in factors_of(model)[1:])
    smoothers = [step for step in later if isinstance(step, SmoothAxes)]
    if not smoothers or smoothers[0]._shape_at(smoothers[0].points_) != shape:
        return []
    return [step for step in smoothers if mode in step.axes_]


def factors_of(model: Any) -> list[Any]:
    """Return the factors of an OrthogonalCP, or of the result of `orthogonal_cp`."""
    return model.factors_ if isinstance(model, OrthogonalCP) else model.factors


def axis_labels(model: Any, earlier: Sequence[Any] = ()) -> list[tuple[Any, Any]]:
    """Return the dim and the labels of each axis. Either may be None."""
    labels = labels_of(model) or ()
    ndim = len(factors_of(model))
    if len(labels) == ndim:
        return list(labels)
    smoothers = _smoothers(model, earlier, 1) if ndim == 2 else []
    if smoothers and smoothers[0]._had_places[0]:
        return [(None, None), (None, smoothers[0].points_[0])]
    scaled = earlier and all(isinstance(unfrozen(s), _KEEP_LABELS) for s in earlier)
    saw_columns = earlier[0] if scaled else model
    columns = getattr(saw_columns, "feature_names_in_", None) if ndim == 2 else None
    return [(None, None)] * (ndim - 1) + [(None, columns)]


def observed_by_slice(model: Any, mode: int) -> Array:
    """Return how much of each slice along an axis was observed, in any one unit."""
    equal = np.ones(len(factors_of(model)[mode]))
    if not (mode and isinstance(model, OrthogonalCP)):
        return equal
    if not np.ndim((fitted := fitted_state(model).model).observed):
        return equal
    by_slice = np.moveaxis(
        np.reshape(fitted.observed, fitted.sample_shape), mode - 1, 0
    )
    return by_slice.reshape(len(equal), -1).mean(axis=1)


def attended_by_slice(model: Any, earlier: Sequence[Any], mode: int) -> Array:
    """Return `observed_by_slice`, but from the real visits if the axis was smoothed."""
    if smoothers := _smoothers(model, earlier, mode):
        return smoothers[0]._visits_by_point(mode)
    return observed_by_slice(model, mode)


def is_few(counts: Array) -> Array:
    """Flag the counts that are at most a third of the largest."""
    return 3 * counts <= counts.max()


def check_axis(model: Any, axis: Any, name: str = "axis") -> int:
    """Return the number of an axis that is given by number or as a dim."""
    labels = axis_labels(model)
    dims = [dim for dim, _ in labels if dim is not None]
    return check_axes((axis,), name, len(labels), dims)[0]
