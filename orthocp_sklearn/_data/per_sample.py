"""Aligning what is given for each sample, such as its class or weight, with X."""

import sys
from typing import Any, NamedTuple

import numpy as np

from .._core.aliases import Array
from .._core.validation import Weights, check_weights
from .._core.warnings import warn
from .inputs import Input, objects_as_text, recognise
from .times import as_times_or_numbers, in_utc


class _Match(NamedTuple):
    """How the labels of some values relate to those of the samples."""

    # The place of each sample among the values, if all are there once.
    places: Array | None
    # Whether the labels surely name the samples, and are not just row numbers.
    certain: bool


def by_sample(values: Input, X: Input, by_row_number: bool = False) -> Any:
    """Return the user's values, in the order of the samples of X if both have labels.

    A frame or a Series has an index whether it means anything or not. If row numbers
    are all that disagree, there is a warning. The values then go by position, as in
    scikit-learn, or with `by_row_number` by those numbers.
    """
    name = values.name
    if (match := _match(values.index, X.index)) is None:
        _warn_if_unsorted_column(values, X)
        return values.data
    if match.places is None:
        problem = f"The labels of {name} are not those of the samples of X, once each"
        if len(values.index) != len(X.index) or values.dims:
            raise ValueError(f"{problem}. {_way_out(name)}")
    elif match.certain:
        return values.samples(match.places)
    else:
        problem = f"The index of {name} is in another order than that of X"
        if by_row_number and not _is_default(values.index):
            warn(f"{problem}, so it is put in the order of X. {_way_out(name)}")
            return values.samples(match.places)
    warn(f"{problem}, so it is matched by position. {_way_out(name)}")
    return values.data


def weights_for(X: Input, given: Any, allow_zero: bool = False) -> Weights | None:
    """Align the user's `sample_weight` with X, and check it."""
    values = by_sample(recognise(given, "sample_weight"), X, bool(X.dims))
    return check_weights(values, X.array.shape[0], allow_zero)


def group_labels(given: Any, X: Input, n_samples: int) -> tuple[Input, Array]:
    """Return the user's `groups`, and a label for each sample of X in its order."""
    if isinstance(given, str):
        if given not in (names := list(X.coordinates)):
            raise ValueError(
                f"groups names {given!r}, but the coordinates of X are {names}. Pass "
                "a group for each sample instead."
            )
        given = X.coordinates[given].source
    groups = recognise(given, "groups")
    labels = np.asarray(by_sample(groups, X, by_row_number=True))
    if labels.shape != (n_samples,):
        raise ValueError(
            f"groups must have shape ({n_samples},), one for each sample; got "
            f"{labels.shape}."
        )
    return groups, labels


def check_target(y: Any, X: Input) -> None:
    """Warn if y is not aligned with the samples. Later steps would not notice."""
    if _match((target := recognise(y, "y")).index, X.index) is None:
        _warn_if_unsorted_column(target, X)
    else:
        warn(
            "The labels of y are not those of the samples of X in the same order, but "
            f"scikit-learn matches them by position. {_way_out('y')}"
        )


def _warn_if_unsorted_column(column: Input, X: Input) -> None:
    """Warn of a table's column that disagrees with the coordinate made from it.

    The column keeps the order of the table, but `from_table` sorts the samples. It may
    be recoded, as "drug" to 1. So it is out of order if one value of the coordinate
    meets two of the column, or if unique values are found in other rows.
    """
    title = column.title
    coordinate = X.coordinates.get(title) if isinstance(title, str) else None
    if column.dims or not (coordinate and X.dims and coordinate.dims == X.dims[:1]):
        return
    # xarray has loaded pandas already.
    import pandas

    known, given = (
        pandas.Series(np.asarray(values)).astype(str).fillna("")
        for values in (objects_as_text(coordinate.source), column.data)
    )
    if len(known) != len(given):
        return
    shared = given.isin(known)
    moved = known.is_unique and shared.mean() > 1 / 2 and (known != given)[shared].any()
    if moved or len(set(zip(known, given, strict=True))) > known.nunique():
        warn(
            f"{column.name} goes by position, but is not in the order of the "
            f"coordinate {title!r} of X. Take it from X[{title!r}] instead."
        )


def _match(own: Any, index: Any) -> _Match | None:
    """Return None if nothing speaks against going by position."""
    if own is None or index is None or own.equals(index):
        return None
    if (own := _comparable(own)).equals(index := _comparable(index)):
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
    ambiguous = _is_row_numbers(index) or _is_default(own.sort_values())
    return _Match(own.get_indexer(index), not ambiguous)


def _comparable(index: Any) -> Any:
    """A fit keeps periods and the like as dates, so the user's must match those."""
    typed = None
    if index.dtype.kind == "O":
        typed = as_times_or_numbers(np.asarray(index, object))
    if typed is None or typed.dtype.kind != "M":
        return in_utc(index)
    return sys.modules["pandas"].Index(typed, name=index.name)


def _is_row_numbers(index: Any) -> bool:
    return index.name is None and index.dtype.kind in "iu"


def _is_default(index: Any) -> bool:
    """Return whether this is the index that pandas makes up when it is given none."""
    return np.array_equal(index, np.arange(len(index)))


def _way_out(name: str) -> str:
    return (
        f"Align it before any split, as {name}.loc[X.index] does for a frame and "
        f"{name}.loc[X.get_index(X.dims[0])] for a DataArray. If the positions are "
        f"right, pass {name}.values."
    )
