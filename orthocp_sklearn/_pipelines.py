"""Finding the model inside a Pipeline, and the names of its axes."""

from collections.abc import Sequence
from typing import Any

from sklearn.utils.validation import check_is_fitted

from ._data.inputs import Input, recognise
from ._data.labels import in_order_of
from ._estimator import OrthogonalCP
from ._scale_axis import ScaleAxis
from ._validation import check_axes


def split_pipeline(model: Any, fitted: bool = True) -> tuple[Any, list[Any]]:
    """Return the OrthogonalCP in `model`, and the steps before it."""
    steps = steps_of(model)
    for position, step in enumerate(steps):
        if isinstance(step, OrthogonalCP):
            if fitted:
                check_is_fitted(step)
            return step, steps[:position]
    raise ValueError(
        f"model must be or hold an OrthogonalCP; got {type(model).__name__}."
    )


def steps_of(model: Any) -> list[Any]:
    """Return the estimators in `model`, which may be Pipelines within Pipelines."""
    if not hasattr(model, "steps"):
        return [] if model in (None, "passthrough") else [model]
    return [inner for _, step in model.steps for inner in steps_of(step)]


def samples_of(model: Any, X: Any) -> Input:
    """Recognise X, with the dim that a fitted model takes for the samples first."""
    first = steps_of(model)[:1] or [None]
    return in_order_of(recognise(X), getattr(first[0], "_labels", None))


def through(steps: list[Any], X: Any) -> Any:
    """Transform X by each fitted step in turn."""
    for step in steps:
        X = step.transform(X)
    return X


def factors_of(model: Any) -> list[Any]:
    """Return the factors of an OrthogonalCP, or of the result of `orthogonal_cp`."""
    return model.factors_ if isinstance(model, OrthogonalCP) else model.factors


def axis_labels(model: Any, earlier: Sequence[Any] = ()) -> list[tuple[Any, Any]]:
    """Return the dim and the labels of each axis. Either may be None."""
    labels, ndim = getattr(model, "_labels", None) or (), len(factors_of(model))
    if len(labels) == ndim:
        return list(labels)
    scaled = earlier and all(isinstance(step, ScaleAxis) for step in earlier)
    columns = (
        getattr(earlier[0] if scaled else model, "feature_names_in_", None)
        if ndim == 2
        else None
    )
    return [(None, None)] * (ndim - 1) + [(None, columns)]


def check_axis(model: Any, axis: Any, name: str = "axis") -> int:
    """Return the number of an axis that is given by number or as a dim."""
    labels = axis_labels(model)
    dims = [dim for dim, _ in labels if dim is not None]
    return check_axes((axis,), name, len(labels), dims)[0]
