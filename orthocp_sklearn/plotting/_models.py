"""Finding the model to draw inside a Pipeline."""

from typing import Any

from sklearn.utils.validation import check_is_fitted

from .._estimator import OrthogonalCP


def split_pipeline(model: Any) -> tuple[Any, list[Any]]:
    """Return the fitted OrthogonalCP in `model`, and the steps before it."""
    steps = _flattened(model)
    for position, step in enumerate(steps):
        if isinstance(step, OrthogonalCP):
            check_is_fitted(step)
            return step, steps[:position]
    raise ValueError(
        f"model must be or hold an OrthogonalCP; got {type(model).__name__}."
    )


def _flattened(model: Any) -> list[Any]:
    if not hasattr(model, "steps"):
        return [model]
    return [inner for _, step in model.steps for inner in _flattened(step)]
