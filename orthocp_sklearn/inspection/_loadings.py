"""A model's factors, by the labels of their axes."""

from typing import Any

from .._core.limits import require_module
from .._pipelines import axis_labels, check_axis, split_pipeline


def loadings(model: Any, axis: int | str) -> Any:
    """Return the factor of one axis, with a row for each of its labels.

    Parameters
    ----------
    model : fitted OrthogonalCP, or a Pipeline with one
    axis : int or str
        An axis of what the OrthogonalCP was given, by number or as a dim.

    Returns
    -------
    pandas.DataFrame
        A column for each component. It has unit length, and is a copy.
    """
    pandas = require_module("pandas", "pandas", "tables")
    model, earlier = split_pipeline(model)
    mode = check_axis(model, axis)
    dim, labels = axis_labels(model, earlier)[mode]
    factor = model.factors_[mode]
    index = pandas.Index(range(len(factor)) if labels is None else labels, name=dim)
    columns = pandas.RangeIndex(factor.shape[1], name="component")
    return pandas.DataFrame(factor, index, columns, copy=True)
