"""Lining up what is given for each sample, such as its class or weight, with X."""

from typing import Any, NamedTuple

import numpy as np

from .._linalg import Array
from .._warnings import warn
from .inputs import is_instance, is_labelled
from .labels import Labels, sample_index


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


def by_sample(
    values: Any, index: Any, name: str, X: Any = None, by_row_number: bool = False
) -> Any:
    """Put labelled values in the order of `index`, which names the samples of X.

    A frame or a Series has an index whether it means anything or not. If row numbers
    are all that disagree, there is a warning. The values then go by position, as in
    scikit-learn, or with `by_row_number` by those numbers.
    """
    if (match := _match(values, index)) is None:
        _check_namesake(values, X, name)
        return values
    if match.places is None:
        problem = f"The labels of {name} are not those of the samples of X, once each"
        if len(values) != len(index) or is_instance(values, "xarray", "DataArray"):
            raise ValueError(f"{problem}. {_way_out(name)}")
    else:
        lined_up = getattr(values, "iloc", values)[match.places]
        if match.certain:
            return lined_up
        problem = f"The index of {name} is in another order than that of X"
        if by_row_number and not _is_fresh(index_of(values)):
            warn(f"{problem}, so it is put in the order of X. {_way_out(name)}")
            return lined_up
    warn(f"{problem}, so it is matched by position. {_way_out(name)}")
    return values


def lined_up_weights(sample_weight: Any, X: Any, labels: Labels | None = None) -> Any:
    """Line up sample weights with X. `labels` are those of a fit, if there was one."""
    index = sample_index(X, labels)
    return by_sample(sample_weight, index, "sample_weight", X, is_labelled(X))


def check_target(y: Any, index: Any, X: Any) -> None:
    """Warn if y is out of line with the samples. Later steps would not notice."""
    if _match(y, index) is None:
        _check_namesake(y, X, "y")
    else:
        warn(
            "The labels of y are not those of the samples of X in the same order, but "
            f"scikit-learn matches them by position. {_way_out('y')}"
        )


def _check_namesake(values: Any, X: Any, name: str) -> None:
    """Warn of a table's column that disagrees with the coordinate made from it.

    The column keeps the order of the table, but `from_table` sorts the samples. If it
    is in order, though recoded, each value of the coordinate meets just one of its own.
    """
    if not (is_instance(values, "pandas", "Series") and hasattr(X, "coords")):
        return
    coordinate = X.coords.get(values.name)
    if coordinate is None or coordinate.shape != values.shape:
        return
    known, given = coordinate.to_pandas().astype(str), values.astype(str)
    pairs = set(zip(known.fillna(""), given.fillna(""), strict=True))
    # Values that never repeat pass that test in any order.
    moved = any(a != b for a, b in pairs) and given.isin(known).mean() > 1 / 2
    if (known.is_unique and moved) or len(pairs) > known.nunique(dropna=False):
        warn(
            f"{name} goes by position, but is not in the order of the coordinate "
            f"{values.name!r} of X. Take it from X[{values.name!r}] instead."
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
    ambiguous = _is_row_numbers(index) or _is_fresh(own.sort_values())
    return _Match(own.get_indexer(index), not ambiguous)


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
