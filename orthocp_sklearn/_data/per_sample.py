"""Lining up what is given for each sample, such as its class or weight, with X."""

from typing import Any, NamedTuple

import numpy as np

from .._linalg import Array
from .._warnings import warn
from .inputs import is_instance


class _Match(NamedTuple):
    """How the labels of some values relate to those of the samples."""

    places: Array | None  # of each sample among the values, if all are there once
    certain: bool  # that the labels name the samples, and are not just row numbers


def index_of(values: Any) -> Any:
    """Return the labels along the first axis of a Series, a frame or a DataArray."""
    if is_instance(values, "xarray", "DataArray"):
        return values.indexes.get(values.dims[0]) if values.ndim else None
    indexed = any(is_instance(values, "pandas", k) for k in ("Series", "DataFrame"))
    return values.index if indexed else None


def by_sample(values: Any, index: Any, name: str, by_row_number: bool = False) -> Any:
    """Put labelled values in the order of the samples' `index`.

    A frame or a Series has an index whether it means anything or not. If row numbers
    are all that disagree, the values go by position, as in scikit-learn, but with a
    warning; or with `by_row_number` they go by those numbers.
    """
    if (match := _match(values, index)) is None:
        return values
    if match.places is not None:
        if match.certain or (by_row_number and not _is_fresh(index_of(values))):
            return getattr(values, "iloc", values)[match.places]
        problem = f"The index of {name} is in another order than that of X"
    else:
        problem = f"The labels of {name} are not those of the samples of X, once each"
        if len(values) != len(index) or is_instance(values, "xarray", "DataArray"):
            raise ValueError(f"{problem}. {_way_out(name)}")
    warn(f"{problem}, so it is matched by position. {_way_out(name)}")
    return values


def check_target(y: Any, index: Any) -> None:
    """Warn if y is out of line with the samples. Later steps would not notice."""
    if _match(y, index) is not None:
        warn(
            "The labels of y are not those of the samples of X in the same order, but "
            f"scikit-learn matches them by position. {_way_out('y')}"
        )


def _match(values: Any, index: Any) -> _Match | None:
    """Return None if nothing speaks against going by position."""
    if index is None or (own := index_of(values)) is None or own.equals(index):
        return None
    shared = index.to_flat_index().isin(own.to_flat_index())
    complete = own.is_unique and shared.all()
    if not _is_row_numbers(own):
        if complete:
            return _Match(own.get_indexer(index), True)
        related = shared.any() or (any(own.names) and own.names == index.names)
        return _Match(None, True) if related else None
    # A fold of row numbers can share some with the names of the samples by chance.
    if not (complete and len(own) == len(index)):
        return None
    return _Match(
        own.get_indexer(index), not (_is_row_numbers(index) or _is_fresh(own))
    )


def _is_row_numbers(index: Any) -> bool:
    return index.name is None and index.dtype.kind in "iu"


def _is_fresh(index: Any) -> bool:
    """Return whether this is the index that pandas makes up when it is given none."""
    return np.array_equal(index, np.arange(len(index)))


def _way_out(name: str) -> str:
    return (
        f"Line it up before any split, as {name}.loc[X.index] does for a frame and "
        f"{name}.loc[X.get_index(X.dims[0])] for a DataArray. If the positions are "
        f"right, pass {name}.values."
    )
